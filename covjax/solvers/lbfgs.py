"""L-BFGS with backtracking, as one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Point = Float[Array, " d"]

_LONGEST_MOVE = 1.0  # in any coordinate; parameters are stored on log-like scales
_SHORTEST_MOVE = 1e-6


class Minimum(NamedTuple):
    point: Point
    value: Float[Array, ""]
    gradient: Point
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    best: Minimum
    move: Point  # from the best point to the next one to try
    curvature: Any


def minimise(objective: Callable[[Point], Float[Array, ""]], start: Point, max_evaluations: int) -> Minimum:
    """A local minimum, never worse than the start.

    optax supplies the directions. The line search is folded into the main loop because each call
    site of the objective would compile another copy of it, and compiling is most of a run's time.
    """
    import optax  # slow to import, and only tuning needs it

    directions = optax.scale_by_lbfgs(memory_size=20)
    eps = float(jnp.finfo(start.dtype).eps)
    flat = max(1e-6, 1e3 * eps)

    def accept(search: _Search, point: Point, value: Float[Array, ""], gradient: Point) -> _Search:
        ascent, curvature = directions.update(gradient, search.curvature, point)
        # Where the loss is concave the estimate can point uphill; the other way is then downhill.
        move = -ascent * jnp.sign(jnp.vdot(ascent, gradient))
        move = move / jnp.maximum(1, jnp.abs(move).max() / _LONGEST_MOVE)
        converged = jnp.abs(gradient).max() <= flat
        return _Search(Minimum(point, value, gradient, search.best.evaluations, converged), move, curvature)

    def reject(search: _Search, *trial: Float[Array, "..."]) -> _Search:
        # No descent at this resolution: a kink, or the noise floor of the dtype.
        converged = jnp.isfinite(search.best.value) & (jnp.abs(search.move).max() < _SHORTEST_MOVE)
        return search._replace(best=search.best._replace(converged=converged), move=search.move / 4)

    def step(search: _Search) -> _Search:
        best = search.best
        point = best.point + search.move
        value, gradient = jax.value_and_grad(objective)(point)
        descends = value < best.value + 1e-4 * jnp.vdot(best.gradient, search.move)
        search = search._replace(best=best._replace(evaluations=best.evaluations + 1))
        return jax.lax.cond(descends & jnp.isfinite(gradient).all(), accept, reject, search, point, value, gradient)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        best = search.best
        started_well = (best.evaluations == 0) | jnp.isfinite(best.value)
        return started_well & ~best.converged & (best.evaluations < max_evaluations)

    still = jnp.zeros_like(start)
    nothing = Minimum(start, jnp.array(jnp.inf, start.dtype), still, jnp.zeros((), int), jnp.array(False))
    return jax.lax.while_loop(unfinished, step, _Search(nothing, still, directions.init(start))).best
