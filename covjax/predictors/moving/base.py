"""What the moving predictors share."""

import abc
import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covjax.compose.experts import QuickExpert
from covjax.core.decays import Buffered, Decay, Exponential
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags, Vectors
from covjax.core.parameters import Fixed, Parameter
from covjax.core.predictor import BlockPredictor, FeatureRow, FeatureRows, Predictor, Rows, State, Use
from covjax.core.scores import Residuals, Scores
from covjax.core.trees import cast, is_traced, nodes
from covjax.core.validity import spoiled
from covjax.core.warnings import DataWarning
from covjax.predictors.moving.correlations import Block, Marginals, MovingCorrelation
from covjax.predictors.moving.low_rank import whiten_by_updates


class MovingPredictor(QuickExpert, BlockPredictor):
    """Moving correlations, around means and variances that the subclass supplies.

    The state is a tuple whose last member is the state of the correlations.
    """

    correlation: MovingCorrelation

    _makes_no_gaps = True

    @abc.abstractmethod
    def absorb(self, state: State, y: Rows) -> tuple[State, Block, Marginals]:
        """The state after a block, and what was known before each of its rows."""

    def predict(self, state: State, x: FeatureRow = None) -> Forecast:
        return predict_by_sweep(self, state, state[-1].variances.lifetime)

    def sweep(self, state: State, y: Rows, x: FeatureRows = None) -> tuple[State, Forecast]:
        state, block, marginals = self.absorb(state, y)
        return state, self.correlation.forecasts(block, marginals)

    def _sweep_scores(self, state: State, y: Rows, x: FeatureRows = None) -> tuple[State, Scores]:
        state, block, marginals = self.absorb(state, y)
        return state, self.correlation.scores(block, marginals, y)

    @property
    def _drift_is_exact(self) -> bool:
        """Not if a buffer drops old rows, or if a loading makes simulated rows larger than their average."""
        loading = self.correlation.loading
        return not any(nodes(self, Buffered)) and not is_traced(loading) and not np.asarray(loading.raw).any()

    def _long_block_numbers(self, n: int) -> float:
        return 64 * n**2 if all(isinstance(decay, Exponential) for decay in nodes(self, Decay)) else math.inf

    def _check(self, use: Use) -> Iterator[Warning]:
        if use.verb in ("fit", "refit") or is_traced(self):
            return
        if (span := float(np.min(self.correlation.decay.span))) < use.assets <= use.rows:
            yield DataWarning(
                f"A correlation estimate remembers about {span:.0f} rows, fewer than the {use.assets} assets, "
                "so it is shrunk towards zero. Use a longer window or half-life."
            )

    def has_quick_residuals(self, n: int) -> bool:
        # With fewer assets the gain does not repay the time to compile a second path.
        return n >= 32 and isinstance(self.correlation.decay, Exponential)

    def quick_residuals(self, state: State, y: Rows) -> tuple[Flags, State, Residuals]:
        state, block, marginals = self.absorb(state, y)
        exact, problem, stretch = self.correlation.as_updates(block, marginals, y)
        white, diagonal = whiten_by_updates(*problem)
        return exact, state, Residuals(white, diagonal * stretch, jnp.ones(y.shape, bool))

    def _marginals(self, mean: Rows, variance: Rows, ready: Flags) -> Marginals:
        """A NaN among its own numbers shows in every variance. The averages would take it for a lack of rows."""
        numbers = [decay.weights(jnp.ones(1, variance.dtype)) for decay in nodes(self, Decay)]
        numbers += [parameter.raw for parameter in nodes(self, Parameter) if not isinstance(parameter, Fixed)]
        broken = jnp.stack([jnp.isnan(each).any() for each in numbers]).any()
        return Marginals(mean, spoiled(variance, broken), ready)

    def _loading_text(self) -> str:
        loading = repr(self.correlation.loading)
        return "" if loading == "0" else f", loading={loading}"


@eqx.filter_jit
def predict_by_sweep(predictor: Predictor, state: State, like: Vectors, x: FeatureRow = None) -> Forecast:
    """Sweep one unobserved row with the width and dtype of `like`. A forecast cannot depend on its own row."""
    missing = jnp.full((1, like.shape[-1]), jnp.nan, like.dtype)
    return cast(predictor, like.dtype).sweep(state, missing, None if x is None else x[None].astype(like.dtype))[1][0]
