"""A mixture of experts' whiteners, weighted by how well each did lately."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.compose.experts import QuickExpert, join_groups, map_experts
from covjax.compose.given import given
from covjax.core import linalg
from covjax.core.branching import shortcut
from covjax.core.combinator import Combinator
from covjax.core.forecast import Forecast
from covjax.core.parameters import row_count
from covjax.core.predictor import BlockPredictor, FeatureRow, FeatureRows, Predictor, Rows, State, require_predictor
from covjax.core.scales import Whitener, all_or_none
from covjax.core.scores import Residuals, Scores
from covjax.core.sizes import bounded_count
from covjax.core.sweeps import is_sweeping
from covjax.core.trees import cast, take
from covjax.solvers.simplex import SimplexSolution, solve_simplex

Groups = tuple[Forecast, ...]  # the experts' forecasts, as `map_experts` returns them


class Record(NamedTuple):
    """What the choice of weights needs to know about some past rows."""

    diagonals: Float[Array, "rows K n"]  # of each expert's whitener; 1 for an asset not scored
    products: Float[Array, "rows K K"]  # inner products of the experts' whitened outcomes


class CombinationState(NamedTuple):
    experts: tuple[Any, ...]
    record: Record  # the last `window` rows


class Combination(Combinator, BlockPredictor):
    """See `combine`."""

    experts: tuple[Predictor, ...]
    window: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    _makes_no_gaps = True

    def __repr__(self) -> str:
        return f"combine({', '.join(map(repr, self.experts))}, window={self.window})"

    def _long_block_numbers(self, n: int) -> float:
        return sum(expert._long_block_numbers(n) for expert in self.experts)

    def init(self, n: int) -> CombinationState:
        size = len(self.experts)
        record = Record(jnp.ones((self.window, size, n)), jnp.zeros((self.window, size, size)))
        return CombinationState(map_experts(lambda expert: expert.init(n), self.experts), record)

    @eqx.filter_jit
    def predict(self, state: CombinationState, x: FeatureRow = None) -> Forecast:
        experts = cast(self.experts, state.record.products.dtype)
        groups = map_experts(lambda expert, each: expert.predict(each, x), experts, state.experts)
        return _mix(groups, take(self._solve(state.record), 0))

    def drift(self, state: CombinationState) -> CombinationState:
        return state._replace(experts=map_experts(lambda expert, each: expert.drift(each), self.experts, state.experts))

    def sweep(self, state: CombinationState, y: Rows, x: FeatureRows = None) -> tuple[CombinationState, Forecast]:
        state, groups, _, solution = self._weigh(state, y, x)
        return state, _mix(groups, solution)

    def _sweep_scores(self, state: CombinationState, y: Rows, x: FeatureRows = None) -> tuple[CombinationState, Scores]:
        def from_forecasts() -> tuple[CombinationState, Scores]:
            after, groups, residuals, solution = self._weigh(state, y, x)
            # Whitening is linear in the weights, but taking a marginal is not.
            mixed = shortcut(
                all_or_none(residuals.used[0]),
                lambda: _mix_residuals(residuals, solution),
                lambda: _mix(groups, solution).residuals(y),
            )
            return cast((after, Scores.of(mixed, None, _converged(groups, solution))), y.dtype)

        def whiten_quickly() -> Any:
            results = map_experts(lambda expert, each: expert.quick_residuals(each, y), self.experts, state.experts)
            return tuple(zip(*results, strict=True))

        def from_residuals() -> tuple[CombinationState, Scores]:
            _, experts, groups = whiten_quickly()
            residuals = join_groups(groups)
            record, solution = self._choose(state.record, residuals)
            scores = Scores.of(_mix_residuals(residuals, solution), None, solution.converged)
            return cast((CombinationState(experts, record), scores), y.dtype)

        are_quick = all(isinstance(e, QuickExpert) and e.has_quick_residuals(y.shape[1]) for e in self.experts)
        if is_sweeping(len(y)) or not are_quick:
            return from_forecasts()
        return shortcut(join_groups(whiten_quickly()[0]), from_residuals, from_forecasts)

    def _weigh(self, state: State, y: Rows, x: FeatureRows) -> tuple[State, Groups, Residuals, SimplexSolution]:
        """Run the experts over a block and choose each row's weights from the rows before it."""
        swept = map_experts(lambda expert, each: cast(expert.sweep(each, y, x), y.dtype), self.experts, state.experts)
        experts, groups = zip(*swept, strict=True)
        ready = _ready(groups)
        residuals = join_groups([group.residuals(y, among=ready) for group in groups])
        record, solution = self._choose(state.record, residuals)
        return CombinationState(experts, record), groups, residuals, solution

    def _choose(self, record: Record, residuals: Residuals) -> tuple[Record, SimplexSolution]:
        """The record after a block, and the weights of each of its rows."""
        latest = Record(residuals.diagonal.swapaxes(0, 1), linalg.gram(residuals.white.swapaxes(0, 1)))
        record = join_groups([record, latest])
        return take(record, slice(-self.window, None)), self._solve(take(record, slice(None, -1)))

    def _solve(self, record: Record) -> SimplexSolution:
        """The best weights for each run of `window` rows in the record."""
        runs = len(record.products) - self.window + 1
        windows = take(record, jnp.arange(runs)[:, None] + jnp.arange(self.window))
        linear = windows.diagonals.swapaxes(1, 2).reshape(runs, len(self.experts), -1)
        return jax.vmap(partial(solve_simplex, max_steps=self.max_steps))(linear, windows.products.sum(1))


def combine(*experts: Predictor | Float[ArrayLike, "T n n"], window: int = 10, max_steps: int = 100) -> Combination:
    """Mix the experts' whiteners, L = Σₖ wₖ Lₖ, with w on the simplex and chosen anew for each row.

    The weights maximise the Gaussian likelihood of the latest rows. An asset is ready once every expert is.
    From Johansson et al. (2023), "A Simple Method for Predicting Covariance Matrices of Financial Returns".

    Args:
        *experts: predictors. An array of covariances is an expert too (see `given`).
        window: how many of the latest rows choose the weights.
        max_steps: the most Newton steps for one row's weights.

    Returns:
        A predictor. Its forecasts hold the experts' `weights`.

    Example:
        >>> cj.predict(cj.combine(cj.ewma(21), cj.ewma(125)), returns).weights.shape
        (2,)
    """
    if not experts:
        raise ValueError("combine needs at least one expert, as in combine(ewma(21), ewma(125)).")
    return Combination(
        tuple(map(_as_expert, experts)), bounded_count(window, "window"), row_count(max_steps, "max_steps")
    )


def _as_expert(candidate: Any) -> Predictor:
    return given(candidate) if hasattr(candidate, "shape") else require_predictor(candidate, "combine")


def _ready(groups: Sequence[Forecast]) -> Bool[Array, "*batch n"]:
    return join_groups([group.ready for group in groups]).all(0)


def _converged(groups: Groups, solution: SimplexSolution) -> Bool[Array, " *batch"]:
    return solution.converged & join_groups([group.converged for group in groups]).all(0)


def _mix_residuals(residuals: Residuals, solution: SimplexSolution) -> Residuals:
    weights = solution.weights.T[..., None]
    return Residuals((weights * residuals.white).sum(0), (weights * residuals.diagonal).sum(0), residuals.used[0])


def _mix(groups: Groups, solution: SimplexSolution) -> Forecast:
    weights = jnp.moveaxis(solution.weights, -1, 0)[..., None]
    whiteners, means = join_groups([(group.whitener, group.mean) for group in groups])
    scale = Whitener((weights[..., None] * whiteners).sum(0))
    mean = scale.colour((weights * linalg.matvec(whiteners.mT, means)).sum(0))
    return Forecast(mean, scale, _ready(groups), _converged(groups, solution), weights=solution.weights)
