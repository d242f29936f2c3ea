"""Regret: how far a predictor falls short of the best constant covariance for a period, known in hindsight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.core.forecast import Forecast

_SPARE_ROWS = 5  # with fewer beyond the number of assets, hindsight wins by overfitting alone
_LEAST_COVER = 0.8


@jax.jit
def complete_part(y: Float[Array, "P L n"], used: Bool[Array, "P L n"]) -> Bool[Array, "P L n"]:
    """The cells of each of P periods on which regret is measured: a block of rows and assets with no gap.

    Takes the assets that are used on most rows and are not always zero, then the rows that have
    them all. A period left with too few rows gives nothing.
    """
    rows = used.any(2).sum(1, keepdims=True)
    assets = (used.sum(1) >= _LEAST_COVER * rows) & (used & (y != 0)).any(1)
    complete = (used | ~assets[:, None]).all(2)
    enough = complete.sum(1) > assets.sum(1) + _SPARE_ROWS
    return enough[:, None, None] & complete[:, :, None] & assets[:, None]


@jax.jit
def hindsight(y: Float[Array, "P L n"], cells: Bool[Array, "P L n"]) -> Float[Array, "P L"]:
    """Each row's Gaussian log-likelihood under its own period's average y yᵀ; NaN outside the cells."""

    def period(block: tuple[Float[Array, "L n"], Bool[Array, "L n"]]) -> Float[Array, " L"]:
        y, cells = block
        values = jnp.where(cells, y, 0)
        second_moment = linalg.matmul(values.T, values) / jnp.maximum(cells.any(1).sum(dtype=y.dtype), 1)
        return jax.vmap(Forecast.dense(second_moment).log_likelihood)(values)

    return jnp.where(cells.any(2), jax.lax.map(period, (y, cells)), jnp.nan)
