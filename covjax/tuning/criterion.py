"""The out-of-sample loss that tuning minimises."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core.predictor import FeatureRows, Predictor, Rows, score_path
from covjax.core.trees import take


def validation_loss(predictor: Predictor, y: Rows, x: FeatureRows) -> Float[Array, ""]:
    """Minus the mean log-likelihood of rows that the forecasts did not learn from.

    That is every row for a predictor without coefficients. One with coefficients is fitted on the
    first half of the rows and scored on the second.
    """
    if not predictor.has_coefficients:
        return score_path(predictor, y, x).loss
    half = len(y) // 2
    scores = score_path(predictor.fit(*take((y, x), slice(half))), y, x)
    return scores._replace(assets=jnp.where(jnp.arange(len(y)) >= half, scores.assets, 0)).loss
