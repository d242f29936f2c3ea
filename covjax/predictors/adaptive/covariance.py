"""The adaptive covariance, put together with its usual values."""

import dataclasses

import numpy as np

from covjax.compose.chain import Chain, chain
from covjax.compose.with_features import WithFeatures
from covjax.core.parameters import Between, Positive, Real
from covjax.core.predictor import Predictor
from covjax.core.trees import nodes
from covjax.features.departures import departures
from covjax.predictors.adaptive.factor import MovingFactor
from covjax.predictors.adaptive.memories import Memories
from covjax.predictors.adaptive.response import FeatureResponse
from covjax.predictors.adaptive.seasons import Seasons
from covjax.predictors.adaptive.variances import variance_mixture


def adaptive_covariance(variances: Predictor | None = None) -> Chain:
    """Standardise by `variances` (by default `variance_mixture()`), then forecast with one moving factor.

    The factor's variance, the level of the rest and each asset's specific risk follow the model's
    own recent errors. Its many numbers are meant for `tune`. They start near the middle of those
    tuned on the first halves of six files of daily returns: factors, ETFs, stocks, industries and currencies.
    """
    factor = MovingFactor(
        loadings=Memories.of((30, 330), (0.55, 0.45)),
        market=Memories.of((6, 30, 400), (0.39, 0.38, 0.23)),
        level=Memories.of((0.7, 10, 400), (0.32, 0.37, 0.31)),
        residuals=Memories.of((7, 85, 400), (0.1, 0.42, 0.48)),
        specific=Memories.of((0.7, 15, 80), (0.42, 0.45, 0.13)),
        seasons=Seasons(
            strength=Positive((0.035, 0.02, 0.02, 0.035, 0.007, 0.006, 0.006, 0.015)),
            width=Positive((0.8, 1.1)),
            shift=Real(0.0),
        ),
        tilt=Between(((-0.08, 0.05), (0.15, 0.0), (0.25, 0.4)), low=-0.3, high=0.7),
        asymmetry=Between(((0.65, 0.3, -0.1), (-0.05, 0.05, -0.05)), low=-1.0),
        scale=Positive((1.1, 1.2)),
        spillover=Real((0.4, -0.03)),
        shrinkage=Positive((0.25, 0.003)),
        damping=Between((0.53, 0.82)),
        clip=Positive((4.7, 1.7, 4.5, 5.3), above=1.0),
    )
    return chain(variance_mixture() if variances is None else variances, factor)


def reading_features(adaptive: Predictor, assets: int, columns: int) -> WithFeatures:
    """An `adaptive_covariance` that reads so many features, and does not yet respond to them."""
    width = departures().width(assets, columns)
    stages = _responding(adaptive, Real(np.zeros(width)))
    return WithFeatures(chain(FeatureResponse.none(assets, width), *stages), (departures(),), columns)


def ignoring_features(model: Predictor) -> Chain:
    """The `adaptive_covariance` inside a model, less any response to features."""
    return chain(*_responding(model, None))


def _responding(model: Predictor, response: Real | None) -> tuple[Predictor, Predictor]:
    variances, common = next(nodes(model, Chain)).stages[-2:]
    return variances, dataclasses.replace(common, response=response) if isinstance(common, MovingFactor) else common
