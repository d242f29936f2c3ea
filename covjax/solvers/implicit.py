"""Inner optima and fixed points, whose derivatives come from the conditions that they meet."""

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


def settle(
    step: Callable[[Tensor, Any], tuple[Tensor, Bool[Array, ""]]],
    start: Tensor,
    data: Any,
    once: Bool[Array, ""],
    max_steps: int,
) -> tuple[Tensor, Bool[Array, ""]]:
    """The fixed point of an iteration, differentiable in `data`, and whether it and its last step converged.

    `once` says that the step does not depend on its point.
    """
    start, frozen = jax.lax.stop_gradient((start, data))
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.4
    Search = tuple[Tensor, Bool[Array, ""], Bool[Array, ""], int]

    def iterate(search: Search) -> Search:
        point, sound = step(search[0], frozen)
        still = ~(jnp.abs(point - search[0]).max() > tolerance * jnp.abs(point).max())
        return point, sound, once | still, search[3] + 1

    first = (start, jnp.array(False), jnp.array(False), 0)
    point, sound, still, _ = jax.lax.while_loop(lambda search: ~search[2] & (search[3] < max_steps), iterate, first)
    return as_fixed_point(lambda *arguments: step(*arguments)[0], point, data, max_steps), sound & still


def as_fixed_point(step: Callable[[Tensor, Any], Tensor], point: Tensor, data: Any, max_steps: int) -> Tensor:
    """The point, differentiable in `data` as the one that the iteration `step(point, data)` settles on."""

    def invert(operator: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
        tolerance = jnp.finfo(right.dtype).eps ** 0.5

        def unfinished(search: tuple[Tensor, Tensor, int]) -> Bool[Array, ""]:
            return (jnp.abs(search[1]).max() > tolerance * jnp.abs(right).max()) & (search[2] < max_steps)

        def improve(search: tuple[Tensor, Tensor, int]) -> tuple[Tensor, Tensor, int]:
            solution, residual, steps = search
            return solution + residual, residual - operator(residual), steps + 1

        return jax.lax.while_loop(unfinished, improve, (jnp.zeros_like(right), right, 0))[0]

    def move(point: Tensor, _: None, data: Any, change: Any) -> Tensor:
        push = jax.jvp(partial(step, point), (data,), (change,))[1]
        echo = jax.linearize(lambda near: step(near, data), point)[1]
        return jax.lax.custom_linear_solve(lambda shift: shift - echo(shift), push, invert, invert)

    return with_derivative(move, point, None, data)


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
    return -scale * cg(lambda v: scale * curve(scale * v), scale * shift, tol=tolerance, maxiter=steps)[0]
