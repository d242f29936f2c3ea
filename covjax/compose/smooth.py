"""Covariance forecasts that change less from row to row, so that a portfolio trades less."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.core.branching import shortcut
from covjax.core.combinator import Adjuster
from covjax.core.contexts import sweeping
from covjax.core.forecast import Forecast
from covjax.core.linalg.factorisation import precision_of
from covjax.core.parameters import Positive, Scalar, positive
from covjax.core.predictor import Predictor, State, parts, require_predictor
from covjax.core.scales import Covariance
from covjax.core.soundness import checked_covariance


class LastForecast(NamedTuple):
    """The last smoothed forecast."""

    covariance: Float[Array, "n n"]
    ready: Bool[Array, " n"]


class Smoothed(Adjuster):
    """See `smooth`."""

    halflife: Positive | None
    threshold: Positive | None

    def __repr__(self) -> str:
        return f"smooth({self.inner!r}, {f'threshold={self.threshold!r}' if self.threshold else repr(self.halflife)})"

    def init(self, n: int) -> tuple[State, LastForecast]:
        return self.inner.init(n), LastForecast(jnp.eye(n), jnp.zeros(n, bool))

    def drift(self, state: tuple[State, LastForecast]) -> tuple[State, LastForecast]:
        if any(part.reads_features for part in parts(self.inner)):  # its forecast needs features, which a drift lacks
            return super().drift(state)
        return self.inner.drift(state[0]), self.adjust(state[1], self.inner.predict(state[0]))[0]

    def adjust(self, last: LastForecast, forecast: Forecast) -> tuple[LastForecast, Forecast]:
        target = checked_covariance(self.inner, forecast)
        kept = last.ready & forecast.ready
        pairs = linalg.both(kept)
        gap = jnp.where(pairs, last.covariance - target, 0)
        if self.halflife is not None:
            retention = jnp.exp(-math.log(2) / self.halflife.value)
        elif self.threshold is not None:
            allowed = self.threshold.value**2 * jnp.where(pairs, target**2, 0).sum()
            far = ~((gap**2).sum() <= allowed)  # a NaN forecast is far, so that it shows
            retention = jnp.sqrt(jnp.where(far, allowed, 1) / jnp.where(far, (gap**2).sum(), 1))

        def through_regression() -> Float[Array, "n n"]:
            # An asset that was not ready joins by its regression on the others, to keep the matrix positive definite.
            precision = jnp.where(pairs, precision_of(linalg.restrict(target, kept))[0], 0)
            slopes = jnp.where(kept[:, None], jnp.eye(len(kept), dtype=gap.dtype), linalg.matmul(target, precision))
            return linalg.sandwich(slopes, gap)

        change = through_regression() if sweeping.value else shortcut(kept, lambda: gap, through_regression)
        blend = target + retention * change
        covariance = jnp.where(pairs & (retention == 1), last.covariance, blend).astype(last.covariance.dtype)
        return LastForecast(covariance, forecast.ready), forecast.replace(scale=Covariance.of(covariance))


def smooth(predictor: Predictor, halflife: Scalar | None = None, *, threshold: Scalar | None = None) -> Smoothed:
    """The predictor's covariance, smoothed in one of the two ways of Johansson et al. (2023). The result is dense.

    Args:
        predictor: the one to smooth.
        halflife: take an exponential average of the forecasts; by default with a half-life of 10 rows.
        threshold: or hold the last matrix until the forecast is further from it than this share of its own norm,
            and then move only so far as to be that near again. It is their penalty of λ = 2 · threshold · ‖Σ‖.

    Returns:
        A predictor whose covariance changes less from row to row, so that a portfolio trades less.

    Example:
        >>> cj.predict(cj.smooth(cj.ewma(21), halflife=5), returns).covariance.shape
        (4, 4)
    """
    if halflife is not None and threshold is not None:
        raise ValueError("smooth takes a halflife or a threshold, not both. Nest two of them to have both.")
    inner = require_predictor(predictor, "smooth")
    if threshold is not None:
        return Smoothed(inner, None, positive(threshold, "threshold"))
    return Smoothed(inner, positive(10.0 if halflife is None else halflife, "halflife"), None)
