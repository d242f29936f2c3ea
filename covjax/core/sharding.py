"""Split independent work over the devices of the current mesh. With no mesh, it all runs as one batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec


def spread(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, split along the leading axis. It must treat each index of that axis on its own."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes or mesh.size == 1:  # an outer split has the devices already
        return function(*arguments)
    size = len(jax.tree.leaves(arguments)[0])
    # Every device needs an equal share, so some items are repeated.
    padded = jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.arange(size + -size % mesh.size) % size], arguments)
    split = PartitionSpec(mesh.axis_names)
    results = jax.shard_map(function, in_specs=split, out_specs=split, check_vma=False)(*padded)
    return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf[:size], PartitionSpec()), results)


def spread_map(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`, with the batch split over the devices."""
    return spread(jax.vmap(function), *arguments)
