"""A run-time choice between a fast kernel and the general one that it equals."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

Result = TypeVar("Result")


def shortcut(allowed: Bool[Array, "..."], fast: Callable[[], Result], general: Callable[[], Result]) -> Result:
    """Run `fast` if every flag allows it, and otherwise `general`, which must be right in all cases."""
    # Without the checkpoint, a gradient of `fast` would zero-fill all of `general`'s intermediates.
    return jax.lax.cond(_all(allowed), fast, jax.checkpoint(general))


@jax.custom_batching.custom_vmap
def _all(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return flags.all()


@_all.def_vmap
def _all_across_batch(size: int, batched: list[bool], flags: Bool[Array, "..."]) -> tuple[Bool[Array, ""], bool]:
    # One decision for a whole vmap: a batched predicate would run both branches.
    return _all(flags), False
