"""Which features a predictor was fitted with, so that a league, which fits it again, gives it no others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from covjax.api.admission import Forecaster
from covjax.core.columns import Names, as_names, places_in
from covjax.core.predictor import Predictor, children, parts, takes_features
from covjax.core.training import note_of
from covjax.core.trees import is_foreign
from covjax.data.dataset import Dataset
from covjax.data.tables import Table
from covjax.engine.driver import Engine
from covjax.live.model import LiveModel
from covjax.tuning.descent import SelfTuning

_LEAST_PULL = 1e-6  # a self-tuning predictor's penalty is above this once it has left its usual values


class OwnFeatures(NamedTuple):
    """What the parts that read features were fitted with."""

    had_any: bool | None = None  # None if it has no such part, or one that is not fitted yet
    names: Names | None = None


def own_features(p: Forecaster, are_offered: bool = True) -> OwnFeatures:
    """Unless features `are_offered`, having had none is not told from not being fitted, since that takes a program."""
    if isinstance(p, LiveModel):
        if p.features is None:
            return OwnFeatures(False)
        names = as_names(p.features.names) if p.features.by_name else None
        return OwnFeatures(True, names) if reads_features(p.predictor) else OwnFeatures()
    found = set(_of_readers(p, are_offered)) if isinstance(p, Predictor) else set()
    return found.pop() if len(found) == 1 else OwnFeatures()


def reads_features(predictor: Predictor) -> bool:
    return any(map(takes_features, parts(predictor)))


def may_read_features(predictor: Predictor) -> bool:
    """A user's own predictor need not say that it does."""
    return reads_features(predictor) or any(map(is_foreign, parts(predictor)))


def with_only(data: Dataset, names: Names | None) -> Dataset:
    """With just these features, if it has them and more."""
    if data.x is None or names is None or not data.x.labels.are_named:
        return data
    given = as_names(data.x.labels.names)
    if not set(names) < set(given):
        return data
    places = places_in(given, names)
    x = Table(data.x.values[:, places], data.x.labels.with_columns(data.x.names(places)), data.x.dates)
    return replace(data, x=x, x_coming=None if data.x_coming is None else data.x_coming[:, places])


def _of_readers(part: Predictor, are_offered: bool) -> Iterator[OwnFeatures]:
    """One for each part that was fitted as a whole and reads features, and for each reader that was not."""
    names = part._columns and part._columns.features
    if training := note_of(part).training:
        if reads_features(part) or (may_read_features(part) and not training.had_features):
            yield OwnFeatures(training.had_features, names)
    elif names or part._maps_features:  # a file of format 1 has no record, so its form must tell
        yield OwnFeatures(True, names)
    elif isinstance(part, SelfTuning):
        yield OwnFeatures(True if reads_features(part.inner) else False if are_offered and _has_moved(part) else None)
    elif takes_features(part):
        yield OwnFeatures()
    else:
        for child in children(part):
            yield from _of_readers(child, are_offered)


def _has_moved(part: SelfTuning) -> bool:
    return bool(Engine().call(_penalty, part) > _LEAST_PULL)


def _penalty(part: SelfTuning) -> Any:
    return part.penalty()
