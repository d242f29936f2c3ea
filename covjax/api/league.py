"""The verbs `compare` and `calibration`."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from covjax.api import dates, diagnostics
from covjax.api.calibration import Calibration
from covjax.api.checks import check_feature_timing
from covjax.api.inputs import Inputs, prepare, unwrapped
from covjax.api.labels import listing
from covjax.api.running import in_float64, to_numpy
from covjax.api.standings import League
from covjax.api.streaming import pad_rows, roomy
from covjax.api.verbs import Where
from covjax.api.walking import train
from covjax.core.predictor import Predictor, require_predictor
from covjax.core.tails import confidence
from covjax.core.trees import take
from covjax.evaluate.outcomes import Outcomes, measure
from covjax.evaluate.regret import hindsight

_MOST_REGRET_ASSETS = 400

Cells = Bool[np.ndarray, "T n"]
Progress = Callable[[str, int, int], None]


def compare(
    predictors: Mapping[str, Predictor] | Iterable[Predictor],
    y: Any,
    x: Any = None,
    test_start: Any = 0.5,
    *,
    tune: bool | Collection[str] = False,
    walk_forward: int | str | None = None,
    window: int | None = None,
    period: int | str = "Q",
    periods_per_year: float | None = None,
    full_output: bool = False,
    progress: Progress | None = None,
    device: Where = None,
    allow_levels: bool = False,
) -> Any:
    """The out-of-sample league table, best log-likelihood first.

    Each predictor is fitted on the rows before `test_start` and measured on the rest, on the
    rows and assets for which all are ready.

    Args:
        predictors: a dict of names and predictors, or just the predictors.
        test_start: a date, a row number, or a fraction of the rows.
        tune: True to tune every predictor on the training rows, or the names of those to tune.
        walk_forward: refit, or retune, through the test rows: every so many rows, or each "M", "Q" or "Y".
        window: with `walk_forward`, learn from this many latest rows; by default from all so far.
        period: of the regret: so many rows, or each "W", "M", "Q" or "Y".
        full_output: return a `League`, with each row's scores, regret by period, and calibration.
        periods_per_year: for annualising the risk. By default it is read off the dates, or is 252.
        progress: called before each stage with its description, the stages done and their total.

    Returns:
        A frame with a row for each predictor: `log_likelihood` (mean a row), `regret` (mean over
        periods; NaN if none has enough rows), `mse`, `risk` (the annualised standard deviation of
        the minimum-variance portfolio, in the units of y), the number of `rows` scored, `qlike`,
        the `mahalanobis` ratio, that portfolio's `bias` statistic, the Diebold-Mariano `p_value` against the best
        log-likelihood, and whether it is `in_best_set`, the 95% model confidence set.
    """
    inputs = prepare(y, x, device, allow_levels)
    league = run_league(predictors, inputs, test_start, tune, periods_per_year, progress, walk_forward, window, period)
    return league if full_output else inputs.y.labels.summary(league.table)


def calibration(
    p: Predictor, y: Any, x: Any = None, test_start: Any = 0.5, *, level: float = 0.99, **options: Any
) -> Calibration:
    """Whether the predictor's volatilities, and its value at risk at this level, were right out of sample.

    It is fitted on the rows before `test_start`. The other options are those of `compare`.
    """
    confidence(level)
    return compare([p], y, x, test_start, full_output=True, **options).calibration(level=level)


def run_league(
    predictors: Mapping[str, Predictor] | Iterable[Predictor],
    inputs: Inputs,
    test_start: Any,
    tune: bool | Collection[str],
    periods_per_year: float | None,
    progress: Progress | None,
    every: int | str | None = None,
    window: int | None = None,
    period: int | str = "Q",
) -> League:
    """`compare` on prepared inputs, with the fitted models."""
    inputs = inputs.on_host()
    models = _named(predictors, inputs)
    check_feature_timing(list(models.values()))
    to_tune = _chosen(tune, models)
    y, rows = inputs.y, len(inputs.y.values)
    start = dates.row_at(test_start, y.dates, rows, "test_start")
    yearly, firsts = dates.yearly_rows(periods_per_year, y.dates), dates.periods(period, y.dates, start, rows)
    report = progress or (lambda *_: None)

    asked = ~np.isnan(y.values) & (np.arange(rows) >= start)[:, None]
    outcomes, runs, stages = {}, {}, len(models) + 1
    for done, (name, predictor) in enumerate(models.items()):
        inputs.admit(predictor, "compare")
        report(
            f"{'Fitting and scoring' if name in to_tune or predictor.has_coefficients else 'Scoring'} {name}",
            done,
            stages,
        )
        refits = train(name, predictor, inputs, start, name in to_tune, every, window)
        models[name], runs[name] = refits.model(-1), partial(refits.stream, inputs, measure)
        outcomes[name] = runs[name](asked)

    report("Measuring all on the same rows", stages - 1, stages)
    common = np.logical_and.reduce([outcome.used for outcome in outcomes.values()])
    if not common.any():
        late = [name for name, outcome in outcomes.items() if not outcome.used.any()] or list(models)
        raise ValueError(
            f"None of the {rows - start} test rows can be scored: {listing(late)} had not warmed up. Give more rows."
        )
    if (unscored := asked.any(0) & ~common.any(0)).any():
        diagnostics.warn(
            f"No predictor is scored on {listing(y.names(unscored))}, since at least one is never ready for them. "
            "A fitted model needs training rows for each asset: start the test later, or use walk_forward."
        )
    scored, (cells, best) = common.any(1), _hindsight(inputs, common, firsts)

    def on(name: str, cells: Cells) -> Outcomes:
        same = ((outcomes[name].used == cells).all(1) | ~cells.any(1)).all()
        return outcomes[name] if same else runs[name](cells)

    records, shortfalls = {}, {}
    for name in models:
        outcome, shortfalls[name] = on(name, common), best - on(name, cells).log_likelihood
        diagnostics.require_finite(np.isfinite(outcome.log_likelihood) | ~scored, y)
        diagnostics.warn_if_unconverged(np.asarray(outcome.converged[scored]))
        records[name] = take(outcome, scored)
    opened = y.row_index[firsts[np.searchsorted(firsts, np.arange(start, rows), "right") - 1]]
    regret = pd.DataFrame(shortfalls)[start:].groupby(opened).mean()
    return League(models, records, regret, np.flatnonzero(scored), inputs, start, yearly)


def _hindsight(inputs: Inputs, used: Cells, firsts: Int[np.ndarray, " P"]) -> tuple[Cells, Float[np.ndarray, " T"]]:
    """The cells on which regret is measured, and each row's score under its own period's covariance."""
    y, cells, best = inputs.y.values, used.copy(), np.full(len(used), np.nan)
    if used.any(0).sum() > _MOST_REGRET_ASSETS:  # no period has the rows for a covariance of its own
        return cells, best
    spans = [slice(*ends) for ends in itertools.pairwise([*firsts, len(y)])]
    length = roomy(max(span.stop - span.start for span in spans) + 8, least=32)
    with in_float64(inputs.device):
        for span in spans:
            found = inputs.runner(hindsight, pad_rows(y[span], length), pad_rows(used[span], length, False))
            cells[span], best[span] = take(to_numpy(found), slice(span.stop - span.start))
    # Where there is no regret, the usual cells spare a second pass over the rows.
    return np.where(np.isnan(best)[:, None], used, cells), best


def _named(predictors: Any, inputs: Inputs) -> dict[str, Predictor]:
    if not isinstance(predictors, Mapping):
        listed = [predictors] if not isinstance(predictors, Iterable) else list(predictors)
        names = [" ".join(repr(predictor).split()) for predictor in listed]
        names = [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
        predictors = dict(zip(names, listed, strict=True))
    if not predictors:
        raise ValueError('compare needs at least one predictor, as in {"ewma": covjax.ewma(63)}.')
    return {name: require_predictor(unwrapped(predictor, inputs), "compare") for name, predictor in predictors.items()}


def _chosen(tune: bool | Collection[str], models: dict[str, Predictor]) -> list[str]:
    if isinstance(tune, bool):
        return list(models) if tune else []
    names = [tune] if isinstance(tune, str) else list(tune)
    if unknown := [name for name in names if name not in models]:
        raise ValueError(f"tune names {listing(unknown)}, but the predictors are {listing(list(models))}.")
    return names
