"""The entries of a league: each predictor, with its name and the features that are its own."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from covjax.api.admission import Forecaster, admit, check_feature_timing, plain_predictor, predictor_of
from covjax.api.fitting import fit_on
from covjax.api.league_rows import forecast_after
from covjax.api.origins import aimed_at
from covjax.api.own_features import OwnFeatures, may_read_features, own_features, reads_features, with_only
from covjax.api.tuning import plan_job, run_job
from covjax.core.predictor import Predictor, parts
from covjax.core.trees import nodes
from covjax.data.dataset import Dataset
from covjax.data.labelled import LabelledForecast
from covjax.data.labels import listing
from covjax.data.redundancy import spare_columns
from covjax.data.tables import Data, Vector, feature_table
from covjax.data.timing import takes_late_features, timing_of
from covjax.tuning.descent import SelfTuning

Features = Data | Mapping[str, Data | None] | None  # for all entries, or by name
Timing = bool | Mapping[str, bool | None] | None


class Entry(NamedTuple):
    """A predictor before the league trains it, and the data as it sees it."""

    predictor: Predictor
    data: Dataset
    tune: bool
    spare: np.ndarray  # flags the columns that are copies of others

    @property
    def learns(self) -> bool:
        return self.tune or self.predictor._has_coefficients

    @property
    def tunes_itself(self) -> bool:
        return any(nodes(self.predictor, SelfTuning))

    @property
    def effort(self) -> tuple[bool, int, bool]:
        """A guess at the order of the entries' times to compile and run."""
        return self.tunes_itself, len(list(parts(self.predictor))), self.learns

    @property
    def scored_data(self) -> Dataset:
        """With the spare columns as not observed. Their likelihood has no bound, and would decide the league."""
        y = self.data.y
        if not self.spare.any():
            return self.data
        return replace(self.data, y=y._replace(values=np.where(self.spare, np.nan, y.values)))

    def fitted(self, window: int | None, horizon: int) -> Predictor:
        """As `fit` or `tune` gives it on all the rows, or on the latest `window` of them."""
        data = self.data if window is None else self.data.rows(slice(-window, None))
        if self.tune:
            return run_job(plan_job(self.predictor, data, horizon=None if horizon == 1 else horizon), data).predictor
        return fit_on(aimed_at(self.predictor, horizon), data) if self.predictor._has_coefficients else self.predictor

    def forecast(self, model: Predictor, horizon: int, x_next: Vector | None = None) -> LabelledForecast:
        """What follows all the rows, by the `fitted` model."""
        data = self.data_ahead(x_next)
        return forecast_after(admit(model, data, "predict", rows_ahead=1), data, x_next, horizon)

    def data_ahead(self, x_next: Vector | None) -> Dataset:
        """Without features that it would not read, so that none are needed for the next row."""
        is_read = x_next is not None or may_read_features(self.predictor)
        return self.data if is_read else replace(self.data, x=None, x_coming=None)


def enter(
    predictors: Mapping[str, Forecaster] | Iterable[Forecaster],
    x: Features,
    lagged: Timing,
    tune: bool | Collection[str],
    prepared: Callable[..., Dataset],
) -> dict[str, Entry]:
    """The entries by name. `prepared(x, lagged, *predictors)` gives the data for some of them."""
    named = _named(predictors)
    to_tune = _to_tune(tune, named)
    models = {name: plain_predictor(p, "compare") for name, p in named.items()}
    own = {name: own_features(p, x is not None) for name, p in named.items()}
    is_shared = not isinstance(x, Mapping)
    tables = {
        name: _features_for(name, own[name], table, isinstance(x, Mapping) and name in x)
        for name, table in _by_name(x, named, "x").items()
    }
    stated = _by_name(lagged, named, "lagged")

    datasets: dict[str, Dataset] = {}
    for sharing in _groups({name: id(table) for name, table in tables.items()}):
        table = tables[sharing[0]]
        if table is None and x is not None:
            timings: dict[str, bool | None] = dict.fromkeys(sharing)
        else:
            timings = _timings({name: named[name] for name in sharing}, stated, table)
        if table is not None:
            for names in _groups({name: bool(timing) for name, timing in timings.items()}):
                _check_timing({name: models[name] for name in names})
        for names in _groups(timings):
            datasets |= dict.fromkeys(names, prepared(table, timings[names[0]], *(named[name] for name in names)))

    spare = spare_columns(next(iter(datasets.values())).y.values)
    entries = {}
    for name, predictor in named.items():
        data = with_only(datasets[name], own[name].names) if is_shared else datasets[name]
        entries[name] = Entry(predictor_of(predictor, data, "compare"), data, name in to_tune, spare)
    return entries


def _groups(keys: Mapping[str, Hashable]) -> list[list[str]]:
    """The names that have the same key."""
    return [[name for name in keys if keys[name] == key] for key in dict.fromkeys(keys.values())]


def _features_for(name: str, own: OwnFeatures, table: Data | None, is_named: bool) -> Data | None:
    """A fitted predictor is fitted again for the test, which must not make it another model."""
    if own.had_any and table is None and not is_named:
        raise ValueError(
            f"{name!r} was fitted with features, but is given none. Give them in x; or to fit it again without, "
            f"pass x={{{name!r}: None}}."
        )
    if own.had_any is False and table is not None and is_named:
        raise ValueError(
            f"{name!r} was fitted without features, so it cannot use those that x has for it. Leave it out of x, or "
            "enter the predictor before it is fitted."
        )
    return None if own.had_any is False else table


def _timings(
    named: Mapping[str, Forecaster], stated: Mapping[str, bool | None], x: Data | None
) -> dict[str, bool | None]:
    """For entries that share a table: as stated, or else as each learned.

    If one learned that the table must be lagged, it is lagged for those that know nothing. That it need not be is not
    passed on, since the table may have more columns than that one read.
    """
    table = None if x is None else feature_table(x)
    timings = {name: timing_of(stated[name], table, p) for name, p in named.items()}
    if not any(timings[name] and stated[name] is None for name in named):
        return timings
    return {name: not takes_late_features(named[name]) if known is None else known for name, known in timings.items()}


def _check_timing(predictors: dict[str, Predictor]) -> None:
    """These read the same rows of the same table, which cannot come both with their row and before it."""
    for predictor in predictors.values():
        check_feature_timing(predictor)
    late = [name for name, predictor in predictors.items() if takes_late_features(predictor)]
    early = [name for name, predictor in predictors.items() if name not in late and reads_features(predictor)]
    if late and early:
        raise ValueError(
            f"{late[0]!r} takes each row of x to be from the same day as y's, so {early[0]!r} would see the day that "
            f"it forecasts. Give each its own features, as in x={{{late[0]!r}: x}}, or pass "
            f"lagged={{{early[0]!r}: True}}."
        )


def _named(predictors: Any) -> Mapping[str, Any]:
    if not isinstance(predictors, Mapping):
        is_many = isinstance(predictors, Iterable) and not isinstance(predictors, str)
        listed = list(predictors) if is_many else [predictors]
        names = [" ".join(repr(predictor).split()) for predictor in listed]
        names = [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
        predictors = dict(zip(names, listed, strict=True))
    if not predictors:
        raise ValueError('compare needs at least one predictor, as in {"ewma": covjax.ewma(63)}.')
    return predictors


def _to_tune(tune: bool | Collection[str], named: Collection[str]) -> list[str]:
    if isinstance(tune, bool | np.bool_):
        return list(named) if tune else []
    if isinstance(tune, Mapping) or not isinstance(tune, Iterable):
        raise TypeError(f"tune takes True or a list of names, not {tune!r}. For other options, call covjax.tune first.")
    names = [tune] if isinstance(tune, str) else list(tune)
    _check_known(names, named, "tune")
    return names


def _by_name(value: Any, named: Collection[str], argument: str) -> dict[str, Any]:
    """An argument for each entry. A dict gives None to those that it leaves out."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(named, value)
    _check_known(value, named, argument)
    return {name: value.get(name) for name in named}


def _check_known(names: Iterable[str], named: Collection[str], argument: str) -> None:
    if unknown := [name for name in names if name not in named]:
        raise ValueError(f"{argument} names {listing(unknown)}, but the predictors are {listing(list(named))}.")
