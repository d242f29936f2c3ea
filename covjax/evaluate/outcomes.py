"""How each row's forecast fared."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags, Vectors
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.scales import Scale
from covjax.core.trees import cast
from covjax.solvers.curvature import curvature_of
from covjax.tuning.objectives import squared_error

RANDOM_PORTFOLIOS = 20
PORTFOLIOS = ("minimum variance", "equal weight", *(f"random {k + 1}" for k in range(RANDOM_PORTFOLIOS)))


class Outcomes(NamedTuple):
    """Each measure is over the assets in `used`, and means nothing on a row with none."""

    used: Bool[Array, "T n"]
    log_likelihood: Float[Array, " T"]
    squared_error: Float[Array, " T"]  # ‖(y − μ)(y − μ)ᵀ − Σ‖², over all entries
    portfolio_return: Float[Array, " T"]  # of the minimum-variance portfolio
    converged: Bool[Array, " T"]
    distance: Float[Array, " T"]  # (y − μ)ᵀ Σ⁻¹ (y − μ)
    log_volume: Float[Array, " T"]
    volatility: Rows
    surprises: Float[Array, "T n+P"]  # errors over their volatility: of each asset, then of each of PORTFOLIOS
    dof: Float[Array, " T"] | None
    weights: Float[Array, "T K"] | None  # of a combination's experts


def measure(predictor: Predictor, state: Any, y: Rows, x: FeatureRows, among: Flags) -> tuple[Any, Outcomes]:
    """A kernel that measures each row on the assets that are observed, ready and `among` those asked for."""
    state, laws = cast(predictor.sweep(state, y, x), y.dtype)
    used = ~jnp.isnan(y) & laws.ready & among
    scores, least = laws.scores(y, among), _minimum_variance(laws.scale, used)
    volatility, surprises = jax.vmap(_surprises)(laws, jnp.where(used, y - laws.mean, 0), used, least)
    return state, Outcomes(
        used,
        scores.log_likelihood,
        squared_error(laws.replace(ready=used), y),
        (least * jnp.where(used, y, 0)).sum(-1),
        laws.converged,
        scores.distance,
        scores.log_volume,
        volatility,
        surprises,
        laws.dof,
        laws.weights,
    )


def _minimum_variance(scale: Scale, used: Flags) -> Vectors:
    weights = scale.solve(jnp.ones(used.shape), used)
    return linalg.divide(weights, weights.sum(-1, keepdims=True), used)


def _surprises(law: Forecast, errors: Vectors, used: Flags, least: Vectors) -> tuple[Vectors, Vectors]:
    # Long and short at random, since random long portfolios are all much like the equal-weighted one.
    drawn = np.random.default_rng(0).normal(size=(RANDOM_PORTFOLIOS, len(errors)))
    portfolios = jnp.where(used, jnp.vstack([least, jnp.ones_like(least), drawn.astype(errors.dtype)]), 0)
    curvature = curvature_of(law.scale)
    volatility, risks = jnp.sqrt(curvature.diagonal), jnp.sqrt((portfolios * curvature.times_each(portfolios)).sum(1))
    return volatility, jnp.append(
        jnp.where(used, errors / volatility, jnp.nan), linalg.matvec(portfolios, errors) / risks
    )
