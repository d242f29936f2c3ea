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
from covjax.core.trees import cast
from covjax.predictors.adaptive.covariance import adaptive_covariance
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
        model, space = self.handed_over(True, self.horizon), choose(self)
        # An outer tuner holds this model, so no derivative is meant to pass through the search.
        model, y = jax.lax.stop_gradient((model, y))
        return space.place(self, descend(model, y, None, space, PLAN._replace(horizon=self.horizon)).point)

    def penalty(self) -> Float[Array, ""]:
        own = jax.tree.leaves(self.inner)
        usual = jax.tree.leaves(cast(_assemble(), own[0].dtype))
        return _PULL * jnp.sum(jnp.concatenate([jnp.ravel(a - b) for a, b in zip(own, usual, strict=True)]) ** 2)

    def handed_over(self, held: bool, horizon: int) -> Self:
        return dataclasses.replace(self, held=held, horizon=horizon)

    def outward(self, forecast: Forecast) -> Forecast:
        return forecast

    def outward_scores(self, scores: Scores) -> Scores:
        return scores


def auto(*, horizon: int = 1) -> Auto:
    """`student_t(adaptive_covariance())`, with values that suit daily returns until `fit` tunes them to yours.

    `fit` descends the loss `horizon` rows ahead, under a weak pull to those values. Print the result to
    read what it learned.
    """
    return Auto(_assemble(), row_count(horizon, "horizon"))


def _assemble() -> Predictor:
    return student_t(adaptive_covariance(), dof=10.0)
