"""The form that `auto` takes for a large universe."""

from covjax.compose.chain import Chain, chain
from covjax.core.parameters import Between, Positive
from covjax.predictors.adaptive.memories import Memories
from covjax.predictors.adaptive.pooled import PooledVariances
from covjax.predictors.adaptive.variances import variance_mixture
from covjax.predictors.factors.model import FactorModel
from covjax.predictors.factors.principal import PrincipalExposures


def adaptive_factors(rank: int) -> Chain:
    """Standardise by `variance_mixture`, and forecast by so many principal components, at O(n · rank²) a row.

    The factors' variances, and the specific ones, each follow a level that they share and a share of their own.
    """
    exposures = PrincipalExposures(
        Positive(500.0), Positive(40.0), Positive(3.0, above=1.0), Between(0.5), rank, 10, False
    )
    factors = PooledVariances(
        level=Memories.of((2, 15, 300), (0.3, 0.4, 0.3)),
        own=Memories.of((6, 40, 400), (0.25, 0.35, 0.4)),
        clip=Positive((5.0, 5.0), above=1.0),
        scale=Positive(1.0),
        asymmetry=Between((0.5, 0.2, 0.0), low=-1.0),
        prior=1.0,
    )
    specific = PooledVariances(
        level=Memories.of((0.7, 10, 400), (0.35, 0.35, 0.3)),
        own=Memories.of((1.5, 30, 400), (0.1, 0.3, 0.6)),
        clip=Positive((3.0, 5.0), above=1.0),
        scale=Positive(1.1),
        asymmetry=None,
        prior=0.7,
    )
    return chain(variance_mixture(), FactorModel(factors, specific, exposures))
