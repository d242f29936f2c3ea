"""Smooth convex minimisation over non-negative points, by Mehrotra's primal-dual Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from covjax.core import linalg
from covjax.core.trees import select
from covjax.solvers.implicit import with_derivative
from covjax.solvers.minimum import Point

Matrix = Float[Array, "d d"]
Derivatives = Callable[[Point, Any], tuple[Point, Matrix]]

_MAX_STEPS = 100


class _Search(NamedTuple):
    point: Point
    dual: Point
    hessian: Matrix  # at the point before
    error: Float[Array, ""]  # an estimate of how far the point before was from the least loss
    steps: Int[Array, ""]


def argmin_nonnegative(derivatives: Derivatives, start: Point, data: Any) -> tuple[Point, Bool[Array, ""]]:
    """The best point ≥ 0, differentiable in `data`, and whether it was reached.

    `derivatives(point, data)` gives the gradient and the Hessian, which may be singular, of a loss that
    is of order one. The start must be positive.
    """
    start, frozen = jax.lax.stop_gradient((start, data))
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, least_barrier = eps**0.55, eps / 10 / len(start)

    def step(search: _Search) -> _Search:
        point, dual = search.point, search.dual
        gradient, hessian = derivatives(point, frozen)
        factor = _factor(hessian, dual / point)
        gap, mismatch = (point * dual).mean(), jnp.abs(point * (gradient - dual)).mean()

        def newton(target: Point) -> tuple[Point, Point]:
            move = linalg.solve_factored(factor, (target / point - gradient)[:, None])[:, 0]
            return move, (target - dual * move) / point - dual

        move, turn = newton(jnp.zeros_like(point))
        # Rounding can hold the mismatch up along a stiff direction. With the barrier spent, Newton's gain decides.
        error = jnp.where(gap < 10 * least_barrier, jnp.abs((gradient * move).sum()), len(point) * (gap + mismatch))
        reachable = ((point + _reach(point, move) * move) * (dual + _reach(dual, turn) * turn)).mean()
        # A barrier that fell faster than the gradient's mismatch would pin the point to the wrong face.
        barrier = jnp.maximum(gap * (reachable / gap) ** 3, jnp.minimum(gap, mismatch) / 100).clip(least_barrier)
        move, turn = newton(barrier - _reach(point, move) * _reach(dual, turn) * move * turn)
        share = 1 - jnp.clip(error, 1e-3, 0.1)
        after = point + _reach(share * point, move) * move, dual + _reach(share * dual, turn) * turn
        # Where rounding defeats the factorisation, the search ends at a valid point.
        sound = jnp.isfinite(move).all()
        return _Search(
            *select(sound, after, (point, dual)), hessian, error, jnp.where(sound, search.steps + 1, _MAX_STEPS)
        )

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return (search.error > tolerance) & (search.steps < _MAX_STEPS)

    def move_optimum(point: Point, factor: Matrix, data: Any, change: Any) -> Point:
        shift = jax.jvp(lambda data: derivatives(point, data)[0], (data,), (change,))[1]
        return -linalg.solve_factored(factor, shift[:, None])[:, 0]

    blank, worst = jnp.zeros((len(start), len(start)), start.dtype), jnp.array(jnp.inf, start.dtype)
    found = jax.lax.while_loop(unfinished, step, _Search(start, 0.1 / len(start) / start, blank, worst, jnp.array(0)))
    # The barrier's curvature is huge on the faces that hold the point, and negligible elsewhere.
    factor = _factor(found.hessian, found.dual / found.point)
    return with_derivative(move_optimum, found.point, factor, data), found.error <= tolerance


def _factor(hessian: Matrix, barrier: Point) -> Matrix:
    jitter = 4 * len(barrier) * jnp.finfo(barrier.dtype).eps
    return linalg.cholesky(linalg.with_diagonal(hessian, linalg.diagonal(hessian) * (1 + jitter) + barrier))


def _reach(room: Point, move: Point) -> Float[Array, ""]:
    """The largest share of the move, up to all of it, that leaves room + move non-negative."""
    return 1 / jnp.maximum((-move / room).max(), 1)
