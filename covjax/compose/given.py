"""Covariances computed elsewhere, as a predictor."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from covjax.core.forecast import Forecast
from covjax.core.parameters import Fixed
from covjax.core.predictor import FeatureRow, FeatureRows, Predictor, Row, Rows
from covjax.core.trees import is_traced


class Given(Predictor):
    """Reads its forecasts off an array. The state is the row number."""

    covariances: Fixed
    means: Fixed

    def __repr__(self) -> str:
        return f"given({self.covariances!r})"

    @property
    def rows(self) -> int:
        return len(self.covariances.value)

    def init(self, n: int) -> Int[Array, ""]:
        if (width := self.covariances.value.shape[-1]) != n:
            raise ValueError(f"The given covariances are {width} × {width}, but the data has {n} assets.")
        return jnp.zeros((), jnp.int32)

    def predict(self, state: Int[Array, " *batch"], x: FeatureRow = None) -> Forecast:
        row = jnp.minimum(state, self.rows - 1)
        covariance, mean = jnp.asarray(self.covariances.value)[row], jnp.asarray(self.means.value)[row]
        known = ~jnp.isnan(mean)
        return Forecast.dense(covariance, jnp.where(known, mean, 0), known & (state == row)[..., None])

    def update(self, state: Int[Array, ""], y: Row, x: FeatureRow = None) -> Int[Array, ""]:
        return state + 1

    def sweep(self, state: Int[Array, ""], y: Rows, x: FeatureRows = None) -> tuple[Int[Array, ""], Forecast]:
        return state + len(y), self.predict(state + jnp.arange(len(y)))


def given(covariances: Float[ArrayLike, "T n n"], means: Float[ArrayLike, "T n"] | None = None) -> Given:
    """Your own forecasts as a predictor: `covariances[t]` is the forecast of row t, made before that row.

    A NaN variance marks an asset as not ready. `predict` needs one more matrix than y has rows.
    """
    matrices = Fixed(covariances)
    shape = matrices.value.shape
    if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
        raise ValueError(
            f"Given covariances must have shape (rows, assets, assets), but have shape {shape}. "
            "For one matrix that never changes, use constant(covariance)."
        )
    centres = Fixed(np.zeros(shape[:2]) if means is None else means)
    if centres.value.shape != shape[:2]:
        raise ValueError(f"Given means must have shape {shape[:2]}, but have shape {centres.value.shape}.")
    if not is_traced(matrices):
        for row, matrix in enumerate(matrices.value):
            check_covariance(matrix, f"The given covariance for row {row}")
    return Given(matrices, centres)


def check_covariance(matrix: Any, subject: str) -> None:
    """Raise unless the matrix, less its assets with a NaN or zero variance, is a covariance."""
    variance = np.diagonal(matrix)
    known = ~np.isnan(variance) & (variance != 0)
    matrix, variance = matrix[np.ix_(known, known)], variance[known]
    if not np.isfinite(matrix).all():
        raise ValueError(f"{subject} has NaN or infinite entries. To leave an asset out, set its variance to NaN.")
    if (variance < 0).any():
        raise ValueError(f"{subject} has a negative variance, {variance.min():g}.")
    correlation = matrix / np.sqrt(np.outer(variance, variance))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError(f"{subject} is not symmetric. Pass the covariance itself, not a factor of it.")
    if len(variance) and (least := np.linalg.eigvalsh(correlation)[0]) < -8 * len(variance) * np.finfo(float).eps:
        raise ValueError(
            f"{subject} is not positive semidefinite: its correlations have an eigenvalue of {least:.2g}. "
            "Shrink it towards its diagonal first."
        )
