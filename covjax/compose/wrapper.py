"""The plumbing shared by combinators of a single predictor."""

import abc
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from covjax.core.forecast import Forecast
from covjax.core.predictor import FeatureRow, FeatureRows, Predictor, Row, Rows
from covjax.core.scores import Scores


class Wrapper(Predictor):
    """Runs `inner` on outcomes changed by `inward`, and changes its forecasts by `outward`."""

    inner: Predictor

    @abc.abstractmethod
    def outward(self, forecast: Forecast) -> Forecast: ...

    @abc.abstractmethod
    def outward_scores(self, scores: Scores) -> Scores: ...

    def inward(self, y: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return y

    def owner(self, state: Any) -> Predictor:
        """The predictor whose state this is."""
        return self.inner

    @property
    def has_coefficients(self) -> bool:
        return self.inner.has_coefficients

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        return eqx.tree_at(lambda wrapper: wrapper.inner, self, self.inner.fit(self.inward(y), x))

    def init(self, n: int) -> Any:
        return self.inner.init(n)

    def predict(self, state: Any, x: FeatureRow = None) -> Forecast:
        return self.outward(self.owner(state).predict(state, x))

    def update(self, state: Any, y: Row, x: FeatureRow = None) -> Any:
        return self.owner(state).update(state, self.inward(y), x)

    def drift(self, state: Any) -> Any:
        return self.owner(state).drift(state)

    def ahead(self, state: Any, horizon: int, x: FeatureRow = None) -> tuple[Forecast, Forecast]:
        total, last = self.owner(state).ahead(state, horizon, x)
        return self.outward(total), self.outward(last)

    def sweep(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Forecast]:
        state, forecasts = self.owner(state).sweep(state, self.inward(y), x)
        return state, self.outward(forecasts)

    def sweep_scores(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Scores]:
        state, scores = self.owner(state).sweep_scores(state, self.inward(y), x)
        return state, self.outward_scores(scores)

    def advance(self, state: Any, y: Rows, x: FeatureRows = None) -> Any:
        return self.owner(state).advance(state, self.inward(y), x)
