"""Programs that take a piece of fixed length, of which any number of rows may be real.

The verbs feed data through these, so one compiled program serves any number of rows. They stop at the last real row,
and so cannot be differentiated; `whole_path` is the form that can.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from covjax.core.blocks import block_rows, scan_blocks
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.trees import cast, take

# (model, state, y, x, *more rows) -> (state, something for each row). The model is any pytree with `init(n)`.
Kernel = Callable[..., tuple[Any, Any]]
Count = Int[Array, ""]


@eqx.filter_jit
def whole_path(model: Any, y: Rows, x: FeatureRows, kernel: Kernel, *alongside: Any) -> Any:
    """What the kernel gives for every row."""
    model = cast(model, y.dtype)
    return scan_blocks(lambda *block: kernel(model, *block), model.init(y.shape[1]), y, x, *alongside)


def first_state(model: Any, n: int) -> Any:
    """With floats in the default dtype, as in every later state. A bare 0 stays weak, so a loop can make it a float."""
    dtype = jnp.result_type(float)
    return jax.tree.map(jnp.asarray, cast(cast(model, dtype).init(n), dtype))


def run_piece(model: Any, state: Any, rows: tuple[Any, ...], count: Count, kernel: Kernel) -> tuple[Any, Any]:
    """The kernel over the blocks that hold the first `count` rows. The state means nothing unless they are full."""
    y = rows[0]
    model, size = cast(model, y.dtype), block_rows(y.shape[1])
    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
    step = jax.jit(lambda state, block: cast(kernel(model, state, *block), y.dtype))  # so that it is traced once
    shapes = jax.eval_shape(step, state, take(blocks, 0))[1]

    def body(position: Count, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, output = step(carry[0], take(blocks, position))
        return state, jax.tree.map(lambda all_rows, own: all_rows.at[position].set(own), carry[1], output)

    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y) // size, *leaf.shape), leaf.dtype), shapes)
    state, outputs = jax.lax.fori_loop(0, -(-count // size), body, (state, blank))
    return state, jax.tree.map(lambda leaf: leaf.reshape(len(y), *leaf.shape[2:]), outputs)


def advance_piece(predictor: Predictor, state: Any, rows: tuple[Rows, FeatureRows], count: Count) -> Any:
    """The state after the first `count` rows."""
    dtype = rows[0].dtype
    predictor = cast(predictor, dtype)
    return jax.lax.fori_loop(0, count, lambda row, own: cast(predictor.update(own, *take(rows, row)), dtype), state)
