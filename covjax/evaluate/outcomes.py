"""How each row's forecast fared."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.core.blocks import scan_blocks
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags, Vectors
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.scales import Scale
from covjax.core.trees import cast
from covjax.tuning.objectives import squared_error


class Outcomes(NamedTuple):
    """Each measure is over the assets in `used`, and means nothing on a row with none."""

    used: Bool[Array, "T n"]
    log_likelihood: Float[Array, " T"]
    squared_error: Float[Array, " T"]  # ‖(y − μ)(y − μ)ᵀ − Σ‖², over all entries
    portfolio_return: Float[Array, " T"]  # of the minimum-variance portfolio
    converged: Bool[Array, " T"]


@eqx.filter_jit
def outcome_path(predictor: Predictor, y: Rows, x: FeatureRows, among: Bool[Array, "T n"]) -> Outcomes:
    """Measure every row, on the assets that are observed, ready and `among` those asked for."""
    predictor = cast(predictor, y.dtype)

    def kernel(state: Any, y: Rows, x: FeatureRows, among: Flags) -> tuple[Any, Outcomes]:
        state, forecasts = predictor.sweep(state, y, x)
        return state, _measure(forecasts, y, among)

    return scan_blocks(kernel, predictor.init(y.shape[1]), y, x, among)


def minimum_variance(scale: Scale, used: Flags) -> Vectors:
    """The weights of least variance that sum to 1, with no other limit, on the used assets."""
    weights = scale.solve(jnp.ones_like(scale.volatility), used)
    return linalg.divide(weights, weights.sum(-1, keepdims=True), used)


def _measure(forecasts: Forecast, y: Rows, among: Flags) -> Outcomes:
    used = ~jnp.isnan(y) & forecasts.ready & among
    return Outcomes(
        used,
        forecasts.scores(y, among).log_likelihood,
        squared_error(forecasts.replace(ready=used), y),
        (minimum_variance(forecasts.scale, used) * jnp.where(used, y, 0)).sum(-1),
        forecasts.converged,
    )
