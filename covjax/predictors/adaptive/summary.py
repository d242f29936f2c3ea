"""The numbers of `student_t(adaptive_covariance())`, in a risk manager's words."""

from typing import Any

import numpy as np

from covjax.core.trees import nodes
from covjax.features.departures import HALFLIVES
from covjax.predictors.adaptive.factor import MovingFactor
from covjax.predictors.adaptive.memories import Memories
from covjax.predictors.adaptive.response import STEP, FeatureResponse
from covjax.predictors.adaptive.variances import VarianceMixture


def describe(model: Any) -> str:
    variances, factor = next(nodes(model, VarianceMixture)), next(nodes(model, MovingFactor))
    asymmetry = np.dot(variances.asymmetry.value, variances.memories.weights.value)
    market_asymmetry = np.dot(factor.asymmetry.value[0], factor.market.weights.value)
    specific, to_diagonal = np.asarray(factor.shrinkage.value)
    lines = {
        "Volatility": _memories(variances.memories),
        "Falls": f"count {_ratio(asymmetry)} times a rise for an asset, and {_ratio(market_asymmetry)} for the market",
        "Outliers": f"softly clipped from {float(variances.clip.value):.1f} volatilities",
        "Pooling": f"{float(variances.pooling.value):.0%} of a change in volatility is shared among the assets",
        "Betas": _memories(factor.loadings),
        "Market risk": _memories(factor.market),
        "Other risk": _memories(factor.level),
        "Correlation": _memories(factor.residuals),
        "Shrinkage": f"{to_diagonal:.1%} of residual and {specific:.0%} of specific variance are added to the diagonal",
        "Specific risk": _memories(factor.specific),
        "Seasons": f"surprises of past quarters come back with a weight of {np.sum(factor.seasons.strength.value):.2f}",
        "Tails": f"Student-t with {float(model.dof.value):.1f} degrees of freedom",
    }
    for response in nodes(model, FeatureResponse):
        lines["Features"] = _responses(response, factor.response)
    return "\n".join(f"{title + ':':<15}{text}" for title, text in lines.items())


def _responses(response: FeatureResponse, market: Any) -> str:
    slopes = (response.common.value + response.own.value).mean(0), market.value
    every, extra = (np.expm1(STEP / 2 * np.reshape(part, (len(HALFLIVES), -1)).sum(0)) for part in slopes)
    effects = (f"{every[k]:+.1%} for feature {k + 1}, and the market's {extra[k]:+.1%} more" for k in range(len(every)))
    return "a rise of one standard deviation changes volatilities by " + "; ".join(effects)


def _memories(memories: Memories) -> str:
    pairs = zip(np.asarray(memories.halflives.value), np.asarray(memories.weights.value), strict=True)
    return "half-lives of " + ", ".join(f"{h:.{int(h < 10)}f} rows ({weight:.0%})" for h, weight in pairs)


def _ratio(asymmetry: float) -> str:
    return f"{(1 + asymmetry) / (1 - asymmetry):.1f}"
