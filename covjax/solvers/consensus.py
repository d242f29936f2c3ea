"""A smooth convex loss plus terms with cheap proximal maps, by ADMM on a quadratic model that is kept up to date."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from covjax.core.trees import select
from covjax.solvers.fixed_point import as_fixed_point
from covjax.solvers.implicit import Tensor

Number = Float[Array, ""]
Copies = Float[Array, "K *shape"]  # one for each term

_ROUND, _MAX_ROUNDS = 25, 800
_RELAXATION = 1.6


class Split(eqx.Module):
    """The problem. Its smooth part has curvature of order one, and its solution a size of order one."""

    @abc.abstractmethod
    def model(self, centre: Tensor, stiffness: Number) -> Callable[[Tensor], Tensor]:
        """From a target, the point that minimises the loss's model at `centre` + stiffness/2 · ‖point − target‖²."""

    @abc.abstractmethod
    def shrink(self, copies: Copies, stiffness: Number) -> Copies:
        """Each term's proximal map, applied to its own copy."""

    @abc.abstractmethod
    def recentre(self, centre: Tensor, copies: Copies) -> Tensor:
        """A point on the way to the shrunk copies, no further from `centre` than the model can be trusted."""


class _Search(NamedTuple):
    state: Copies  # each copy plus its scaled dual variable
    centre: Tensor
    stiffness: Number
    error: Number
    rounds: Int[Array, ""]


def minimise_split(problem: Split, start: Tensor, terms: int) -> tuple[Copies, Bool[Array, ""]]:
    """Each term's copy of the minimiser, differentiable in the problem, and whether they came to agree."""
    start, frozen = jax.lax.stop_gradient((start, problem))
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.58

    def one_round(search: _Search) -> _Search:
        stiffness = search.stiffness
        step = _iteration(frozen, search.centre, stiffness, terms)
        blank = jnp.zeros_like(search.state)
        state, before = jax.lax.fori_loop(0, _ROUND, lambda _, pair: (step(pair[0]), pair[0]), (search.state, blank))
        copies, earlier = frozen.shrink(state, stiffness), frozen.shrink(before, stiffness)
        duals, centre = state - copies, frozen.recentre(search.centre, copies)
        size, tiny = _norm(copies), jnp.finfo(start.dtype).eps
        disagreement, drift = _norm(duals - (before - earlier)) / size, _norm(copies - earlier) / size
        # Balance the two residuals, each against the size of what it is a residual of.
        ratio = jnp.sqrt((disagreement + tiny) * (_norm(duals) / size + tiny) / (drift + tiny))
        retuned = jnp.clip(stiffness * jnp.clip(ratio, 0.2, 5), 1e-5, 1e5)
        retuned = jnp.where((ratio > 2) | (ratio < 0.5), retuned, stiffness)
        error = disagreement + stiffness * drift + (_norm(centre - search.centre) / size) ** 2
        after = _Search(copies + duals * stiffness / retuned, centre, retuned, error, search.rounds + 1)
        # Where rounding defeats the model, the search ends with the last round that was sound.
        given_up = search._replace(rounds=jnp.array(_MAX_ROUNDS))
        return select(jnp.isfinite(error), after, given_up)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return (search.error > tolerance) & (search.rounds < _MAX_ROUNDS)

    numbers = jnp.array([0.1, jnp.inf], start.dtype)
    first = _Search(jnp.stack([start] * terms), start, numbers[0], numbers[1], jnp.array(0))
    found = jax.lax.while_loop(unfinished, one_round, first)

    def step(state: Copies, data: Any) -> Copies:
        return _iteration(data[0], data[1], data[2], terms)(state)

    # At the solution the model's gradient does not move with its centre, so the centre needs no derivative.
    state = as_fixed_point(step, found.state, (problem, found.centre, found.stiffness), _ROUND * _MAX_ROUNDS)
    return problem.shrink(state, found.stiffness), found.error <= tolerance


def _iteration(problem: Split, centre: Tensor, stiffness: Number, terms: int) -> Callable[[Copies], Copies]:
    solve = problem.model(centre, terms * stiffness)

    def step(state: Copies) -> Copies:
        copies = problem.shrink(state, stiffness)
        return state + _RELAXATION * (solve((2 * copies - state).mean(0)) - copies)

    return step


def _norm(values: Float[Array, "..."]) -> Number:
    return jnp.sqrt((values**2).sum())
