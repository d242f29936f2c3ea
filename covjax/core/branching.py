"""Run-time choices that spare work. A GPU waits for the host at each, so none should be made once a row there."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covjax.core.contexts import sweeping

Result = TypeVar("Result")


def shortcut(allowed: Bool[Array, "..."], fast: Callable[[], Result], general: Callable[[], Result]) -> Result:
    """Run `fast` if every flag allows it, and otherwise `general`, which must be right in all cases."""
    # Without the checkpoint, a gradient of `fast` would zero-fill all of `general`'s intermediates.
    return jax.lax.cond(_all(allowed), fast, jax.checkpoint(general))


def when(is_due: Bool[Array, ""], work: Callable[[], Result], otherwise: Result) -> Result:
    """The result of `work` if it is due. A GPU does the work anyway, so it must always be finite."""
    if sweeping.value:
        return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), work(), otherwise)
    return jax.lax.cond(is_due, jax.checkpoint(work), lambda: otherwise)


@jax.custom_batching.custom_vmap
def _all(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return flags.all()


@_all.def_vmap
def _all_across_batch(size: int, batched: list[bool], flags: Bool[Array, "..."]) -> tuple[Bool[Array, ""], bool]:
    # One decision for a whole vmap: a batched predicate would run both branches.
    return _all(flags), False
