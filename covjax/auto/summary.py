"""The numbers of `auto`, in a risk manager's words."""

from typing import Any

import numpy as np
from jaxtyping import Array

from covjax.auto.betas import BetaError
from covjax.auto.moving_factor import MovingFactor
from covjax.auto.pooled import PooledVariances
from covjax.auto.response import FeatureResponse
from covjax.auto.reversion import Reversion
from covjax.core.trees import nodes
from covjax.features.departures import HALFLIVES
from covjax.predictors.factors.principal import PrincipalExposures
from covjax.predictors.mixture.memories import Memories
from covjax.predictors.mixture.trends import STEP, Headings, Trends
from covjax.predictors.mixture.variances import VarianceMixture


def describe(model: Any) -> str:
    variances = next(nodes(model, VarianceMixture))
    dense = next(nodes(model, MovingFactor), None)
    falls = f"count {_ratio(variances.asymmetry.value, variances.memories)} times a rise for an asset"
    if dense is not None:
        falls += f", and {_ratio(dense.asymmetry.value[0], dense.market)} for the market"
    lines = {
        "Volatility": _memories(variances.memories),
        "Falls": falls,
        **({"Trends": _trends(variances.trends)} if variances.trends else {}),
        "Outliers": f"softly clipped from {variances.clip.value:.1f} volatilities",
        "Pooling": f"{variances.pooling.value:.0%} of a change in volatility is shared among the assets",
        **(_factor_lines(model) if dense is None else _dense_lines(dense)),
        "Tails": f"Student-t with {model.dof.value:.1f} degrees of freedom",
    }
    for betas in nodes(model, BetaError):
        lines["Beta error"] = f"{betas.common.value:.1%} of the market's variance is left that no hedge removes"
    for horizon in nodes(model, Reversion):
        lines["Horizon"] = _reversion(horizon)
    for response in nodes(model, FeatureResponse):
        lines["Features"] = _responses(response, dense and dense.response)
    return "\n".join(f"{title + ':':<15}{text}" for title, text in lines.items())


def _dense_lines(factor: MovingFactor) -> dict[str, str]:
    specific, to_diagonal, _ = factor.shrinkage.value
    return {
        "Betas": _memories(factor.loadings),
        "Market risk": _memories(factor.market),
        "Other risk": _memories(factor.level),
        "Correlation": _memories(factor.residuals),
        "Shrinkage": f"{to_diagonal:.1%} of residual and {specific:.0%} of specific variance are added to the diagonal",
        "Specific risk": _memories(factor.specific),
        "Floor": f"{factor.anchor.floor.value:.1%} of each asset's long-run specific variance is always added",
        "Plain average": f"a weight of {factor.anchor.weight.value:.1%}, "
        f"with a half-life of {factor.anchor.halflife.value:.0f} rows",
        "Seasons": f"surprises of past quarters come back with a weight of {np.sum(factor.seasons.strength.value):.2f}",
    }


def _factor_lines(model: Any) -> dict[str, str]:
    exposures = next(nodes(model, PrincipalExposures))
    factors, specific = nodes(model, PooledVariances)
    return {
        "Factors": f"{exposures.rank} components, with a half-life of {exposures.halflife.value:.0f} rows",
        "Shrinkage": f"exposures are pulled to the average as if by {exposures.prior_rows.value:.0f} rows",
        "All factors": _memories(factors.level),
        "Each factor": _memories(factors.own),
        "All residuals": _memories(specific.level),
        "Specific risk": _memories(specific.own),
    }


def _reversion(horizon: Reversion) -> str:
    of_today, of_mix, of_gap = horizon.halflives.value
    weights = horizon.weights.value
    return (
        f"today's surge fades with a half-life of {of_today:.1f} rows; {1 - weights[0] / weights.sum():.0%} goes to "
        f"the long run with one of {of_mix:.0f}, and the volatilities with one of {of_gap:.0f}"
    )


def _responses(response: FeatureResponse, market: Any) -> str:
    assets = (response.common.value + response.own.value).mean(0)
    slopes = assets, 0 * assets if market is None else market.value
    every, extra = (np.expm1(STEP / 2 * np.reshape(part, (len(HALFLIVES), -1)).sum(0)) for part in slopes)
    effects = (f"{every[k]:+.1%} for feature {k + 1}, and the market's {extra[k]:+.1%} more" for k in range(len(every)))
    return "a rise of one standard deviation changes volatilities by " + "; ".join(effects)


def _trends(trends: Trends) -> str:
    count = len(trends.halflives.raw)
    # Each trend alone, down and then up, against none.
    sums = np.hstack([-2 * np.eye(count), 2 * np.eye(count), np.zeros((count, 1))])
    effects = np.asarray(trends.effect(Headings(sums, np.zeros(count))))  # type: ignore[arg-type]
    downs, ups = np.expm1((effects[:-1] - effects[-1]) / 2).reshape(2, -1)
    rows = zip(downs, ups, trends.halflives.value, strict=True)
    parts = (f"{down:+.0%} / {up:+.0%} at a half-life of {halflife:.0f} rows" for down, up, halflife in rows)
    return "a two-sigma fall / rise changes volatility by " + ", ".join(parts)


def _memories(memories: Memories) -> str:
    pairs = zip(memories.halflives.value, memories.weights.value, strict=True)
    return "half-lives of " + ", ".join(f"{h:.{int(h < 10)}f} rows ({weight:.0%})" for h, weight in pairs)


def _ratio(asymmetries: Array, memories: Memories) -> str:
    asymmetry = np.dot(asymmetries, memories.weights.value)
    return f"{(1 + asymmetry) / (1 - asymmetry):.1f}"
