"""Run several predictors side by side, compiling those of one form once."""

import abc
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covjax.core.predictor import Predictor, Rows
from covjax.core.scores import Residuals
from covjax.core.sharding import spread_map


class QuickExpert(Predictor):
    """A predictor that can whiten some blocks of rows without forming their forecasts."""

    @abc.abstractmethod
    def has_quick_residuals(self, n: int) -> bool:
        """Whether that is worth trying."""

    @abc.abstractmethod
    def quick_residuals(self, state: Any, y: Rows) -> tuple[Bool[Array, "B n"], Any, Residuals]:
        """Flags, the state after the block, and its residuals, which are right only if all flags are true."""


def map_experts(function: Callable[..., Any], experts: Sequence[Predictor], *per_group: Any) -> tuple[Any, ...]:
    """`function(expert, *arguments)` for each expert: one result a group, with its experts on a leading axis.

    A group is a run of experts that differ only in their numbers. Each of `per_group` is an
    earlier result of this function.
    """
    results = []
    for position, (_, members) in enumerate(groupby(experts, _form)):
        arguments = [argument[position] for argument in per_group]
        results.append(_map_group(function, list(members), arguments))
    return tuple(results)


def join_groups(groups: Sequence[Any]) -> Any:
    """Put the groups' results, which must have one structure, on a single axis of experts."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *groups)


def _form(expert: Predictor) -> Any:
    leaves, structure = jax.tree.flatten(expert)
    only_numbers = all(eqx.is_array(leaf) and leaf.ndim == 0 for leaf in leaves)
    return structure if only_numbers else object()  # stacking large arrays would copy them for every block


def _map_group(function: Callable[..., Any], members: list[Predictor], arguments: list[Any]) -> Any:
    if len(members) == 1:
        return jax.vmap(lambda own: function(members[0], *own), axis_size=1)(arguments)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    if not jax.tree.leaves(stacked):
        return jax.vmap(function, axis_size=len(members))(stacked, *arguments)
    return spread_map(function, stacked, *arguments)
