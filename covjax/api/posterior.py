"""The verb `posterior`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from covjax.api.inputs import Inputs, prepare
from covjax.api.labelled import match_columns
from covjax.api.labels import Labels
from covjax.api.tables import as_table
from covjax.api.verbs import Where
from covjax.compose.with_features import WithFeatures
from covjax.core.parameters import Between, one_of, row_count, scalar
from covjax.core.predictor import Predictor, require_predictor
from covjax.core.trees import nodes
from covjax.predictors.wishart import draws
from covjax.predictors.wishart.process import WishartProcess


class Band(NamedTuple):
    lower: Any
    median: Any
    upper: Any


@dataclass(frozen=True, repr=False)
class Posterior:
    """What is known of each row's covariance. On the training rows it has seen the future, and is no forecast."""

    predictor: Predictor
    inputs: Inputs
    key: PRNGKeyArray
    samples: int

    def __repr__(self) -> str:
        return f"<Posterior of {self.predictor!r} on {len(self.inputs.y.values)} rows>"

    def mean(self, of: str = "covariance") -> Any:
        """The mean of each row's "covariance", "volatility" or "correlation"."""
        return self._labelled(self._summary(of, None))

    def band(self, of: str = "volatility", level: float = 0.9) -> Band:
        """The central credible band of each row's "volatility", "correlation" or "covariance"."""
        share = Between(scalar(level, "level"), "level").value
        quantiles = self._summary(of, np.array([1 - share, 1, 1 + share]) / 2)
        return Band(*(self._labelled(quantiles[:, side]) for side in range(3)))

    def sample(self, count: int = 1) -> Any:
        """Whole paths of covariances, as an array of shape (count, rows, n, n)."""
        mapped = (part for own in nodes(self.predictor, WithFeatures) for part in nodes(own, WishartProcess))
        if any(part.form.inputs != "time" for part in mapped):
            raise ValueError(
                "Paths cannot be sampled through with_features. Map the features first, and pass them as x."
            )
        return self.inputs.run(draws.sample_paths, self.predictor, self.key, row_count(count, "count"))

    def log_density(self, future: Any, x_future: Any = None) -> Any:
        """The log predictive density of each of the rows that follow, none of which helps to forecast another."""
        values, labels = match_columns(future, self.inputs.y.labels)
        if (x_future is None) != (self.inputs.x is None):
            raise ValueError("Pass both x and x_future, the features of the future rows, or neither.")
        features = None if x_future is None else as_table(x_future, "x_future").values
        if features is not None and len(features) != len(values):
            raise ValueError(f"x_future has {len(features)} rows and future has {len(values)}. Give one for each.")
        density = self.inputs.run(draws.predictive_densities, self.predictor, values, features, self.key, self.samples)
        return density if self.inputs.pure else labels.by_row(np.asarray(density), "log_density")

    def _summary(self, of: str, levels: np.ndarray | None) -> Any:
        what = one_of(of, "of", ("volatility", "correlation", "covariance"))
        return self.inputs.run(draws.summarise_draws, self.predictor, self.key, self.samples, what, levels)

    def _labelled(self, values: Any) -> Any:
        labels = Labels(()) if self.inputs.pure else self.inputs.y.labels
        return labels.table(values) if values.ndim == 2 else labels.matrices(values)


def posterior(
    p: Predictor,
    y: Any,
    x: Any = None,
    *,
    key: PRNGKeyArray | int = 0,
    samples: int = 300,
    device: Where = None,
    allow_levels: bool = False,
) -> Posterior:
    """The posterior, by so many Monte Carlo samples, of a fitted Wishart process or a composition that has one.

    y starts with the rows that it was fitted on. To look further ahead, add rows of NaN.
    """
    if not any(nodes(require_predictor(p, "posterior"), WishartProcess)):
        raise ValueError(f"{p!r} has no posterior. Only wishart() and inverse_wishart() do, alone or in a composition.")
    key = jax.random.key(key) if isinstance(key, int) else key
    return Posterior(p, prepare(y, x, device, allow_levels, p), key, row_count(samples, "samples"))
