"""An inner optimum whose derivative comes from its optimality conditions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core.linalg import diagonal, restrict, with_diagonal
from covjax.solvers.lbfgs import minimise
from covjax.solvers.minimum import Box, Point

Loss = Callable[[Point, Any], Float[Array, ""]]


def argmin(
    loss: Loss,
    start: Point,
    data: Any,
    box: Box = (-jnp.inf, jnp.inf),
    max_evaluations: int = 500,
    tolerance: float = 1e-12,
) -> tuple[Point, Bool[Array, ""]]:
    """The point that minimises `loss(point, data)`, differentiable in `data`, and whether it was reached.

    Every array that the loss reads must come through `data`.
    """
    start, frozen = jax.lax.stop_gradient((start, data))
    found = minimise(lambda point: loss(point, frozen), start, max_evaluations, box, tolerance)
    inside = (found.point > box[0]) & (found.point < box[1])
    return _attach_derivative(loss, found.point, inside.astype(start.dtype), data), found.converged


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach_derivative(loss: Loss, point: Point, inside: Point, data: Any) -> Point:
    return point


@_attach_derivative.defjvp
def _derivative(
    loss: Loss, primals: tuple[Point, Point, Any], tangents: tuple[Point, Point, Any]
) -> tuple[Point, Point]:
    _, inside, data = primals
    point = _attach_derivative(loss, *primals)
    hessian = jax.hessian(loss)(point, data)
    _, shift = jax.jvp(partial(jax.grad(loss), point), (data,), (tangents[2],))
    # A coordinate that the loss ignores stays where it is, like one on its bound.
    free = (inside > 0) & (diagonal(hessian) > 0)
    hessian = restrict(hessian, free)
    hessian = with_diagonal(hessian, diagonal(hessian) * (1 + 100 * jnp.finfo(point.dtype).eps))
    return point, -jnp.linalg.solve(hessian, jnp.where(free, shift, 0))
