"""An inner optimum whose derivative comes from its optimality conditions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from covjax.core.linalg import diagonal, matvec
from covjax.solvers.lbfgs import minimise
from covjax.solvers.minimum import Box, Point

Loss = Callable[[Point, Any], Float[Array, ""]]
Tensor = Float[Array, "*shape"]
# From a solution, facts about it, the data and a change in the data, the change in the solution.
Sensitivity = Callable[[Tensor, Any, Any, Any], Tensor]

_DENSE_UP_TO = 32  # coordinates; past that the Hessian is only ever multiplied by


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
    return with_derivative(partial(_move_optimum, loss), found.point, inside, data), found.converged


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(sensitivity: Sensitivity, solution: Tensor, facts: Any, data: Any) -> Tensor:
    """The solution as it is, with the derivative in `data` that `sensitivity` gives."""
    return solution


@with_derivative.defjvp
def _derivative(sensitivity: Sensitivity, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    solution = with_derivative(sensitivity, *primals)
    return solution, sensitivity(solution, primals[1], primals[2], tangents[2])


def _move_optimum(loss: Loss, point: Point, free: Bool[Array, " d"], data: Any, change: Any) -> Point:
    gradient = jax.grad(loss)
    shift = jax.jvp(partial(gradient, point), (data,), (change,))[1]
    scale = jnp.ones_like(point)
    curve: Callable[[Point], Point]
    if len(point) <= _DENSE_UP_TO:
        hessian = jax.hessian(loss)(point, data)
        # A coordinate that the loss ignores stays where it is, like one on its bound.
        free &= diagonal(hessian) > 0
        scale, curve = jax.lax.rsqrt(jnp.where(free, diagonal(hessian), 1)), partial(matvec, hessian)
    else:
        curve = jax.linearize(lambda near: gradient(near, data), point)[1]
    scale = jnp.where(free, scale, 0)
    tolerance = float(jnp.finfo(point.dtype).eps) ** 0.6
    steps = min(10 * len(point), 1000)

    def invert(operator: Callable[[Point], Point], right: Point) -> Point:
        return cg(operator, right, tol=tolerance, maxiter=steps)[0]

    # cg alone cannot be transposed, since its tolerance depends on the right-hand side.
    return -scale * jax.lax.custom_linear_solve(
        lambda v: scale * curve(scale * v), scale * shift, invert, symmetric=True
    )
