"""The default predictor."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.compose.student_t import student_t
from covjax.core.forecast import Forecast
from covjax.core.parameters import row_count
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.scores import Scores
from covjax.core.trees import cast, nodes
from covjax.features.departures import departures
from covjax.predictors.adaptive.covariance import adaptive_covariance, ignoring_features, reading_features
from covjax.predictors.adaptive.factor import MovingFactor
from covjax.predictors.adaptive.response import FeatureResponse
from covjax.predictors.adaptive.summary import describe
from covjax.tuning.descent import Plan, SelfTuning, descend
from covjax.tuning.space import choose

PLAN = Plan("balanced", max_steps=30, tolerance=1e-2)
_PULL = 4.0  # in log-likelihood, for moving one stored number by 1


class Auto(SelfTuning):
    """See `auto`."""

    horizon: int = eqx.field(static=True)
    held: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return "auto()" if self.horizon == 1 else f"auto(horizon={self.horizon})"

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """What the model has learned, in words."""
        return describe(self.inner)

    @property
    def has_coefficients(self) -> bool:
        return not self.held

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        if self.held:
            return self
        sized = self.sized(y.shape[1], 0 if x is None else x.shape[1])
        # An outer tuner holds this model, so no derivative is meant to pass through the search.
        model, y, x = jax.lax.stop_gradient((sized.handed_over(True, self.horizon), y, x))
        space = choose(sized)
        return space.place(sized, descend(model, y, x, space, PLAN._replace(horizon=self.horizon)).point)

    def sized(self, assets: int, columns: int) -> Self:
        response = next(nodes(self, FeatureResponse), None)
        if response is not None and response.own.raw.shape == (assets, departures().width(assets, columns)):
            return self
        plain = ignoring_features(self.inner)
        covariance = reading_features(plain, assets, columns) if columns else plain
        return eqx.tree_at(lambda model: model.inner.inner, self, covariance)

    def penalty(self) -> Float[Array, ""]:
        own = jax.tree.leaves(self.sized(0, 0).inner)
        usual = jax.tree.leaves(cast(_assemble(), own[0].dtype))
        moves, doubt = [jnp.ravel(a - b) for a, b in zip(own, usual, strict=True)], jnp.zeros((), own[0].dtype)
        for response in nodes(self, FeatureResponse):
            moves += [response.common.raw, *jax.tree.leaves(next(nodes(self, MovingFactor)).response)]
            doubt += response.doubt()
        return _PULL * jnp.sum(jnp.concatenate(moves) ** 2) + doubt

    def handed_over(self, held: bool, horizon: int) -> Self:
        return dataclasses.replace(self, held=held, horizon=horizon)

    def outward(self, forecast: Forecast) -> Forecast:
        return forecast

    def outward_scores(self, scores: Scores) -> Scores:
        return scores


def auto(*, horizon: int = 1) -> Auto:
    """`student_t(adaptive_covariance())`, with values that suit daily returns until `fit` tunes them to yours.

    `fit` descends the loss `horizon` rows ahead, under a weak pull to those values. Given features, it also
    learns how variances respond to their `departures`. Print the result to read what it learned.
    """
    return Auto(_assemble(), row_count(horizon, "horizon"))


def _assemble() -> Predictor:
    return student_t(adaptive_covariance(), dof=10.0)
