"""A predictor with its state after some rows, which takes in new ones at a cost that does not grow."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from covjax.api import alignment, checks, diagnostics, streaming
from covjax.api.feed import Feed
from covjax.api.history import History
from covjax.api.inputs import Holder, Inputs, prepare, unwrapped
from covjax.api.labels import Labels, listing
from covjax.api.quotes import continued, first_returns
from covjax.api.running import Pinned, Runner, in_float64, run_directly, to_numpy
from covjax.api.tables import Table, as_batch, as_table
from covjax.api.verbs import Where, checked_law, hand_back
from covjax.api.widening import widen
from covjax.core.devices import Device
from covjax.core.parameters import row_count
from covjax.core.predictor import Predictor
from covjax.core.trees import map_nodes
from covjax.tuning.auto import Auto


@dataclass(frozen=True, eq=False, repr=False)
class LiveModel(Holder):
    """Make one with `live`. It never changes: `update` gives a new one."""

    predictor: Predictor
    state: Any
    labels: Labels
    history: History
    feed: Feed | None = None
    prices: Any = None  # the latest, if its rows come as prices
    settings: dict[str, Any] = field(default_factory=dict)  # anything to keep with it; the command line's are here
    device: Device | None = None
    runner: Runner = field(default_factory=Pinned)

    def __repr__(self) -> str:
        last = "" if self.last_date is None else f", up to {self._recent().row_name(-1)}"
        return f"<{self.predictor!r} after {self.rows} rows of {len(self.assets)} assets{last}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """For `copy` and for tools that pickle, as scikit-learn's do. Devices and programs stay behind."""
        kept = self.predictor, to_numpy(self.state), self.labels, self.history, self.feed, self.prices, self.settings
        return LiveModel, kept

    @property
    def assets(self) -> list[Any]:
        """In the order in which they first appeared."""
        return self.labels.names

    @property
    def rows(self) -> int:
        return self.history.rows

    @property
    def last_date(self) -> pd.Timestamp | None:
        return None if (dates := self.history.dates) is None else dates[-1]

    def predict(self, x_next: Any = None, horizon: int = 1, *, cumulative: bool = True) -> Any:
        """The forecast of the next row, as `covjax.predict` gives it."""
        recent, feed = self._recent(), self.feed
        x = None if feed is None else Table(np.zeros((0, len(feed.names))), Labels(feed.names))
        features = alignment.features_to_predict(self.predictor, x, x_next, feed and feed.following)
        arguments = self.predictor, self.state, features, row_count(horizon, "horizon"), bool(cumulative), np.float64
        with in_float64(self.device):
            law, finite = to_numpy(self.runner(checked_law, *arguments))
        diagnostics.warn_about_next(recent, np.asarray(law.ready), self.history.sums[:, 1].any(0))
        return hand_back(law, finite, Inputs(recent, None, self.device, False), None)

    def update(self, y: Any, x: Any = None, *, allow_levels: bool = False) -> Self:
        """The model after these rows, as `covjax.update` describes."""
        given = as_table(as_batch(y), "y")
        given = given._replace(values=np.asarray(given.values, np.float64))
        checks.check_finite(given, "y")
        model = self._with_room_for(given)
        table, present = model._in_own_order(given)
        if model.prices is not None:
            table, latest = continued(table, model.prices, model.last_date)
            model = replace(model, prices=latest)
        seen = self._seen(table)
        if seen:
            old, stamps = present & (np.arange(len(present)) < len(self.assets)), self.history.stamps_of(table.dates)
            model.history.report_changes(table.values[:seen], np.asarray(stamps)[:seen], old, model.assets)
        if seen == len(table.values):
            return self
        return model._advanced(table.rows(slice(seen, None)) if seen else table, x, allow_levels)

    def predictor_for(self, y: Table) -> Predictor:
        if y.dates is not None and self.history.stamps is not None and not self._seen(y):
            raise ValueError("These rows all come after the model's. To carry on from its state, call covjax.update.")
        if self._goes_by_name(y) and self.predictor.has_coefficients and list(y.labels.columns) != self.assets:
            raise ValueError(f"The model was fitted on {listing(self.assets)}, in that order. Pass y[model.assets].")
        return self.predictor

    def _goes_by_name(self, y: Table) -> bool:
        return self.labels.are_named and y.labels.are_named

    def _seen(self, y: Table) -> int:
        """How many of the rows, which are the first ones, are not new."""
        stamps, own = self.history.stamps_of(y.dates), self.history.stamps
        return 0 if stamps is None or own is None else int((stamps <= own[-1]).sum())

    def _recent(self) -> Table:
        return Table(self.history.values, self.labels, self.history.dates)

    def _with_room_for(self, y: Table) -> Self:
        if not self._goes_by_name(y):
            return self
        own, names = set(self.assets), y.labels.names
        if own.issuperset(names):
            return self
        if own.isdisjoint(names):
            raise ValueError(
                f"None of {listing(names)} is among the model's assets, {listing(self.assets)}. Check the names."
            )
        observed = ~np.isnan(y.values[self._seen(y) :]).all(0)
        if not (new := [name for name, has in zip(names, observed, strict=True) if has and name not in own]):
            return self
        n = len(own) + len(new)
        with in_float64(self.device):
            wider = widen(
                self.runner, self.predictor, self.state, self.history, n, len(self.feed.names) if self.feed else None
            )
        if wider is None:
            diagnostics.warn(
                f"{listing(new)} are left out: the model has no coefficients for them. Fit it again to add them."
            )
            return self
        diagnostics.warn(
            f"{listing(new)} joined the model, with no history. If that is a new name for an asset, rename it."
        )
        prices = None if self.prices is None else np.append(self.prices, [np.nan] * len(new))
        labels, history = self.labels.with_columns(self.assets + new), self.history.widened(n)
        return replace(self, predictor=wider[0], state=wider[1], labels=labels, history=history, prices=prices)

    def _in_own_order(self, y: Table) -> tuple[Table, np.ndarray]:
        """With NaN for the assets that it lacks; and which it has."""
        assets, names = self.assets, y.labels.names
        if not self._goes_by_name(y) and len(names) != len(assets):
            raise ValueError(
                f"The model has {len(assets)} assets, but the rows have {len(names)}. Without names, give all."
            )
        if names == assets or not self._goes_by_name(y):
            return y, np.ones(len(assets), bool)
        place = {name: position for position, name in enumerate(names)}
        places = np.array([place.get(name, -1) for name in assets])
        if (left := (places < 0) & ~np.isnan(self.history.values[-1])).any():
            diagnostics.warn(f"The new rows lack {listing(self._recent().names(left))}, which count as not observed.")
        values = np.where(places < 0, np.nan, y.values[:, places])
        return Table(values, y.labels.with_columns(assets), y.dates), places >= 0

    def _advanced(self, y: Table, x: Any, allow_levels: bool) -> Self:
        if (x is None) != (self.feed is None):
            wanted = f"needs x, with {listing(self.feed.names)}" if self.feed else "has no features, so it takes no x"
            raise ValueError(f"This model {wanted}.")
        stamps = self.history.stamps_of(y.dates)
        features, feed = (None, None) if self.feed is None else self.feed.take_in(y, as_table(as_batch(x), "x"))
        if not allow_levels:
            self.history.check_unit(y.values)
        if stamps is not None:
            self.history.report_gap(stamps)
        with in_float64(self.device):
            state = streaming.advance(self.runner, self.predictor, y.values, features, self.state)
        return replace(self, state=state, history=self.history.after(y.values, stamps), feed=feed)


def live(
    p: Predictor,
    y: Any,
    x: Any = None,
    *,
    prices: bool = False,
    lagged: bool = False,
    device: Where = None,
    allow_levels: bool = False,
) -> LiveModel:
    """The predictor, as it is, with its state after these rows: a model to `update`, `predict` from and `save`.

    Args:
        prices: y, and every later update, holds prices, whose simple returns are forecast.
        lagged: each row of x is known only after y's of that date, and so serves the next.
    """
    y, latest = first_returns(as_table(y, "y")) if prices else (y, None)
    inputs = prepare(y, x, device, allow_levels, lagged=lagged).on_host()
    named = x is not None and (hasattr(x, "columns") or isinstance(x, pd.Series))
    return start_live(unwrapped(p, inputs), inputs, latest, lagged, named)


def start_live(
    predictor: Predictor, inputs: Inputs, prices: Any, lagged: bool, named_features: bool = True
) -> LiveModel:
    """`live` on prepared inputs."""
    inputs.admit(predictor, "live")
    y, (values, features) = inputs.y, inputs.arrays
    predictor = to_numpy(map_nodes(lambda part: part.for_assets(values.shape[1]), predictor, Auto))
    runner = Pinned() if inputs.runner is run_directly else inputs.runner
    with in_float64(inputs.device):
        state = streaming.advance(runner, predictor, values, features)
    blank = History.blank(values.shape[1], y.dates)
    history = blank.after(values, blank.stamps_of(y.dates))
    feed = inputs.x and Feed(tuple(inputs.x.labels.columns), named_features, lagged, inputs.following)
    labels = y.labels.take(np.array([len(values) - 1]))
    return LiveModel(predictor, state, labels, history, feed, prices, {}, inputs.device, runner)
