"""Choose a chain's stages, or the order of the assets, by the likelihood of validation rows."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from covjax.api import dates
from covjax.api.inputs import Inputs, prepare
from covjax.api.verbs import Where, fit_inputs
from covjax.compose.chain import chain, whiten_path
from covjax.compose.permute import permute
from covjax.core.parameters import row_count
from covjax.core.predictor import FeatureRows, Predictor, Rows, require_predictor, score_path
from covjax.core.trees import cast, take
from covjax.predictors.constant import second_moment

Order = tuple[int, ...]


class Search(NamedTuple):
    """What a search gives with `full_output`."""

    predictor: Any
    table: Any  # every candidate with its validation log-likelihood, best first


class _Trial(NamedTuple):
    cells: int  # that were scored; a candidate that skips some cannot win
    log_likelihood: float


def search_chain(
    stages: Iterable[Predictor],
    y: Any,
    x: Any = None,
    validation_start: Any = 0.7,
    *,
    max_stages: int = 3,
    beam: int = 8,
    full_output: bool = False,
    device: Where = None,
    allow_levels: bool = False,
) -> Any:
    """The `chain` of these stages, each used any number of times, that best forecasts the validation rows.

    Candidates are fitted before `validation_start`, and the winner on all rows. Chains grow a stage at a time,
    from the `beam` best of each length. Each stage compiles once, however many chains it is tried in.
    """
    menu = [require_predictor(stage, "search_chain") for stage in stages]
    if not menu:
        raise ValueError("search_chain needs stages to choose from, as in [regression(), sma(50)].")
    inputs, start = _split(y, x, validation_start, device, allow_levels)
    trials: dict[Order, _Trial] = {}
    frontier = {(): (inputs.y.values, np.zeros_like(inputs.y.values))}
    for _ in range(row_count(max_stages, "max_stages")):
        grown: dict[Any, Any] = {}
        for (sequence, (white, log_scale)), position in itertools.product(frontier.items(), range(len(menu))):
            after, own, scores = _on(inputs, white).run(_stage, menu[position], start)
            gained = np.where(np.isnan(after), 0, log_scale).sum(1)
            trials[(*sequence, position)] = _judge(scores, start, gained)
            grown[(*sequence, position)] = after, log_scale + own
        frontier = {key: grown[key] for key in sorted(grown, key=trials.__getitem__)[-row_count(beam, "beam") :]}
    candidates = {sequence: chain(*(menu[position] for position in sequence)) for sequence in trials}
    return _result(trials, candidates, {key: repr(model) for key, model in candidates.items()}, inputs, full_output)


def search_order(
    p: Predictor,
    y: Any,
    x: Any = None,
    validation_start: Any = 0.7,
    *,
    max_trials: int = 200,
    seed: int = 0,
    full_output: bool = False,
    device: Where = None,
    allow_levels: bool = False,
) -> Any:
    """`permute(p, order)` for the order of the assets that best forecasts the validation rows.

    Candidates are fitted before `validation_start`, and the winner on all rows. If there are more orders than
    `max_trials`, it starts from a few likely ones, and then moves one asset at a time, keeping each gain.
    """
    require_predictor(p, "search_order")
    inputs, start = _split(y, x, validation_start, device, allow_levels)
    n, budget, values = inputs.y.values.shape[1], row_count(max_trials, "max_trials"), inputs.y.values
    trials: dict[Order, _Trial] = {}

    def proposals() -> Iterator[Iterable[int]]:
        if math.factorial(n) <= budget:
            yield from itertools.permutations(range(n))
            return
        yield from _likely_orders(np.asarray(inputs.rows(slice(start)).run(_correlation, p)))
        rng = np.random.default_rng(seed)
        for _ in range(20 * budget):
            order = list(max(trials, key=trials.__getitem__))
            order.insert(int(rng.integers(n)), order.pop(int(rng.integers(n))))
            yield order

    for proposal in proposals():
        if len(trials) < budget and (order := tuple(map(int, proposal))) not in trials:
            trials[order] = _judge(_on(inputs, values[:, order]).run(_held_out, p, start), start, 0)
    names = {order: ", ".join(map(str, inputs.y.names(np.array(order)))) for order in trials}
    return _result(trials, {order: permute(p, order) for order in trials}, names, inputs, full_output)


def _split(y: Any, x: Any, validation_start: Any, device: Where, allow_levels: bool) -> tuple[Inputs, int]:
    inputs = prepare(y, x, device, allow_levels).on_host()
    start = dates.row_at(validation_start, inputs.y.dates, len(inputs.y.values), "validation_start")
    if start == 0:
        raise ValueError("The candidates need rows to be fitted on. Start the validation later.")
    return inputs, start


def _on(inputs: Inputs, values: Float[np.ndarray, "T n"]) -> Inputs:
    return replace(inputs, y=inputs.y._replace(values=values))


def _judge(scores: tuple[Any, Any], start: int, gained: Any) -> _Trial:
    log_likelihood, assets = (scores[0] + gained)[start:], scores[1][start:]
    mean = log_likelihood[assets > 0].mean() if assets.any() else np.nan
    return _Trial(int(assets.sum()), float(mean)) if np.isfinite(mean) else _Trial(0, -np.inf)


def _result(
    trials: dict[Order, _Trial], candidates: dict[Order, Any], names: dict[Order, str], inputs: Inputs, full: bool
) -> Any:
    # Rounded, so that a stage that adds nothing loses the tie to the shorter chain.
    ranked = sorted(trials, key=lambda key: (-trials[key].cells, -round(trials[key].log_likelihood, 9)))
    if not trials[ranked[0]].cells:
        raise ValueError("No candidate could score the validation rows. Give more rows before them.")
    best = fit_inputs(candidates[ranked[0]], inputs)
    table = pd.DataFrame([trials[key] for key in ranked], pd.Index([names[key] for key in ranked], name="candidate"))
    return Search(best, inputs.y.labels.summary(table[["log_likelihood", "cells"]])) if full else best


def _likely_orders(correlation: Float[np.ndarray, "n n"]) -> Iterator[Iterable[int]]:
    """The given order, assets by how much they share with the rest, and correlated assets side by side."""
    strength = np.abs(correlation)
    spectral = np.linalg.eigh(np.diag(strength.sum(1)) - strength)[1][:, 1]
    for order in (np.arange(len(strength)), strength.sum(1).argsort(), spectral.argsort()):
        yield from (order, order[::-1])


@eqx.filter_jit
def _correlation(_: Predictor, y: Rows, x: FeatureRows) -> Float[Array, "n n"]:
    return second_moment(y).correlation


@eqx.filter_jit
def _held_out(predictor: Predictor, y: Rows, x: FeatureRows, start: int) -> tuple[Array, Array]:
    scores = score_path(cast(predictor, y.dtype).fit(*take((y, x), slice(start))), y, x)
    return scores.log_likelihood, scores.assets


@eqx.filter_jit
def _stage(stage: Predictor, y: Rows, x: FeatureRows, start: int) -> tuple[Rows, Rows, tuple[Array, Array]]:
    """The whitened rows, the logarithms of the whitener's diagonal, and the stage's own scores."""
    residuals, scores = whiten_path(cast(stage, y.dtype).fit(*take((y, x), slice(start))), y, x)
    return residuals.white, jnp.log(residuals.diagonal), (scores.log_likelihood, scores.assets)
