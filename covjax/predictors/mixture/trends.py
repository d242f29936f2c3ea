"""Variances that respond to a series' recent trend, and not only to the size of its moves.

The idea is that of Zumbach (2010), and of Guyon and Lekeufack, "Volatility is (mostly) path-dependent" (2023).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.core.linalg import along
from covjax.core.parameters import Positive, Real, numpy_for

STEP = 0.2  # the change in a log variance for a slope of 1 and an input of 1
_LARGEST_MOVE = 4.0  # in volatilities
_USUAL_STRENGTH = 0.5  # about the mean of log(1 + z²) for a standard normal z
_UNKNOWN_SQUARE = 0.7  # log(1 + this) is about the same


class Headings(NamedTuple):
    sums: Float[Array, "K *shape"]  # decayed sums of moves, scaled to unit variance
    unknown: Float[Array, " K"]  # the share of that variance which comes from rows not yet seen


class Trends(eqx.Module):
    """Slopes of a log variance on trends with several half-lives. A leading axis serves several variances."""

    halflives: Positive
    falls: Real  # on minus each trend
    strength: Real  # on log(1 + its square)

    def init(self, shape: tuple[int, ...]) -> Headings:
        count = len(self.halflives.raw)
        return Headings(jnp.zeros((count, *shape)), jnp.zeros(count))

    def effect(self, state: Headings, affinity: Float[ArrayLike, "*#shape"] = 1.0) -> Float[Array, "..."]:
        """The change in log variance. Where `affinity` is negative, a rise counts as a fall."""
        sums = state.sums.T
        strength = numpy_for(sums).log1p(sums**2 + _UNKNOWN_SQUARE * state.unknown) - _USUAL_STRENGTH
        return STEP * ((self.strength.value * strength).sum(-1) - affinity * (self.falls.value * sums).sum(-1))

    def update(self, state: Headings, move: Float[Array, "*shape"], seen: Bool[Array, "*shape"]) -> Headings:
        """Take in a move, in volatilities."""
        kept = along(jnp.exp2(-1 / self.halflives.value), state.sums)
        clipped = move * jax.lax.rsqrt(1 + (move / _LARGEST_MOVE) ** 2)
        return state._replace(sums=jnp.where(seen, kept * state.sums + jnp.sqrt(1 - kept**2) * clipped, state.sums))

    def kept(self, state: Headings, seen: Bool[Array, "*shape"]) -> Headings:
        """The share of each entry that `update` keeps."""
        kept = along(jnp.exp2(-1 / self.halflives.value), state.sums)
        return Headings(jnp.where(seen, kept, 1), jnp.ones_like(state.unknown))

    def drift(self, state: Headings) -> Headings:
        kept = jnp.exp2(-1 / self.halflives.value)
        return Headings(along(kept, state.sums) * state.sums, 1 - kept**2 * (1 - state.unknown))
