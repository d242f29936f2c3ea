"""The moving correlations behind every moving predictor."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core import linalg
from covjax.core.branching import shortcut
from covjax.core.contexts import gapless, hurrying
from covjax.core.decays import Decay, Exponential, Terms
from covjax.core.discrete import Discrete
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags
from covjax.core.parameters import NonNegative, TracedNonNegative
from covjax.core.predictor import Rows
from covjax.core.scales import Covariance
from covjax.core.scores import Scores
from covjax.core.sweeps import is_sweeping
from covjax.core.trees import take
from covjax.predictors.moving.gaps import reconcile
from covjax.predictors.moving.low_rank import factor_start, score_by_updates
from covjax.predictors.moving.variances import Levels, VarianceState, drift_variances, init_variances, sweep_variances


class CorrelationState(NamedTuple):
    variances: VarianceState
    pairs: Float[Array, "..."]  # the decay's memory of `_pair_sums`


class Marginals(NamedTuple):
    """What the forecasts of a block say about each asset alone."""

    mean: Rows
    variance: Rows
    ready: Flags


class Block(NamedTuple):
    """A block of rows, and what was known before each."""

    pairs: Float[Array, "..."]  # before the first row
    terms: Terms
    levels: Levels


class MovingCorrelation(eqx.Module):
    """Σₛ wₛ yₛ yₛᵀ over past rows, scaled to a unit diagonal, and the forecasts built on it."""

    decay: Decay
    loading: NonNegative
    min_periods: int = eqx.field(static=True)
    mark: Discrete = eqx.field(default_factory=Discrete)  # tells a model from its gradient

    def init(self, n: int) -> CorrelationState:
        return CorrelationState(init_variances(self.decay, n), self.decay.init(_pair_sums, (2, n)))

    def absorb(self, state: CorrelationState, y: Rows) -> tuple[CorrelationState, Block]:
        variances, levels = sweep_variances(self.decay, state.variances, y)
        seen = ~jnp.isnan(y)
        terms = jnp.stack([jnp.where(seen, y, 0), seen], axis=1, dtype=y.dtype)
        after = CorrelationState(variances, self.decay.absorb(state.pairs, _pair_sums, terms))
        return after, Block(state.pairs, terms, take(levels, slice(None, -1)))

    def drift(self, state: CorrelationState) -> CorrelationState:
        return CorrelationState(drift_variances(self.decay, state.variances), self.decay.drift(state.pairs))

    def forecasts(self, block: Block, marginals: Marginals, *, raw: bool = False) -> Forecast:
        """Forecasts with these marginals and the block's correlations, shrunk if rows are few unless `raw`."""
        levels = block.levels
        ready = self._ready(levels, marginals)
        # An asset that is warming up is uncorrelated, so that it cannot disturb the ready ones.
        used = (levels.trust > 0) & (ready | ~ready.any(1, keepdims=True))

        def without_gaps() -> Covariance:
            products = self.decay.history(self.decay.first(block.pairs), _products, block.terms)
            return assemble(products, levels.squares, used.sum(1, keepdims=True))

        def with_gaps() -> Covariance:
            products, squares = jnp.unstack(self.decay.history(block.pairs, _pair_sums, block.terms), axis=1)
            count = levels.observations
            peers = (used[:, None, :] & (count[:, None, :] <= count[:, :, None])).sum(2)
            return assemble(reconcile(products, squares, levels.missed, used), jnp.ones_like(count), peers)

        def assemble(matrices: Float[Array, "B n n"], diagonals: Rows, peers: Array) -> Covariance:
            # Shrinking correlations and loading variances both come to raising the diagonal.
            share = _correlated_share(levels, self.decay.span, 0 if raw else peers)
            diagonals = jnp.where(used, diagonals / jnp.where(used, share, 1), 1)
            loaded = linalg.with_diagonal(
                jnp.where(linalg.both(used), matrices, 0), diagonals * (1 + self.loading.value)
            )
            return Covariance(loaded, jnp.sqrt(marginals.variance / diagonals))

        scale = without_gaps() if gapless.value else shortcut(_no_gaps(levels), without_gaps, with_gaps)
        return Forecast.of(scale, marginals.variance, marginals.mean, ready)

    def scores(self, block: Block, marginals: Marginals, y: Rows) -> Scores:
        """The scores of `forecasts`, with one factorisation for the whole block where that is exact."""

        def row_by_row() -> Scores:
            return self.forecasts(block, marginals).scores(y)

        if not isinstance(self.decay, Exponential) or is_sweeping(len(y)) or hurrying.value:
            return row_by_row()
        exact, problem, stretch = self.as_updates(block, marginals, y)

        def by_updates() -> Scores:
            distance, log_volume = score_by_updates(*problem)
            assets = jnp.full(len(y), y.shape[1], y.dtype)
            return Scores(distance, log_volume - jnp.log(stretch).sum(1), assets, None, jnp.ones(len(y), bool))

        return shortcut(exact, by_updates, row_by_row)

    def as_updates(self, block: Block, marginals: Marginals, y: Rows) -> tuple[Flags, Any, Rows]:
        """Where `low_rank` is exact for this block, its arguments, and the factors that y was stretched by."""
        assert isinstance(self.decay, Exponential)
        levels = block.levels
        start, well_posed = factor_start(block.pairs[0], levels.squares, self.decay.rate)
        exact = self._ready(levels, marginals) & (_correlated_share(levels, self.decay.span, y.shape[1]) == 1)
        exact &= _no_gaps(levels) & ~jnp.isnan(y) & (self.loading.value == 0) & well_posed
        exact &= not isinstance(self.loading, TracedNonNegative)  # whose derivative counts even at zero
        stretch = jnp.sqrt(jnp.where(exact, levels.squares, 1) / marginals.variance)
        outcomes = jnp.where(exact, y - marginals.mean, 0) * stretch
        return exact, (start, block.terms[:, 0], outcomes, self.decay.rate), stretch

    def _ready(self, levels: Levels, marginals: Marginals) -> Flags:
        return (marginals.ready & (levels.observations >= self.min_periods)) | jnp.isnan(marginals.variance)


def _correlated_share(levels: Levels, span: Float[Array, ""], peers: Array | int) -> Rows:
    """The share of each variance that stays correlated: 1, unless rows are few for the `peers` with no more rows."""
    rows = jnp.minimum(levels.observations, span)
    needed = 1.25 * jnp.asarray(peers, rows.dtype) + 0.75  # with fewer rows, the matrix is nearly singular
    return jnp.where(rows >= needed, 1, rows / needed) * levels.trust


def _no_gaps(levels: Levels) -> Flags:
    return levels.missed <= jnp.finfo(levels.missed.dtype).eps


def _products(terms: Terms, weights: Float[Array, " B"]) -> Float[Array, "n n"]:
    return linalg.matmul(terms[:, 0].T * weights, terms[:, 0])


def _pair_sums(terms: Terms, weights: Float[Array, " B"]) -> Float[Array, "2 n n"]:
    """Entry (i, j) sums yᵢ yⱼ, and yᵢ², over the rows that have both assets."""
    values, seen = jnp.unstack(terms, axis=1)
    return jnp.stack([_products(terms, weights), linalg.matmul(values.T**2 * weights, seen)])
