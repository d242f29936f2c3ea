"""The record of a comparison, and the league table that is read from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from covjax.api.calibration import Calibration, calibrate, mahalanobis_ratio
from covjax.api.inputs import Inputs
from covjax.api.labelled import LabelledForecast
from covjax.api.labels import listing
from covjax.api.significance import diebold_mariano, model_confidence_set
from covjax.api.verbs import checked_law, hand_back
from covjax.compose.combine import Combination
from covjax.core.predictor import Predictor
from covjax.core.trees import nodes
from covjax.evaluate.outcomes import Outcomes

SIZE = 0.05  # of the tests
COLUMNS = {  # the title and the format of each, for people
    "log_likelihood": ("log-likelihood", ".3f"),
    "regret": ("regret", ".3f"),
    "mse": ("MSE", ".3e"),
    "qlike": ("QLIKE", ".3f"),
    "risk": ("min-variance risk", ".4g"),
    "bias": ("bias", ".2f"),
    "mahalanobis": ("Mahalanobis ratio", ".2f"),
    "p_value": ("p-value", ".2g"),
}


def cell(value: float, form: str) -> str:
    return "n/a" if np.isnan(value) else "< 1e-6" if form == ".2g" and value < 1e-6 else format(value, form)


@dataclass(frozen=True)
class League:
    """What `compare(..., full_output=True)` gives. Its tables are pandas frames, with the best predictor first."""

    models: dict[str, Predictor]  # as last fitted
    outcomes: dict[str, Outcomes]  # on the scored rows
    regret: pd.DataFrame  # of each predictor in each period, by the period's first row
    scored: Int[np.ndarray, " rows"]
    inputs: Inputs
    test_start: int
    periods_per_year: float

    def __repr__(self) -> str:
        return repr(self.table)

    @cached_property
    def log_likelihood(self) -> pd.DataFrame:
        """Of each predictor on each scored row."""
        scores = self._by_row({name: own.log_likelihood for name, own in self.outcomes.items()})
        return scores[scores.mean().sort_values(ascending=False, kind="stable").index]

    @property
    def best(self) -> str:
        return self.log_likelihood.columns[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """As `compare` gives it."""
        losses = -self.log_likelihood
        table = pd.DataFrame(
            [self._measures(name) for name in losses.columns], pd.Index(list(losses), name="predictor")
        )
        if len(losses) < 2:
            return table.assign(p_value=np.nan, in_best_set=True)
        chances = [diebold_mariano(losses[name], losses[self.best]).p_value for name in losses.columns[1:]]
        return table.assign(
            p_value=[np.nan, *chances], in_best_set=model_confidence_set(losses, SIZE)["included"].array
        )

    def verdict(self) -> str:
        """Which differences in log-likelihood are real, in a sentence."""
        rivals = [str(name) for name in self.table.index[self.table["in_best_set"]] if name != self.best]
        if len(self.table) == 1:
            return f"{self.best} has no rival here."
        if not rivals:
            return f"{self.best} is ahead of every other by more than chance (95% model confidence set)."
        return f"{self.best} is ahead, but cannot be told from {', '.join(rivals)} (95% model confidence set)."

    def calibration(self, name: str | None = None, level: float = 0.99) -> Calibration:
        """Of one predictor, by default the best, with its value at risk at this level."""
        return calibrate(self._of(name), self.inputs.y.labels.names, level)

    def last_forecast(self, name: str | None = None) -> LabelledForecast:
        """One predictor's forecast of the last scored row."""
        self._of(name)
        model, row = self.models[self.best if name is None else name], self.scored[-1]
        before = self.inputs.rows(slice(row))
        x_next = self.inputs.x and self.inputs.x.values[row]
        return hand_back(*before.from_end(checked_law, model, x_next, 1, True), before, None)

    def experts(self, name: str) -> list[str]:
        """The names that go with `weights`."""
        count, parts = np.asarray(self._of(name).weights).shape[-1], nodes(self.models[name], Combination)
        own = next((part.experts for part in parts if len(part.experts) == count), None)
        return [f"expert {k}" for k in range(count)] if own is None else [repr(expert) for expert in own]

    def volatility(self, name: str | None = None) -> pd.DataFrame:
        """One predictor's forecasts for each scored row and asset."""
        own = self._of(name)
        return self._by_row(np.where(own.used, own.volatility, np.nan), list(self.inputs.y.labels.columns))

    def weights(self, name: str) -> pd.DataFrame | None:
        """Of a combination's experts on each scored row; None for another predictor."""
        weights = self._of(name).weights
        return None if weights is None else self._by_row(weights)

    def _of(self, name: str | None) -> Outcomes:
        if name is not None and name not in self.outcomes:
            raise ValueError(f"There is no predictor {name!r}. They are {listing(list(self.outcomes))}.")
        return self.outcomes[self.best if name is None else name]

    def _by_row(self, values: Any, columns: Any = None) -> pd.DataFrame:
        return pd.DataFrame(values, self.inputs.y.row_index[self.scored], columns)

    def _measures(self, name: str) -> dict[str, Any]:
        own = self.outcomes[name]
        surprises: Float[np.ndarray, " T"] = np.asarray(own.surprises[:, own.used.shape[1]])
        return {
            "log_likelihood": own.log_likelihood.mean(),
            "regret": self.regret[name].mean(),
            "mse": own.squared_error.mean(),
            "risk": own.portfolio_return.std() * self.periods_per_year**0.5,
            "rows": len(self.scored),
            "qlike": (2 * own.log_volume + own.distance).mean(),
            "mahalanobis": mahalanobis_ratio(own),
            "bias": surprises.std(ddof=1) if len(surprises) > 1 else np.nan,
        }
