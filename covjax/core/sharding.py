"""Split independent work over the devices of the current mesh. With no mesh, it all runs as one batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec


def spread(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where it treats each index of the leading axes on its own, and so do its results."""
    mesh, size = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(arguments)[0])
    if mesh.empty or mesh.manual_axes or mesh.size == 1:  # an outer split has the devices already
        return function(*arguments)
    # Every device needs an equal share, so the last items are repeated.
    padded = jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.arange(size + -size % mesh.size) % size], arguments)
    split = PartitionSpec(mesh.axis_names)
    results = jax.shard_map(function, in_specs=split, out_specs=split, check_vma=False)(*padded)
    return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf[:size], PartitionSpec()), results)


def spread_map(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`, with the batch split over the devices."""
    return spread(jax.vmap(function), *arguments)
