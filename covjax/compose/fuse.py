"""The average of several predictors' precisions."""

import itertools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from covjax.compose.permute import permute
from covjax.core import factorisation, linalg
from covjax.core.forecast import Forecast
from covjax.core.parameters import row_count
from covjax.core.predictor import BlockPredictor, FeatureRow, FeatureRows, Predictor, Rows, require_predictor
from covjax.core.scales import Whitener


class Fusion(BlockPredictor):
    """See `fuse`."""

    parts: tuple[Predictor, ...]

    def __repr__(self) -> str:
        return f"fuse({', '.join(map(repr, self.parts))})"

    @property
    def has_coefficients(self) -> bool:
        return any(part.has_coefficients for part in self.parts)

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        return type(self)(tuple(part.fit(y, x) for part in self.parts))

    def init(self, n: int) -> tuple[Any, ...]:
        return tuple(part.init(n) for part in self.parts)

    def predict(self, state: tuple[Any, ...], x: FeatureRow = None) -> Forecast:
        return _average([part.predict(own, x) for part, own in zip(self.parts, state, strict=True)])

    def drift(self, state: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(part.drift(own) for part, own in zip(self.parts, state, strict=True))

    def sweep(self, state: tuple[Any, ...], y: Rows, x: FeatureRows = None) -> tuple[tuple[Any, ...], Forecast]:
        states, laws = zip(*(part.sweep(own, y, x) for part, own in zip(self.parts, state, strict=True)), strict=True)
        return states, _average(list(laws))


def fuse(*predictors: Predictor) -> Fusion:
    """The mean of the predictors' precisions, with their means weighted by precision.

    An asset is ready once all are ready for it. The tails are Gaussian unless all are Student-t.
    From Barratt and Boyd, who use it to lessen a whitener's dependence on the order of the assets.
    """
    if not predictors:
        raise ValueError("fuse needs at least one predictor, as in fuse(*orderings(regression(), 4)).")
    return Fusion(tuple(require_predictor(predictor, "fuse") for predictor in predictors))


def orderings(predictor: Predictor, assets: int, count: int = 4, *, seed: int = 0) -> list[Predictor]:
    """The predictor under `count` different orders of the assets, for `fuse`.

    They are the given order, its reverse, and then random orders, each followed by its reverse.
    """
    assets, rng = row_count(assets, "assets"), np.random.default_rng(seed)
    count = min(row_count(count, "count"), math.factorial(assets))
    draws = itertools.chain([np.arange(assets)], (rng.permutation(assets) for _ in itertools.count()))
    orders: dict[tuple[int, ...], None] = {}
    while len(orders) < count:
        order = tuple(next(draws).tolist())
        orders |= {order: None, order[::-1]: None}
    return [permute(predictor, order) for order in list(orders)[:count]]


def _average(laws: list[Forecast]) -> Forecast:
    precisions = jnp.stack([law.precision for law in laws])
    factor = factorisation.lower_factor(precisions.mean(0))
    pull = linalg.matvec(precisions, jnp.stack([law.mean for law in laws])).mean(0)
    dofs = [law.dof for law in laws if law.dof is not None]
    return Forecast(
        mean=linalg.solve_factored(factor, pull[..., None])[..., 0],
        scale=Whitener(factor),
        ready=jnp.stack([law.ready for law in laws]).all(0),
        converged=jnp.stack([law.converged for law in laws]).all(0),
        dof=jnp.stack(dofs).mean(0) if len(dofs) == len(laws) else None,
    )
