"""`score` as rows grow tenfold, on simulated returns of 49 assets. Memory is what the compiled program takes."""

from functools import partial

import jax
import numpy as np

import covjax as cj
from bench.data import Library, simulated
from bench.timing import header, row, warm

_ASSETS, _ROWS = 49, (3_000, 30_000)


def run(library: Library) -> None:
    header("predictor", "rows", "warm, s", "time ratio", "memory, MiB", "the data, MiB", "one matrix a row, MiB")
    tables = [simulated(rows, _ASSETS).to_numpy() for rows in _ROWS]
    for title, predictor in {"iewma": cj.iewma(63, 125), "cm_iewma": cj.cm_iewma()}.items():
        times = warm(*(partial(cj.score, predictor, y) for y in tables))
        for y, time in zip(tables, times, strict=True):
            sizes = (f"{size / 2**20:.1f}" for size in (_allocated(predictor, y), y.nbytes, y.nbytes * _ASSETS))
            row(title, len(y), f"{time:.3g}", f"{time / times[0]:.1f}", *sizes)


def _allocated(predictor: cj.Predictor, y: np.ndarray) -> int:
    with jax.enable_x64(True):
        use = jax.jit(cj.score).lower(predictor, y).compile().memory_analysis()
    return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
