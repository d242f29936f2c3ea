"""The adaptive covariance, put together with its usual values."""

from covjax.compose.chain import Chain, chain
from covjax.core.parameters import Between, Positive, Real
from covjax.core.predictor import Predictor
from covjax.predictors.adaptive.factor import MovingFactor
from covjax.predictors.adaptive.memories import Memories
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
