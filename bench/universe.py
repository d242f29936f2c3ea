"""Time and memory on simulated universes of 5,000 rows. Each line runs in a process of its own."""

import warnings

import numpy as np

import covjax as cj
from bench.data import Library
from bench.timing import header, in_fresh_process, peak_gib, row, seconds

_ROWS, _RANK = 5000, 50


def run(library: Library) -> None:
    header("job", "assets", "cold, s", "warm, s", "peak memory, GiB")
    for assets in (500, 5000):
        row(f"score factor(ewma, {_RANK})", assets, *in_fresh_process(_measure, assets, False))
    row("tune auto, 3 steps", 500, *in_fresh_process(_measure, 500, True))


def _measure(assets: int, tune: bool) -> list[str]:
    rng = np.random.default_rng(0)
    y = rng.normal(size=(_ROWS, assets))
    y += rng.normal(size=(_ROWS, _RANK)) @ (rng.normal(size=(_RANK, assets)) / np.c_[2 : _RANK + 2] ** 0.5)

    def job() -> object:
        return cj.tune(cj.auto(), y, max_steps=3) if tune else cj.score(cj.factor(cj.ewma(250), _RANK), y)

    warnings.simplefilter("ignore", cj.ConvergenceWarning)  # three steps are not meant to converge
    figures = seconds(job), seconds(job), peak_gib()
    return [f"{figure:.3g}" for figure in figures]
