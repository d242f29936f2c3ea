"""How each row's forecast fared."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags, Vectors
from covjax.core.origins import Ahead, Due
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.trees import cast
from covjax.solvers.curvature import curvature_of
from covjax.tuning.objectives import squared_error

RANDOM_PORTFOLIOS = 20
PORTFOLIOS = ("minimum variance", "equal weight", *(f"random {k + 1}" for k in range(RANDOM_PORTFOLIOS)))


class Outcomes(NamedTuple):
    """Each measure is over the assets in `used`, and means nothing on a row with none."""

    used: Bool[Array, "T n"]
    log_likelihood: Float[Array, " T"]  # with the forecast's own tails
    squared_error: Float[Array, " T"]  # ‖(y − μ)(y − μ)ᵀ − Σ‖², over all entries
    portfolio_return: Float[Array, " T"]  # of the minimum-variance portfolio
    converged: Bool[Array, " T"]
    distance: Float[Array, " T"]  # (y − μ)ᵀ Σ⁻¹ (y − μ)
    log_volume: Float[Array, " T"]
    volatility: Rows
    surprises: Float[Array, "T n+P"]  # errors over their volatility: of each asset, then of each of PORTFOLIOS
    dof: Float[Array, " T"] | None
    weights: Float[Array, "T K"] | None  # of a combination's experts

    @property
    def gaussian_log_likelihood(self) -> Float[Array, " T"]:
        """Of a Gaussian with the forecast's mean and covariance."""
        return -self.log_volume - (self.distance + self.used.sum(-1) * math.log(2 * math.pi)) / 2


def measure(predictor: Predictor, state: Any, y: Rows, x: FeatureRows, among: Flags) -> tuple[Any, Outcomes]:
    """A kernel that measures each row on the assets that are observed, ready and `among` those asked for."""
    state, forecasts = cast(predictor.sweep(state, y, x), y.dtype)
    return state, outcomes_of(forecasts, y, among)


def measure_sums(
    ahead: Ahead, state: Any, y: Rows, x: FeatureRows, due: Due, sums: Rows, among: Flags
) -> tuple[Any, tuple[Outcomes, Flags]]:
    """The same for the sums that start on the rows that are due."""
    return ahead.at_origins(outcomes_of, state, y, x, due, sums, among)


def outcomes_of(forecasts: Forecast, y: Rows, among: Flags) -> Outcomes:
    """The measures of forecasts that are already made."""
    used = ~jnp.isnan(y) & forecasts.ready & among
    scores = forecasts.scores(y, among)
    weights = forecasts.scale.solve(jnp.ones(used.shape), used)
    min_variance = linalg.divide(weights, weights.sum(-1, keepdims=True), used)
    volatility, surprises = jax.vmap(_surprises)(forecasts, jnp.where(used, y - forecasts.mean, 0), used, min_variance)
    return Outcomes(
        used,
        scores.log_likelihood,
        squared_error(forecasts.replace(ready=used), y),
        (min_variance * jnp.where(used, y, 0)).sum(-1),
        forecasts.converged,
        scores.distance,
        scores.log_volume,
        volatility,
        surprises,
        forecasts.dof,
        forecasts.weights,
    )


def _surprises(forecast: Forecast, errors: Vectors, used: Flags, min_variance: Vectors) -> tuple[Vectors, Vectors]:
    # Long and short at random, since random long portfolios are all much like the equal-weighted one.
    drawn = np.random.default_rng(0).normal(size=(RANDOM_PORTFOLIOS, len(errors)))
    portfolios = jnp.where(used, jnp.vstack([min_variance, jnp.ones_like(min_variance), drawn.astype(errors.dtype)]), 0)
    curvature = curvature_of(forecast.scale)
    volatility = jnp.sqrt(curvature.diagonal)
    risks = jnp.sqrt((portfolios * curvature.times_each(portfolios)).sum(1))
    of_assets = jnp.where(used, errors / volatility, jnp.nan)
    return volatility, jnp.append(of_assets, linalg.matvec(portfolios, errors) / risks)
