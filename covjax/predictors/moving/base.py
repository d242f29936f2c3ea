"""What the moving predictors share."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from covjax.core.forecast import Forecast
from covjax.core.predictor import BlockPredictor, FeatureRow, FeatureRows, Rows
from covjax.core.scores import Scores
from covjax.core.trees import cast
from covjax.predictors.moving.correlations import Block, Marginals, MovingCorrelation


class MovingPredictor(BlockPredictor):
    """Moving correlations, around means and variances that the subclass supplies.

    The state is a tuple whose last member is the state of the correlations.
    """

    correlation: MovingCorrelation

    @abc.abstractmethod
    def take_in(self, state: Any, y: Rows) -> tuple[Any, Block, Marginals]:
        """The state after a block, and what was known before each of its rows."""

    @eqx.filter_jit
    def predict(self, state: Any, x: FeatureRow = None) -> Forecast:
        # A forecast cannot depend on its own row, so a blank one will do.
        blank = jnp.full_like(state[-1].variances.lifetime[:1], jnp.nan)
        return cast(self, blank.dtype).sweep(state, blank)[1][0]

    def sweep(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Forecast]:
        state, block, marginals = self.take_in(state, y)
        return state, self.correlation.forecasts(block, marginals)

    def sweep_scores(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Scores]:
        state, block, marginals = self.take_in(state, y)
        return state, self.correlation.scores(block, marginals, y)

    def _loading_text(self) -> str:
        loading = repr(self.correlation.loading)
        return "" if loading == "0" else f", loading={loading}"
