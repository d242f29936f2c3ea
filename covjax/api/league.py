"""The record of a comparison, and the league table that is read from it."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from covjax.api.calibration import Calibration, calibrate, mahalanobis_ratio
from covjax.api.entries import Entry
from covjax.api.significance import diebold_mariano, model_confidence_set
from covjax.api.walk_forward import Refits
from covjax.core.origins import without_later_rows
from covjax.core.predictor import Predictor, parts
from covjax.data import diagnostics
from covjax.data.coming import coming_features
from covjax.data.dataset import Dataset
from covjax.data.forecasts import forecast_next
from covjax.data.labelled import LabelledForecast
from covjax.data.labels import listing
from covjax.data.tables import Vector
from covjax.evaluate.outcomes import Outcomes
from covjax.evaluate.overlap import overlap_of
from covjax.evaluate.significance import FEWEST_ROWS

TAILS = ("gaussian", "own")
_ROUNDING = 1e-9
_COLUMNS = {  # the title and the format of each, for people
    "log_likelihood": ("log-likelihood", ".3f"),
    "own_log_likelihood": ("with own tails", ".3f"),
    "regret": ("regret", ".3f"),
    "mse": ("MSE", ".3e"),
    "qlike": ("QLIKE", ".3f"),
    "risk": ("min-variance risk", ".4g"),
    "bias": ("bias", ".2f"),
    "mahalanobis": ("Mahalanobis ratio", ".2f"),
    "p_value": ("p-value", ".2g"),
}


def as_text(table: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> pd.DataFrame:
    """These columns of a table, each under its title and in its format."""

    def cell(value: float, form: str) -> str:
        return "n/a" if np.isnan(value) else "< 1e-6" if form == ".2g" and value < 1e-6 else format(value, form)

    return pd.DataFrame({title: table[name].map(partial(cell, form=form)) for name, (title, form) in columns.items()})


def scores_of(outcomes: Outcomes, tails: str) -> Float[Any, " T"]:
    return outcomes.log_likelihood if tails == "own" else outcomes.gaussian_log_likelihood


@dataclass(frozen=True)
class League:
    """What `compare(..., full_output=True)` gives. Its tables are pandas frames, with the best predictor first.

    Attributes:
        outcomes: each one's measurements on the scored rows.
        regret: of each predictor in each period, by the period's first row.
        scored: the positions of the scored rows. For a horizon, each is the first of a span whose sum was scored.
        test_start: the position of the first test row.
        tails: with which the predictors are ranked: "gaussian" or "own".
        horizon: the rows that each forecast is the sum of.
    """

    _entries: dict[str, Entry]
    _refits: dict[str, Refits]
    outcomes: dict[str, Outcomes]
    regret: pd.DataFrame
    scored: Int[np.ndarray, " rows"]
    data: Dataset
    test_start: int
    periods_per_year: float
    tails: str
    _window: int | None
    horizon: int = 1
    _fitted: dict[str, Predictor] = field(default_factory=dict)  # on all rows, once asked for
    _forecasts: dict[str, LabelledForecast | None] = field(default_factory=dict)  # of those, if made beside the test

    def __repr__(self) -> str:
        return f"Sums of {self.horizon} rows\n" * (self.horizon > 1) + repr(self.table)

    @cached_property
    def models(self) -> dict[str, Predictor]:
        """Each predictor as it was last fitted for the test, so not on the latest rows. `fitted` has seen them all."""
        return {name: refits.model(-1) for name, refits in self._refits.items()}

    @cached_property
    def log_likelihood(self) -> pd.DataFrame:
        """Of each predictor on each scored row: the scores by which they are ranked."""
        scores = self._scores(self.tails)
        return scores[scores.mean().sort_values(ascending=False, kind="stable").index]

    @cached_property
    def own_log_likelihood(self) -> pd.DataFrame:
        """The same, with each predictor's own tails."""
        return self._scores("own")[self.log_likelihood.columns]

    @property
    def best(self) -> str:
        """The name of the predictor with the highest mean log-likelihood."""
        return self.log_likelihood.columns[0]

    @property
    def separate_spans(self) -> int:
        """How many of the scored rows, or of the scored spans of a horizon, do not overlap. A test needs 20."""
        return len(self.scored) // overlap_of(self.horizon)

    @cached_property
    def table(self) -> pd.DataFrame:
        """As `compare` gives it."""
        losses = -self.log_likelihood
        table = pd.DataFrame(map(self._measures, losses.columns), pd.Index(list(losses), name="predictor"))
        overlap = overlap_of(self.horizon)
        if self.separate_spans < FEWEST_ROWS:
            return table.assign(p_value=np.nan, in_best_set=True)
        p_values = [
            diebold_mariano(losses[name], losses[self.best], horizon=overlap).p_value for name in losses.columns[1:]
        ]
        return table.assign(p_value=[np.nan, *p_values], in_best_set=self._best_set(self.log_likelihood).array)

    @property
    def formatted(self) -> pd.DataFrame:
        """The main columns of the table, as text under titles for people."""
        text = as_text(self.table, _COLUMNS)
        return text if self._sets_tails_aside else text.drop(columns=_COLUMNS["own_log_likelihood"][0])

    def verdict(self) -> str:
        """Which differences in log-likelihood are real, in a sentence or two."""
        if len(self.table) == 1:
            return f"{self.best} has no rival here."
        verdict = self._lead(self.log_likelihood)
        if not self._sets_tails_aside:
            return verdict
        own = self._lead(self.own_log_likelihood)
        if own == verdict:
            return f"{verdict} That holds as Gaussians, and with their own tails."
        return f"As Gaussians, {verdict} With their own tails, {own}"

    def calibration(self, name: str | None = None, level: float = 0.99) -> Calibration:
        """Of one predictor, by default the best, with its value at risk at this level."""
        return calibrate(self.outcomes[self._chosen(name)], self.data.labels.names, level, self.horizon)

    def fitted(self, name: str | None = None) -> Predictor:
        """One predictor, by default the best, fitted or tuned again on all the rows, or on the last `window`."""
        name = self._chosen(name)
        if name not in self._fitted:
            self._fitted[name] = self._entries[name].fitted(self._window, self.horizon)
        return self._fitted[name]

    def predict(self, name: str | None = None, x_next: Vector | None = None) -> LabelledForecast:
        """The `fitted` predictor's forecast of the next row, or of the horizon, as `covjax.predict` gives it."""
        name = self._chosen(name)
        entry = self._entries[name]
        coming_features(entry.data_ahead(x_next), x_next, entry.predictor, self.horizon)  # refuse before the fit
        if x_next is not None or (forecast := self._forecasts.get(name)) is None:
            forecast = entry.forecast(self.fitted(name), self.horizon, x_next)
        diagnostics.warn_about_next(entry.data.y, np.asarray(forecast.arrays.ready))
        return forecast

    def last_forecast(self, name: str | None = None) -> LabelledForecast:
        """One predictor's forecast of the last scored row, as it was scored. For the next row, use `predict`."""
        name = self._chosen(name)
        row = self.scored[-1]
        refits = self._refits[name]
        model = refits.model(int(np.searchsorted(refits.cuts, row, "right")) - 1)
        data = self._entries[name].scored_data
        before = data.rows(slice(row))
        x_next = data.x and data.x.values[row]
        state = before.engine.advance(model, before.arrays)
        return forecast_next(
            model if self.horizon == 1 else without_later_rows(model), state, before, x_next, self.horizon
        )

    def experts(self, name: str) -> list[str]:
        """The names that go with `weights`."""
        count = np.asarray(self.outcomes[self._chosen(name)].weights).shape[-1]
        for part in parts(self.models[name]):
            if len(experts := getattr(part, "experts", ())) == count:
                return list(map(repr, experts))
        return [f"expert {k}" for k in range(count)]

    def volatility(self, name: str | None = None) -> pd.DataFrame:
        """One predictor's forecasts for each scored row and asset."""
        outcome = self.outcomes[self._chosen(name)]
        return self._by_row(np.where(outcome.used, outcome.volatility, np.nan), self.data.labels.names)

    def weights(self, name: str) -> pd.DataFrame | None:
        """Of a combination's experts on each scored row; None for another predictor."""
        weights = self.outcomes[self._chosen(name)].weights
        return None if weights is None else self._by_row(weights)

    @property
    def _sets_tails_aside(self) -> bool:
        return self.tails != "own" and any(outcome.dof is not None for outcome in self.outcomes.values())

    def _scores(self, tails: str) -> pd.DataFrame:
        """Scores that differ by rounding alone are made equal, since a test would find even that significant."""
        scores: dict[str, Any] = {}
        for name, outcome in self.outcomes.items():
            ours = scores_of(outcome, tails)
            twins = (theirs for theirs in scores.values() if np.allclose(ours, theirs, _ROUNDING, _ROUNDING))
            scores[name] = next(twins, ours)
        return self._by_row(scores)

    def _lead(self, scores: pd.DataFrame) -> str:
        best = scores.mean().idxmax()
        twins = [name for name in scores if name != best and scores[name].equals(scores[best])]
        level = f"{best}, level with {', '.join(map(str, twins))}," if twins else best
        if len(twins) == scores.shape[1] - 1:
            return f"{best} scores the same as {', '.join(map(str, twins))}."
        if (count := self.separate_spans) < FEWEST_ROWS:
            spans = "rows" if self.horizon == 1 else f"separate spans of {self.horizon} rows"
            return f"{level} is ahead, but {count} {spans} cannot tell that from chance: it takes {FEWEST_ROWS}."
        included = self.table["in_best_set"] if scores is self.log_likelihood else self._best_set(scores)
        rivals = [str(name) for name in included.index[included] if name not in (best, *twins)]
        if not rivals:
            return f"{level} is ahead of every other by more than chance (95% model confidence set)."
        return f"{level} is ahead, but cannot be told from {', '.join(rivals)} (95% model confidence set)."

    def _best_set(self, scores: pd.DataFrame) -> pd.Series:
        found: Any = model_confidence_set(-scores, horizon=overlap_of(self.horizon))
        return found["included"]

    def _chosen(self, name: str | None) -> str:
        if name is not None and name not in self.outcomes:
            raise ValueError(f"There is no predictor {name!r}. They are {listing(list(self.outcomes))}.")
        return self.best if name is None else name

    def _by_row(self, values: Any, columns: Any = None) -> pd.DataFrame:
        return pd.DataFrame(values, self.data.y.row_index[self.scored], columns)

    def _measures(self, name: str) -> dict[str, Any]:
        outcome = self.outcomes[name]
        surprises = outcome.surprises[:, outcome.used.shape[1]]  # of the minimum-variance portfolio
        return {
            "log_likelihood": self.log_likelihood[name].mean(),
            "regret": self.regret[name].mean(),
            "mse": outcome.squared_error.mean(),
            "risk": outcome.portfolio_return.std() * (self.periods_per_year / self.horizon) ** 0.5,
            "rows": len(self.scored),
            "qlike": (2 * outcome.log_volume + outcome.distance).mean(),
            "mahalanobis": mahalanobis_ratio(outcome),
            "bias": surprises.std(ddof=1) if len(surprises) > 1 else np.nan,
            "own_log_likelihood": self.own_log_likelihood[name].mean(),
        }
