"""Fixed points of an iteration, by Anderson's acceleration, and their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from covjax.core import linalg
from covjax.solvers.implicit import Tensor, with_derivative

Flag = Bool[Array, ""]

_MEMORY = 8


class _Search(NamedTuple):
    point: Tensor  # the next to try
    images: Float[Array, "memory d"]  # of the points kept, newest first
    moves: Float[Array, "memory d"]  # from each of those points to its image
    kept: Int[Array, ""]
    sound: Flag
    settled: Flag
    steps: Int[Array, ""]


def settle(
    step: Callable[[Tensor, Any], tuple[Tensor, Flag]], start: Tensor, data: Any, once: Flag, max_steps: int
) -> tuple[Tensor, Flag]:
    """The fixed point of `step`, differentiable in `data`, and whether it and that last step converged.

    `once` says that the step does not depend on its point.
    """
    start, frozen = jax.lax.stop_gradient((start, data))
    point, converged = _iterate(lambda point: step(point, frozen), start, once, max_steps, 0.45)
    return as_fixed_point(lambda *arguments: step(*arguments)[0], point, data, max_steps), converged


def as_fixed_point(step: Callable[[Tensor, Any], Tensor], point: Tensor, data: Any, max_steps: int) -> Tensor:
    """The point, differentiable in `data` as the one that the iteration `step(point, data)` settles on."""

    def invert(operator: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
        yes = jnp.array(True)
        return _iterate(lambda guess: (guess + right - operator(guess), yes), right, ~yes, max_steps, 0.5)[0]

    def move(point: Tensor, _: None, data: Any, change: Any) -> Tensor:
        push = jax.jvp(partial(step, point), (data,), (change,))[1]
        echo = jax.linearize(lambda near: step(near, data), point)[1]
        return jax.lax.custom_linear_solve(lambda shift: shift - echo(shift), push, invert, invert)

    return with_derivative(move, point, None, data)


def _iterate(
    step: Callable[[Tensor], tuple[Tensor, Flag]], start: Tensor, once: Flag, max_steps: int, digits: float
) -> tuple[Tensor, Flag]:
    """Stop when a step keeps this share of the dtype's digits."""
    eps = float(jnp.finfo(start.dtype).eps)

    def advance(search: _Search) -> _Search:
        image, sound = step(search.point)
        image, move = image.ravel(), (image - search.point).ravel()
        # An extrapolation that made things much worse is dropped, along with the memory behind it.
        failed = (search.kept > 1) & ~((move**2).sum() <= 4 * (search.moves[0] ** 2).sum())
        images, moves = (
            jnp.where(failed, old, jnp.concatenate([new[None], old[:-1]]))
            for new, old in ((image, search.images), (move, search.moves))
        )
        kept = jnp.where(failed, 1, jnp.minimum(search.kept + 1, _MEMORY))
        changes = jnp.where(jnp.arange(1, _MEMORY)[:, None] < kept, moves[0] - moves[1:], 0)
        gram = linalg.matmul(changes, changes.T)
        sizes = linalg.diagonal(gram)
        factor = linalg.cholesky(linalg.with_diagonal(gram, jnp.where(sizes > 0, sizes * (1 + eps**0.5), 1)))
        shares = linalg.solve_factored(factor, linalg.matvec(changes, moves[0])[:, None])[:, 0]
        point = images[0] - linalg.matmul(shares, images[0] - images[1:])
        settled = once | ~failed & ~(jnp.abs(move).max() > eps**digits * jnp.abs(image).max())
        return _Search(point.reshape(start.shape), images, moves, kept, sound, settled, search.steps + 1)

    blank, no, zero = jnp.zeros((_MEMORY, start.size), start.dtype), jnp.array(False), jnp.array(0)
    first = _Search(start, blank, blank, zero, no, no, zero)
    found = jax.lax.while_loop(lambda search: ~search.settled & (search.steps < max_steps), advance, first)
    return found.images[0].reshape(start.shape), found.sound & found.settled
