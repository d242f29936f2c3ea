"""Limit each outcome to a multiple of the volatility before it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core.decays import Decay, weighted_sum
from covjax.core.linalg import divide
from covjax.core.predictor import Row, Rows


class ClipState(NamedTuple):
    memory: Float[Array, "..."]  # of clipped squares, observations and non-zero observations
    observations: Float[Array, " n"]


def init_clipping(decay: Decay, n: int) -> ClipState:
    return ClipState(decay.init(weighted_sum, (3, n)), jnp.zeros(n))


def sweep_clipping(
    decay: Decay, state: ClipState, y: Rows, moved: Bool[Array, "B n"], clip: Float[Array, ""], warmup: int
) -> tuple[ClipState, Rows, Rows]:
    """The new state, the clipped rows, and the limit on each in volatilities.

    The limit is `clip`, but wider for an asset that `moved` on under half of its recent rows. Every
    move of such an asset is many volatilities, and clipping them all would drive its variance to zero.
    """

    def step(state: ClipState, row: tuple[Row, Bool[Array, " n"], Bool[Array, " n"]]) -> tuple[ClipState, Rows]:
        values, seen, moved = row
        squares, weight, moves = decay.total(state.memory, weighted_sum)
        active = (state.observations > warmup) & (squares > 0) & (moves > 1e-6 * weight) & (weight > 1e-6)
        limit = clip * jnp.sqrt(jnp.maximum(divide(weight, 2 * moves, active), 1))
        bound = limit * jnp.sqrt(jnp.where(active, divide(squares, weight, active), 1))
        values = jnp.where(active, jnp.clip(values, -bound, bound), values)
        terms = jnp.stack([values**2, seen, moved], dtype=y.dtype)
        memory = decay.absorb(state.memory, weighted_sum, terms[None])
        return ClipState(memory, state.observations + seen), jnp.stack([values, limit])

    seen = ~jnp.isnan(y)
    state, outputs = jax.lax.scan(step, state, (jnp.where(seen, y, 0), seen, seen & moved))
    return state, jnp.where(seen, outputs[:, 0], jnp.nan), outputs[:, 1]
