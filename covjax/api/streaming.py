"""Feed any number of rows to programs of a fixed size, so that a new row compiles nothing. Call these in float64."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from covjax.api.running import Runner, on_device
from covjax.core.blocks import block_rows
from covjax.core.pieces import Kernel, advance_piece, first_state, run_piece
from covjax.core.predictor import Predictor
from covjax.core.trees import take

_PIECE_NUMBERS, _LONGEST_PIECE = 2**19, 4096
_ADVANCE_ROWS = 64


def stream(
    runner: Runner, kernel: Kernel, model: Any, rows: tuple[Any, ...], kept: Bool[np.ndarray, " T"], matrices: bool
) -> Any:
    """What the kernel gives for the kept rows of (y, x, ...). With `matrices`, that is large, so pieces are short."""
    n, model, last = rows[0].shape[1], on_device(model), int(np.flatnonzero(kept)[-1])
    size = block_rows(n)
    length = size * max(min(_PIECE_NUMBERS // n ** (1 + matrices), _LONGEST_PIECE) // size, 1)
    state, wholes, done = runner(first_state, model, n), None, 0
    for start, piece, count in _pieces(take(rows, slice(last + 1)), length):
        state, output = runner(run_piece, model, state, piece, count, kernel)
        leaves, structure = jax.tree.flatten(output)
        wholes = wholes or [np.empty((kept.sum(), *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        chosen = np.flatnonzero(kept[start : start + count])
        for whole, leaf in zip(wholes, leaves, strict=True):
            whole[done : done + len(chosen)] = np.asarray(leaf)[chosen]
        done += len(chosen)
    return jax.tree.unflatten(structure, wholes or [])


def advance(runner: Runner, predictor: Predictor, y: np.ndarray, x: np.ndarray | None, state: Any = None) -> Any:
    """The state after these rows, from `state` or else from the start."""
    state = runner(first_state, predictor, y.shape[1]) if state is None else state
    for _, piece, count in _pieces((y, x), _ADVANCE_ROWS):
        state = runner(advance_piece, predictor, state, piece, count)
    return state


def roomy(rows: int, least: int = 128) -> int:
    """The next of a few sizes above `rows`: a multiple of `least`, and four to each doubling."""
    step = max(2 ** int(rows).bit_length() // 8, least)
    return (rows // step + 1) * step


def pad_rows(values: Any, rows: int, fill: Any = None) -> Any:
    """An array, or None, lengthened by a value or else by its last row."""
    if values is None:
        return None
    filler = values[-1] if fill is None else np.asarray(fill, values.dtype)
    return np.concatenate([values, np.broadcast_to(filler, (rows - len(values), *values.shape[1:]))])


def _pieces(rows: tuple[Any, ...], length: int) -> Iterator[tuple[int, Any, np.ndarray]]:
    total = len(rows[0])
    for start in range(0, total, length):
        count = min(length, total - start)
        # Real rows fill the last piece, since NaN would keep its last block off the fast kernels.
        span = slice(start, start + length) if count == length else start + np.arange(length) % count
        yield start, take(rows, span), np.asarray(count)
