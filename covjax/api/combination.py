"""What `most_predictable` gives."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covjax.api import dates
from covjax.api.alignment import next_features
from covjax.api.inputs import Inputs
from covjax.api.labels import Labels, component_names
from covjax.api.tables import Table
from covjax.api.tuning import plan_job
from covjax.api.walking import refit
from covjax.core.predictor import FeatureRows, Rows
from covjax.core.trees import cast
from covjax.predictable.predictor import Combined, Predictable
from covjax.tuning.walk import stitch

_REFITS = 10  # in the default walk


class Evaluation(NamedTuple):
    """A walk-forward result. Each row's combination is the one found before it."""

    error: Any  # the squared errors as a share of the combination's own squares: 1 is no skill
    combination: Any
    forecast: Any


@dataclass(frozen=True, repr=False)
class MostPredictable:
    """What `most_predictable` finds. With several components, each member has a column or an entry for each."""

    predictor: Predictable
    inputs: Inputs
    untuned: Predictable | None

    def __repr__(self) -> str:
        return f"<MostPredictable of {self.inputs.y.values.shape[1]} series, by {self.predictor!r}>"

    @property
    def weights(self) -> Any:
        """Of each series, scaled so that the combination has mean square 1."""
        return self._by(self.predictor.fitted.components.weights, "weight", None)

    @property
    def coefficients(self) -> Any:
        """Of the combination's lags, or of the regressors. With `changes`: its last level, then its past changes."""
        values = self.predictor.fitted.components.coefficients
        return self._by(values, "coefficient", range(1, values.shape[1] + 1))

    @property
    def input_coefficients(self) -> Any:
        values, model = self.predictor.fitted.components.input_coefficients, self.predictor
        names = [] if self.inputs.x is None else list(self.inputs.x.labels.columns)
        names = names[model.regressors * len(model.fitted.origin) :]
        return self._by(values[:, : len(names)], "coefficient", names)

    @property
    def offset(self) -> Any:
        """The constant in the forecast of `y @ weights`, or of its change."""
        model = self.predictor
        (weights, slopes, inputs, *_), origin = model.fitted.components, model.fitted.origin
        own = -slopes[:, 0] if model.changes else 1 - slopes.sum(1) * (not model.regressors)
        return self._each((inputs[:, -1] if model.offset else 0) + own * (weights * origin).sum(1))

    @property
    def error(self) -> Any:
        """The mean squared error on the rows that it was fitted on, which flatters."""
        return self._each(self.predictor.fitted.components.error)

    @property
    def lower_bound(self) -> Any:
        """No combination has a lower error, counting any ridge penalty."""
        return self._each(self.predictor.fitted.components.lower_bound)

    @property
    def gap(self) -> Any:
        """How much lower than this one's the best error could be."""
        return self._each(self.predictor.fitted.components.gap)

    @property
    def proven(self) -> Any:
        """Whether this is known to be the global optimum."""
        return self.gap == 0

    @cached_property
    def combination(self) -> Any:
        """On each row; less its mean if there is an offset, and its change with `changes`."""
        return self._rows(self.inputs.run(_combinations, self.predictor)[0], "combination", self.inputs.y)

    @cached_property
    def forecast(self) -> Any:
        """Of `combination` on each row, from the rows before it and the fitted coefficients."""
        return self._rows(self.inputs.run(_combinations, self.predictor)[1], "forecast", self.inputs.y)

    def predict(self, inputs_next: Any = None) -> Any:
        """The forecast of `combination` on the row after the last, whose inputs these are."""
        if self.predictor.regressors:
            raise ValueError("With regressors there is no next row to forecast. Add it to the data, with NaN for y.")
        row = next_features(self.inputs.x, inputs_next, self.inputs.following)
        return self._each(self.inputs.run(_next, self.predictor, row))

    @cached_property
    def out_of_sample_error(self) -> Any:
        """The error of `walk_forward()`."""
        return self.walk_forward().error

    def walk_forward(self, start: Any = 0.5, every: int | str | None = None, window: int | None = None) -> Evaluation:
        """Search again on a schedule, on the past alone, and forecast the rows from `start` on.

        The options are `covjax.walk_forward`'s; by default there are ten searches. If this result was
        tuned, each search tunes again from the values first given.
        """
        y = self.inputs.y
        first = dates.row_at(start, y.dates, len(y.values), "start")
        every = every or -(-(len(y.values) - first) // _REFITS)
        model = self.untuned or self.predictor
        model = dataclasses.replace(model, estimates=None, search=model.search._replace(prove=False))
        job = None if self.untuned is None else plan_job(model, self.inputs)
        refits = refit(model, self.inputs, first, every, window, job)
        actual, expected = (
            part[first:] for part in self.inputs.run(stitch, refits.stacked, refits.cuts, _combinations)
        )
        library = jnp if self.inputs.pure else np
        error = library.nansum((actual - expected) ** 2, 0) / library.nansum((actual + 0 * expected) ** 2, 0)
        later = y.rows(slice(first, None))
        return Evaluation(
            self._each(error), self._rows(actual, "combination", later), self._rows(expected, "forecast", later)
        )

    def _labels(self, table: Table) -> Labels:
        return Labels(()) if self.inputs.pure else table.labels

    def _each(self, values: Any) -> Any:
        return values[0] if len(values) == 1 else values

    def _by(self, values: Any, name: str, rows: Sequence[Any] | None) -> Any:
        labels = self._labels(self.inputs.y)
        return labels.by_asset(values[0], name, rows) if len(values) == 1 else labels.columns_by_asset(values.T, rows)

    def _rows(self, values: Any, name: str, y: Table) -> Any:
        labels, names = self._labels(y), component_names(values.shape[1])
        return labels.by_row(values[:, 0], name) if len(names) == 1 else labels.table(values, names)


@eqx.filter_jit
def _combinations(model: Predictable, y: Rows, x: FeatureRows) -> tuple[Combined, Combined]:
    return cast(model, y.dtype).combinations(cast(model.init(y.shape[1]), y.dtype), y, x)


@eqx.filter_jit
def _next(model: Predictable, y: Rows, x: FeatureRows, x_next: Any) -> Any:
    return cast(model, y.dtype).combinations(y[-model.lags :], y[-1:], None if x_next is None else x_next[None])[1][0]
