"""The wait for a first answer, in a new process with no compile cache, beside the last release's."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench.data import Library, simulated
from bench.release import importing, versions
from bench.timing import header, row

_PAIRS = 5
_COMPARE = "-m", "covjax", "compare", "y.csv", "--no-cache"
_PREDICT = "-c", "import covjax, pandas; covjax.predict(covjax.iewma(63, 125), pandas.read_csv('y.csv', index_col=0))"


def run(library: Library) -> None:
    y = library.real("25 stocks")
    header(
        "job, on the 25 stocks" if y is not None else "job, on simulated returns", "release, s", "now", "ratio", "range"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (simulated(3272, 25) if y is None else y).to_csv(folder / "y.csv")
        both = versions(folder)
        for version in both:
            _seconds(("-c", "import covjax.cli.main"), folder, version)  # writes its bytecode, as an installation does
        for title, code in (("covjax compare", _COMPARE), ("predict(iewma)", _PREDICT)):
            times = np.array([[_seconds(code, folder, version) for version in both] for _ in range(_PAIRS)])
            ratios = times[:, 1] / times[:, 0]
            medians = (f"{seconds:.1f}" for seconds in np.median(times, 0))
            row(title, *medians, f"{np.median(ratios):.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}")


def _seconds(code: tuple[str, ...], folder: Path, version: Path) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *code], cwd=folder, env=importing(version), capture_output=True, check=True)
    return time.perf_counter() - start
