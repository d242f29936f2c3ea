"""The contract of a feature map."""

import abc
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from covjax.core.predictor import Rows

Features = Float[Array, "T p"]


class FeatureMap(eqx.Module):
    """Row t of its output may use the features up to row t, and the outcomes before row t."""

    def fit(self, y: Rows, x: Features) -> Self:
        """A copy fitted to the rows that have an outcome."""
        return self

    def width(self, n: int, p: int) -> int:
        """How many features it makes from `n` assets and `p` features."""
        return p

    def init(self, n: int, p: int) -> Any:
        return ()

    @abc.abstractmethod
    def sweep(self, state: Any, y: Rows, x: Features) -> tuple[Any, Float[Array, "T width"]]:
        """The state after these rows, and their new features."""
