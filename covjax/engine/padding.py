"""Pad rows to one of a few lengths, so that a slightly longer history reuses the compiled program."""

import jax
import numpy as np
from jaxtyping import PyTree


def padded_length(rows: int, least: int = 128, sizes: int = 4) -> int:
    """The next of a few sizes above `rows`: a multiple of `least`, and so many `sizes` to each doubling."""
    step = max(2 ** int(rows).bit_length() // (2 * sizes), least)
    return (rows // step + 1) * step


def pad_rows(values: PyTree, rows: int, fill: float | None = None) -> PyTree:
    """Each array, lengthened by a value or else by its last row."""

    def pad(array: np.ndarray) -> np.ndarray:
        if len(array) == rows:
            return array
        filler = array[-1] if fill is None else np.asarray(fill, array.dtype)
        return np.concatenate([array, np.broadcast_to(filler, (rows - len(array), *array.shape[1:]))])

    return jax.tree.map(pad, values)
