"""The verbs `compare` and `calibration`."""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from covjax.api.admission import Forecaster, admit
from covjax.api.calibration import Calibration
from covjax.api.entries import Entry, Features, Timing, enter
from covjax.api.league import TAILS, League, scores_of
from covjax.api.league_rows import row_outcomes
from covjax.api.origins import flags_of, on_all_rows
from covjax.api.side_by_side import started
from covjax.api.track_record import track_record
from covjax.api.walk_forward import Refits, train
from covjax.core.parameters import flag, one_of
from covjax.core.predictor import Predictor
from covjax.core.soundness import soundness
from covjax.core.spans import span_sums
from covjax.core.tails import confidence
from covjax.core.trees import is_foreign, nodes, take
from covjax.data import dates, diagnostics
from covjax.data.dataset import Dataset, prepare
from covjax.data.dated import dated_books, is_dated
from covjax.data.dates import Moment
from covjax.data.horizons import checked_horizon
from covjax.data.labelled import LabelledForecast
from covjax.data.labels import listing
from covjax.data.staleness import STALE_ROWS, silent_rows
from covjax.data.sums import check_gaps_in_sums, require_spans
from covjax.data.tables import Data, Frame, Table, Vector, as_table
from covjax.engine.devices import SMALL_WORK, Where, work_of
from covjax.engine.haste import hurried_rows
from covjax.engine.padding import pad_rows, padded_length
from covjax.evaluate.outcomes import Outcomes, measure_sums
from covjax.evaluate.overlap import overlap_of, stride_of
from covjax.evaluate.regret import hindsight
from covjax.evaluate.significance import FEWEST_ROWS

_MOST_REGRET_ASSETS = 400
_FEWEST_SPANS = 2  # with one, a risk has no meaning

Cells = Bool[np.ndarray, "T n"]
Stages = Callable[[str, int, int], None] | None


def compare(
    predictors: Mapping[str, Forecaster] | Iterable[Forecaster],
    y: Data,
    x: Features = None,
    test_start: Moment = 0.5,
    *,
    horizon: int = 1,
    tune: bool | Collection[str] = False,
    walk_forward: int | str | None = None,
    window: int | None = None,
    tails: str = "gaussian",
    period: int | str = "Q",
    periods_per_year: float | None = None,
    full_output: bool = False,
    progress: Stages = None,
    on_score: Callable[[str, float], None] | None = None,
    lagged: Timing = None,
    device: Where = None,
    precision: str | None = None,
    allow_levels: bool = False,
    bad_values: str = "refuse",
) -> Frame | League:
    """The out-of-sample league table, best log-likelihood first.

    Each predictor is fitted on the rows before `test_start` and measured on the rest, on the
    rows and assets for which all are ready. A column that is a copy, a multiple or a sum of others is left out.
    All are scored as Gaussians, so that the ranking is of their means and covariances. One that was tuned on test rows
    is tuned again on the rows before them, or is refused.

    With a `horizon`, the outcomes are sums of so many test rows, which start every third of a horizon, and the tests
    allow for their overlap. An asset with a gap in a span is left out of it.

    Args:
        predictors: a dict of names and predictors, or just the predictors.
        y: the outcomes, such as returns: a row for each date, oldest first, with NaN for what was not observed.
        x: the features. Row t must be known before row t of y. One table goes to all but those that were fitted
            without features; a dict gives each predictor that it names its own, and the rest none.
        test_start: a date, a row number, or a fraction of the rows.
        horizon: rank forecasts of the sum of this many rows. What is tuned, or tunes itself, is aimed at it.
        tune: True to tune every predictor on the training rows, or the names of those to tune.
        walk_forward: refit, or retune, through the test rows: every so many rows, or each "M", "Q" or "Y".
        window: with `walk_forward`, learn from this many latest rows; by default from all so far.
        tails: "own" to rank, test and measure regret with each predictor's own tails, and not as a "gaussian".
        period: of the regret: so many rows, or each "W", "M", "Q" or "Y".
        periods_per_year: for annualising the risk. By default it is read off the dates, or is 252.
        full_output: return a `League`, with each row's scores, regret by period, and calibration.
        progress: called before each stage with its description, the stages done and their total. For a horizon it
            is also called as forecasts are made; without it, long work for one reports on standard error.
        on_score: called with each name and its mean log-likelihood as soon as that is known. It is provisional, since
            the table has only the rows and assets for which all are ready.
        lagged: True if a row of x is known only after y's of that date, and so serves the next; False if before it.
            Or a dict of those, by name.
        device: "cpu", "gpu", "gpu:1" or a jax.Device; or "all", a list or a jax Mesh to split the work.
        precision: "float64" or "float32"; by default the first, or that of JAX input.
        allow_levels: accept outcomes that look like prices.
        bad_values: "refuse" values that are all but surely errors, "keep" them, or "drop" them as not observed.

    Returns:
        A frame with a row for each predictor: `log_likelihood` (mean a row), `regret` (mean over
        periods; NaN if none has enough rows), `mse`, `risk` (the annualised standard deviation of
        the minimum-variance portfolio, in the units of y), the number of `rows` scored, `qlike`,
        the `mahalanobis` ratio, that portfolio's `bias` statistic, the `own_log_likelihood` with the predictor's own
        tails, the Diebold-Mariano `p_value` against the best log-likelihood, and whether it is `in_best_set`, the 95%
        model confidence set. Under 20 rows, or 20 spans that do not overlap, there is no p-value, and all are in that
        set. For a horizon, `rows` counts the spans.

    Example:
        >>> table = cj.compare({"fast": cj.ewma(5), "slow": cj.ewma(63)}, returns)
        >>> list(table.index)
        ['slow', 'fast']
    """
    full_output = flag(full_output, "full_output")
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of a description and two counts, but is {progress!r}.")
    one_of(tails, "tails", TAILS)
    horizon = checked_horizon(horizon)

    def prepared(features: Data | None, timing: bool | None, *models: Forecaster) -> Dataset:
        return prepare(
            y, features, device, allow_levels, bad_values, *models, lagged=timing, precision=precision
        ).on_host()

    entries = enter(predictors, x, lagged, tune, prepared)
    if progress is not None:  # it alone is told, here and in the league's later fits
        entries = {name: entry._replace(data=entry.data.showing(False)) for name, entry in entries.items()}
    data = next(iter(entries.values())).scored_data  # the outcomes are the same for all
    rows = len(data.y.values)
    start = data.y.row_at(test_start, "test_start")
    yearly = dates.rows_a_year(data.y.dates, periods_per_year)
    firsts = dates.periods(period, data.y.dates, start, rows)
    report = progress or (lambda *_: None)

    judged = data.y if horizon == 1 else _test_sums(data.y, start, horizon)
    asked = ~np.isnan(judged.values) & (np.arange(rows) >= start)[:, None] & (silent_rows(data.y)[:-1] < STALE_ROWS)
    stages = len(entries) + 1
    trained = {}
    outcomes = {}

    def test(done: int, name: str) -> tuple[Refits, Outcomes]:
        entry = entries[name]
        own = _reporting(entry.scored_data, progress, f"Scoring {name}", done, stages)
        models = train(name, entry.predictor, own, start, entry.tune, walk_forward, window, horizon)
        return models, _measured(models, own, judged, horizon, asked)

    for entry in entries.values():
        admit(entry.predictor, entry.scored_data, "compare")
    shared = _side_by_side(entries, data) if horizon == 1 else []
    # A script goes on to fit the winner on all rows. For the likeliest, that can run as soon as its test has compiled.
    favourites = [name for name in shared[:1] if entries[name].tunes_itself and full_output and hurried_rows.get()]
    jobs: dict[Hashable, Any] = {name: partial(test, done, name) for done, name in enumerate(entries)}
    refits = {(name, "all"): partial(_in_advance, entries[name], window) for name in favourites}
    # The regret has to wait for all the tests, but its program need not.
    rehearsals = {(name, "regret"): partial(_hindsight, data, asked, firsts, 1) for name in favourites}
    with started(jobs | refits | rehearsals, [*shared, *rehearsals], twins=refits) as results:
        for done, (name, entry) in enumerate(entries.items()):
            report(f"{'Fitting and scoring' if entry.learns else 'Scoring'} {name}", done, stages)
            trained[name], outcomes[name] = results[name]()
            if on_score is not None and (rows_scored := outcomes[name].used.any(1)).any():
                on_score(name, float(scores_of(outcomes[name], tails)[rows_scored].mean()))
        report("Measuring all on the same rows", stages - 1, stages)
        measured = _on_common_cells(entries, trained, outcomes, judged, horizon, asked, firsts, tails)
        fitted, forecasts = {}, {}
        for name in favourites:
            fitted[name], forecasts[name] = results[name, "all"]()

    league = League(entries, trained, *measured, data, start, yearly, tails, window, horizon, fitted, forecasts)
    return league if full_output else data.labels.summary(league.table)


def calibration(
    p: Forecaster,
    y: Data,
    x: Data | None = None,
    test_start: Moment = 0.5,
    *,
    horizon: int = 1,
    level: float = 0.99,
    weights: Vector | None = None,
    **options: object,
) -> Calibration:
    """Whether the predictor's volatilities and value at risk were right out of sample.

    Args:
        p: a predictor, or a live model for its predictor.
        y: the outcomes, such as returns: a row for each date, oldest first, with NaN for what was not observed.
        x: the features. Row t must be known before row t of y.
        test_start: a date, a row number, or a fraction of the rows. The predictor is fitted on the rows before it,
            and is tuned again on them if it was tuned on later ones.
        horizon: judge forecasts of the sum of this many rows, as `compare` does. The test rows must hold 20 such spans.
        level: the confidence of the value at risk.
        weights: your own book, for a `record` of its value at risk: weights or money, for some or all of the assets.
            Or a frame of them by date, each of which holds from its own row on, or if `lagged` from the next.
        **options: those of `compare`, such as `tune`, `walk_forward`, `lagged` and `device`.

    Returns:
        A `Calibration`: bias statistics and tests of the value at risk, for each asset and for some portfolios.

    Example:
        >>> round(cj.calibration(cj.ewma(63), returns).mahalanobis_ratio, 2)
        1.05
    """
    confidence(level)
    if (horizon := checked_horizon(horizon)) > 1:  # refuse before the fit
        table = as_table(y, "y")
        require_spans(horizon, len(table.values) - table.row_at(test_start, "test_start"), FEWEST_ROWS, "test rows")
    book = None
    if weights is not None:
        lagged: Any = options.pop("lagged", None) if x is None and is_dated(weights) else options.get("lagged")
        book = dated_books(weights, as_table(y, "y").in_float64(), "The book", lagged)[1]
    league: Any = compare([p], y, x, test_start, horizon=horizon, full_output=True, **options)  # type: ignore[arg-type]
    result = league.calibration(level=level)
    if book is None:
        return result
    refits, data = league._refits[league.best], league._entries[league.best].data
    if (record := track_record(refits, data, book, league.test_start, result.level, horizon)) is None:
        raise ValueError("The weights have a forecast and an outcome on under two test rows. Give them for more dates.")
    return replace(result, record=record)


def _test_sums(y: Table, start: int, horizon: int) -> Table:
    """The sum of each span that is judged, on its first row; NaN on the other rows."""
    rows = len(y.values)
    require_spans(horizon, rows - start, _FEWEST_SPANS, "test rows")
    due = flags_of(np.arange(start, rows - horizon + 1, stride_of(horizon)), rows)
    sums = span_sums(y.values, horizon)
    check_gaps_in_sums(y, sums, due, horizon)
    return y._replace(values=np.where(due[:, None], sums, np.nan))


def _reporting(data: Dataset, progress: Stages, stage: str, done: int, stages: int) -> Dataset:
    """With the count of its forecasts told to the function, if there is one."""
    return data if progress is None else replace(data, progress=lambda text: progress(f"{stage}. {text}", done, stages))


def _side_by_side(entries: dict[str, Entry], data: Dataset) -> list[str]:
    """The entries that other threads may take, slowest first. A user's code stays on the user's thread."""
    if isinstance(data.engine.device, Mesh) or work_of(*data.y.values.shape) > SMALL_WORK:
        return []  # large work keeps the cores busy, and needs the memory
    ours = [name for name, entry in entries.items() if not any(map(is_foreign, nodes(entry.predictor, eqx.Module)))]
    return sorted(ours, key=lambda name: entries[name].effort, reverse=True)


def _in_advance(entry: Entry, window: int | None) -> tuple[Predictor, LabelledForecast | None]:
    """Its fit on all rows, and its next forecast unless that might need features that are yet to be given."""
    model = entry.fitted(window, 1)
    return model, entry.forecast(model, 1) if entry.data.x is None else None


def _measured(
    refits: Refits, data: Dataset, judged: Table, horizon: int, cells: Cells, earlier: Outcomes | None = None
) -> Outcomes:
    """One predictor's outcomes on these cells. A forecast over a horizon is slow, so `earlier` ones are reused."""
    if horizon == 1:
        return row_outcomes(refits, data, cells)
    wanted = cells.any(1) if earlier is None else cells.any(1) & (earlier.used != cells).any(1)
    if not len(origins := np.flatnonzero(wanted)):
        raise ValueError(f"No span of {horizon} test rows has an asset that was trading when it began. Give more rows.")
    found = refits.run_from(origins, data, horizon, measure_sums, judged.values, cells)
    found = on_all_rows(found, origins, len(cells))
    if earlier is None:
        return found
    return jax.tree.map(lambda new, old: np.where(wanted, new.T, old.T).T, found, earlier)


def _on_common_cells(
    entries: dict[str, Entry],
    trained: dict[str, Refits],
    outcomes: dict[str, Outcomes],
    judged: Table,
    horizon: int,
    asked: Cells,
    firsts: Int[np.ndarray, " P"],
    tails: str,
) -> tuple[dict[str, Outcomes], pd.DataFrame, Int[np.ndarray, " rows"]]:
    """Outcomes on the rows and assets for which all are ready, the regret of each period, and those rows."""
    data = next(iter(entries.values())).scored_data
    y = data.y
    start = firsts[0]
    common = np.logical_and.reduce([outcome.used for outcome in outcomes.values()])
    if not common.any():
        late = [name for name, outcome in outcomes.items() if not outcome.used.any()] or list(trained)
        raise ValueError(
            f"None of the {len(y.values) - start} test rows can be scored: {listing(late)} had not warmed up. "
            "Give more rows."
        )
    if (unscored := asked.any(0) & ~common.any(0)).any():
        diagnostics.warn(
            f"No predictor is scored on {listing(y.names(unscored))}, since at least one is never ready for them. "
            "A fitted model needs training rows for each asset: start the test later, or use walk_forward."
        )
    scored = common.any(1)
    cells, best = _hindsight(replace(data, y=judged), common, firsts, overlap_of(horizon))

    def on(name: str, cells: Cells) -> Outcomes:
        same = ((outcomes[name].used == cells).all(1) | ~cells.any(1)).all()
        if same:
            return outcomes[name]
        return _measured(trained[name], entries[name].scored_data, judged, horizon, cells, outcomes[name])

    records = {name: on(name, common) for name in trained}
    for name, outcome in records.items():
        if (suspect := scored & ~np.isfinite(outcome.log_likelihood)).any():
            sound = trained[name].run(entries[name].scored_data, soundness)
            diagnostics.require_sound(sound | ~suspect[:, None], y, whose=name)
            diagnostics.require_finite(~suspect, y)
        diagnostics.warn_if_unconverged(outcome.converged[scored])
    shortfalls = pd.DataFrame({name: best - scores_of(on(name, cells), tails) for name in trained})
    opened = y.row_index[firsts[np.searchsorted(firsts, np.arange(start, len(y.values)), "right") - 1]]
    kept = {name: take(outcome, scored) for name, outcome in records.items()}
    return kept, shortfalls[start:].groupby(opened).mean(), np.flatnonzero(scored)


def _hindsight(
    data: Dataset, used: Cells, firsts: Int[np.ndarray, " P"], overlap: int
) -> tuple[Cells, Float[np.ndarray, " T"]]:
    """The cells on which regret is measured, and each row's score under its own period's covariance."""
    cells = used.copy()
    best = np.full(len(used), np.nan)
    if used.any(0).sum() > _MOST_REGRET_ASSETS:  # no period has the rows for a covariance of its own
        return cells, best
    spans = [slice(*ends) for ends in itertools.pairwise([*firsts, len(used)])]
    length = padded_length(max(span.stop - span.start for span in spans) + 8, least=32)
    for span in spans:
        padded = pad_rows(data.y.values[span], length), pad_rows(used[span], length, False)
        cells[span], best[span] = take(data.engine.call(hindsight, *padded, overlap), slice(span.stop - span.start))
    # Where there is no regret, the usual cells spare a second pass over the rows.
    return np.where(np.isnan(best)[:, None], used, cells), best
