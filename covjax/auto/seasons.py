"""Surprises that come back each quarter, as a company's results do."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from covjax.core.linalg.lapack import matmul
from covjax.core.parameters import Positive, Real
from covjax.core.predictor import Rows

QUARTERS = 8
HISTORY = 512  # rows kept
BLIND = 32  # the latest rows weigh nothing, so this many forecasts need no row between them
_QUARTER = 62.8  # trading days in 13 weeks

Surprises = Float[Array, "history n"]


class Seasons(eqx.Module):
    """Bell-shaped weights on the rows one to eight quarters ago."""

    strength: Positive  # for each quarter
    width: Positive  # in rows: for whole years, and for the other quarters
    shift: Real  # the quarter's length less its usual one, in quarters of a row

    def echo(self, surprises: Surprises, rows: int) -> Float[Array, "rows n"]:
        """The weighted sum of past surprises, oldest first, for each of the next `rows` rows."""
        return matmul(self.weights(rows, HISTORY, surprises.dtype), surprises)

    def weights(self, rows: int, columns: int, dtype: DTypeLike) -> Float[Array, "rows columns"]:
        """For each of the next rows, the weight of each row of the history, and then of the rows after it."""
        ages = jnp.arange(HISTORY + rows, dtype=dtype)
        quarters = np.arange(1, QUARTERS + 1)
        width = jnp.where(quarters % 4 == 0, self.width.value[0], self.width.value[1])
        distance = (ages[:, None] - quarters.astype(ages.dtype) * (_QUARTER + self.shift.value / 4)) / width
        kernel = (self.strength.value / width / (1 + distance**2 / 3) ** 2).sum(1)
        kernel = jnp.where((ages > BLIND) & (ages <= HISTORY), kernel, 0)
        return kernel[jnp.maximum(HISTORY + jnp.arange(rows)[:, None] - jnp.arange(columns), 0)]


def echo_along(weights: Float[Array, "history 2*history"], past: Surprises, block: Rows) -> Rows:
    """The echo at each row of a block of any length, given the block's own surprises."""
    rows, n = block.shape
    spans = jnp.concatenate([past, block, jnp.zeros((-rows % HISTORY, n), block.dtype)]).reshape(-1, HISTORY, n)
    return matmul(weights, jnp.concatenate([spans[:-1], spans[1:]], axis=1)).reshape(-1, n)[:rows]


def remember(surprises: Surprises, latest: Float[Array, "rows n"]) -> Surprises:
    return jnp.concatenate([surprises, latest])[-HISTORY:]
