"""The verb `compare`."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from covjax.api import dates, diagnostics
from covjax.api.checks import check_feature_timing
from covjax.api.inputs import Inputs, prepare
from covjax.api.labels import listing
from covjax.api.running import in_float64
from covjax.api.tuning import plan_job, run_job
from covjax.api.verbs import Where, fit_inputs
from covjax.api.walking import refit
from covjax.core.predictor import Predictor, require_predictor
from covjax.evaluate.outcomes import Outcomes, outcome_path
from covjax.evaluate.regret import complete_part, hindsight

_MOST_REGRET_ASSETS = 400

Cells = Bool[np.ndarray, "T n"]
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class League:
    table: pd.DataFrame  # best first
    models: dict[str, Predictor]  # as last fitted
    test_start: int
    periods_per_year: float


def compare(
    predictors: Mapping[str, Predictor] | Iterable[Predictor],
    y: Any,
    x: Any = None,
    test_start: Any = 0.5,
    *,
    tune: bool | Collection[str] = False,
    walk_forward: int | str | None = None,
    window: int | None = None,
    periods_per_year: float | None = None,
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
        periods_per_year: for annualising the risk. By default it is read off the dates, or is 252.
        progress: called before each stage with its description, the stages done and their total.

    Returns:
        A frame with a row for each predictor: `log_likelihood` (mean a row), `regret` (mean over
        quarters; NaN if none has enough rows), `mse`, `risk` (the annualised standard deviation of
        the minimum-variance portfolio, in the units of y) and the number of `rows` scored.
    """
    inputs = prepare(y, x, device, allow_levels)
    if window is not None and walk_forward is None:
        raise ValueError("window limits the rows of each refit, so it needs walk_forward, as in walk_forward='Y'.")
    league = run_league(predictors, inputs, test_start, tune, periods_per_year, progress, walk_forward, window)
    return inputs.y.labels.summary(league.table)


def run_league(
    predictors: Mapping[str, Predictor] | Iterable[Predictor],
    inputs: Inputs,
    test_start: Any,
    tune: bool | Collection[str],
    periods_per_year: float | None,
    progress: Progress | None,
    every: int | str | None = None,
    window: int | None = None,
) -> League:
    """`compare` on prepared inputs, with the fitted models."""
    inputs = inputs.on_host()
    models = _named(predictors)
    check_feature_timing(list(models.values()))
    to_tune = _chosen(tune, models)
    y, rows = inputs.y, len(inputs.y.values)
    start = dates.row_at(test_start, y.dates, rows, "test_start")
    yearly = dates.rows_a_year(y.dates) if periods_per_year is None else periods_per_year
    if not yearly > 0:
        raise ValueError(f"periods_per_year must be positive, but is {yearly}.")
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
        models[name], runs[name] = _train(name, predictor, inputs, start, name in to_tune, every, window)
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
    regret = _Regret.of(inputs, common)

    def measure(name: str) -> dict[str, Any]:
        def on(cells: Cells) -> Outcomes:
            first = outcomes[name]
            same = ((first.used == cells).all(1) | ~cells.any(1)).all()
            return first if same else runs[name](cells)

        outcome, scored = on(common), common.any(1)
        diagnostics.require_finite(np.isfinite(outcome.log_likelihood) | ~scored, y)
        diagnostics.warn_if_unconverged(np.asarray(outcome.converged[scored]))
        return {
            "log_likelihood": outcome.log_likelihood[scored].mean(),
            "regret": regret.mean(np.asarray(on(regret.cells).log_likelihood)),
            "mse": outcome.squared_error[scored].mean(),
            "risk": outcome.portfolio_return[scored].std() * yearly**0.5,
            "rows": int(scored.sum()),
        }

    table = pd.DataFrame([measure(name) for name in models], pd.Index(list(models), name="predictor"))
    return League(table.sort_values("log_likelihood", ascending=False, kind="stable"), models, start, yearly)


def _train(
    name: str, predictor: Predictor, inputs: Inputs, start: int, tune: bool, every: int | str | None, window: int | None
) -> tuple[Predictor, Callable[[Cells], Outcomes]]:
    """The latest model, and a function that measures the test rows on some cells."""
    if tune or predictor.has_coefficients:
        if start == 0:
            raise ValueError(f"{name!r} needs training rows, but the test starts at the first. Start it later.")
        job, training = plan_job(predictor, inputs) if tune else None, inputs.rows(slice(start))
        if every is not None:
            refits = refit(predictor, inputs, start, every, window, job)
            return refits.model(-1), partial(refits.measure, inputs, outcome_path)
        predictor = fit_inputs(predictor, training) if job is None else run_job(job, training).predictor
    return predictor, partial(inputs.run, outcome_path, predictor)


@dataclass(frozen=True)
class _Regret:
    cells: Cells
    quarter: Int[np.ndarray, " T"]
    best: Float[np.ndarray, " T"]

    @staticmethod
    def of(inputs: Inputs, used: Cells) -> "_Regret":
        y = inputs.y.values
        _, quarter = np.unique(dates.quarters(inputs.y.dates, len(y)), return_inverse=True)
        if used.any(0).sum() > _MOST_REGRET_ASSETS:  # no quarter has the rows for a covariance of its own
            return _Regret(used, quarter, np.full(len(y), np.nan))
        place = (quarter, np.arange(len(y)) - np.searchsorted(quarter, quarter))
        shape = (place[0].max() + 1, place[1].max() + 1, y.shape[1])
        blocks, flags = np.zeros(shape), np.zeros(shape, bool)
        blocks[place], flags[place] = y, used
        with in_float64(inputs.device):
            cells = complete_part(blocks, flags)
            return _Regret(np.asarray(cells)[place], quarter, np.asarray(hindsight(blocks, cells))[place])

    def mean(self, log_likelihood: Float[np.ndarray, " T"]) -> float:
        return float(pd.Series(self.best - log_likelihood).groupby(self.quarter).mean().mean())


def _named(predictors: Any) -> dict[str, Predictor]:
    if not isinstance(predictors, Mapping):
        listed = [predictors] if not isinstance(predictors, Iterable) else list(predictors)
        names = [" ".join(repr(predictor).split()) for predictor in listed]
        names = [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
        predictors = dict(zip(names, listed, strict=True))
    if not predictors:
        raise ValueError('compare needs at least one predictor, as in {"ewma": covjax.ewma(63)}.')
    return {name: require_predictor(predictor, "compare") for name, predictor in predictors.items()}


def _chosen(tune: bool | Collection[str], models: dict[str, Predictor]) -> list[str]:
    if isinstance(tune, bool):
        return list(models) if tune else []
    names = [tune] if isinstance(tune, str) else list(tune)
    if unknown := [name for name in names if name not in models]:
        raise ValueError(f"tune names {listing(unknown)}, but the predictors are {listing(list(models))}.")
    return names
