"""Every example in the README, the docs and the notebooks runs, on a small sample of the example data."""

import functools
import re
import shlex
from pathlib import Path

import matplotlib
import nbformat
import pytest

import covjax as cj
from covjax.cli.main import main
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = (shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines())
    return [words[1:] for words in lines if words and words[0] in ("covjax", "scripts/covjax")]


@functools.cache
def sample(whole=cj.example_returns):
    """Of the shape of the other tests' data, so that their programs serve."""
    return whole().loc["2015":, ["AAPL", "JPM", "PG", "XOM"]][::9]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cj, "example_returns", sample)
    monkeypatch.setattr("covjax.cli.source.example_returns", sample)
    prices = 100 * (1 + sample()).cumprod()
    for name, table in {"returns": sample(), "prices": prices[:-1], "today": prices[-1:]}.items():
        table.to_csv(f"{name}.csv")


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.stem)
def test_the_examples_run(page):
    for words in commands(page):
        assert main(words + ["--no-cache"] * (words != ["devices"])) == 0
    names = {"__name__": page.stem}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_and_show_plots(path):
    cells, names = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"], {}
    for cell in cells:
        exec(compile(cell.source, path.name, "exec"), names)
    assert any("image/png" in output.get("data", ()) for cell in cells for output in cell.outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], anchor


def test_the_reference_is_current():
    assert reference.PAGE.read_text() == reference.text(), "Run python -m tests.reference"
