"""What a gradient keeps of a loop over rows, and what it computes again."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from covjax.core.trees import take

# Name an intermediate with this, through `checkpoint_name`, if it is small and costly to recompute.
KEEP_FOR_GRADIENT = "covjax_keep"
KEEP_FOR_ROW = "covjax_keep_for_row"  # the same, for a matrix that is kept beyond its block only if the rows are few
_SMALL = 512  # entries in an array that costs next to nothing to copy


def checkpointed_scan(step: Callable[[Any, Any], tuple[Any, PyTree]], state: Any, rows: Any) -> tuple[Any, PyTree]:
    """`jax.lax.scan`, for a step of many small operations. A gradient keeps each row's state and redoes the rest.

    That is quicker, to compile and to run, than storing hundreds of intermediates.
    """
    policy = jax.checkpoint_policies.save_only_these_names(KEEP_FOR_ROW)
    recomputed = jax.checkpoint(lambda state, row: step(_packed(state), row), prevent_cse=False, policy=policy)
    state, results = jax.lax.scan(recomputed, state, rows)
    return state, _named(results)


def scan_while_due(
    step: Callable[[Any, Any], tuple[Any, PyTree]], state: Any, blocks: Any, is_due: Bool[Array, " blocks"]
) -> tuple[Any, PyTree]:
    """`jax.lax.scan` over blocks, with zeros for those not due. A gradient runs no `checkpointed_scan` twice."""
    step = jax.jit(step)  # so that it is traced once
    shapes = jax.eval_shape(step, state, take(blocks, 0))[1]

    def skip(state: Any, _: Any) -> tuple[Any, PyTree]:
        return state, jax.tree.map(jnp.zeros_like, shapes)

    def body(state: Any, given: tuple[Array, Any]) -> tuple[Any, PyTree]:
        return jax.lax.cond(given[0], step, skip, state, given[1])

    # With no checkpoint, the `cond` would have a gradient keep every parameter again for each block.
    policy = jax.checkpoint_policies.save_only_these_names(KEEP_FOR_GRADIENT, KEEP_FOR_ROW)
    return jax.lax.scan(jax.checkpoint(body, prevent_cse=False, policy=policy), state, (is_due, blocks))


def _named(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, KEEP_FOR_ROW), tree)


@jax.custom_jvp
def _packed(state: Any) -> Any:
    """The state itself. A gradient keeps its small arrays as one, since each that it keeps is more code to compile."""
    return state


def _pack_for_gradient(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    small, large = eqx.partition(primals[0], lambda leaf: leaf.size <= _SMALL)
    flat, unravel = ravel_pytree(small)
    return eqx.combine(unravel(_named(flat)), _named(large)), tangents[0]


_packed.defjvp(_pack_for_gradient, symbolic_zeros=True)
