"""What the smooth minimisers take and give."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Point = Float[Array, " d"]
Objective = Callable[[Point], Float[Array, ""]]
Box = tuple[Float[ArrayLike, "#d"], Float[ArrayLike, "#d"]]


class Minimum(NamedTuple):
    """The best point so far."""

    point: Point
    value: Float[Array, ""]  # infinite if the objective or its gradient was not finite at the start
    gradient: Point
    curve: Float[Array, " max_evaluations"]  # the best value after each evaluation; NaN past the last
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def unfinished(self) -> Bool[Array, ""]:
        started_well = (self.evaluations == 0) | jnp.isfinite(self.value)
        return started_well & ~self.converged & (self.evaluations < len(self.curve))

    def noting(self, value: Float[Array, ""]) -> "Minimum":
        """With one more evaluation on the curve."""
        return self._replace(curve=self.curve.at[self.evaluations].set(value), evaluations=self.evaluations + 1)


def unstarted(start: Point, max_evaluations: int) -> Minimum:
    curve = jnp.full(max_evaluations, jnp.nan, start.dtype)
    worst = jnp.array(jnp.inf, start.dtype)
    return Minimum(start, worst, jnp.zeros_like(start), curve, jnp.zeros((), int), jnp.array(False))
