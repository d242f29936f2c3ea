"""One covariance for all time."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.compose.refine import Refinable
from covjax.core.columns import Columns, Places, square_table
from covjax.core.coordinates import Coordinates, Values, covariance_at, covariance_coordinates
from covjax.core.decays import no_decay
from covjax.core.discrete import as_floats, restored
from covjax.core.forecast import Forecast
from covjax.core.linalg import diagonal, divide, factorisation, matvec, with_diagonal
from covjax.core.linalg.lapack import matmul
from covjax.core.parameters import Fixed, flag
from covjax.core.predictor import FeatureRow, FeatureRows, Row, Rows, state_after, with_columns
from covjax.core.trees import cast, is_traced
from covjax.core.validity import check_covariance
from covjax.predictors.moving.average import ewma
from covjax.solvers.minimum import Point


class Constant(Refinable):
    """See `constant`."""

    covariance: Fixed | None
    centre: Fixed | None
    ready: Bool[Array, " n"] | None = eqx.field(converter=as_floats)
    mean: bool = eqx.field(static=True)
    estimated: bool = eqx.field(static=True)  # false if the user supplied the matrix

    _drift_is_exact = True
    _makes_no_gaps = True

    def __repr__(self) -> str:
        return f"constant({'mean=True' if self.mean else '' if self.estimated else repr(self.covariance)})"

    @property
    def _has_coefficients(self) -> bool:
        return self.estimated

    @property
    def _has_asset_table(self) -> bool:
        return not self.estimated

    def _for_columns(self, places: Places) -> Self:
        if self.estimated:
            return self
        covariance, centre, ready = self._moments()
        block = covariance[places[:, None], places]
        return type(self)(Fixed(block), Fixed(centre[places]), ready[places], self.mean, self.estimated)

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        if not self.estimated:
            return self
        centre = column_means(y) if self.mean else jnp.zeros_like(y[0])
        forecast = second_moment(y - centre)
        return type(self)(Fixed(forecast.covariance), Fixed(centre), forecast.ready, self.mean, self.estimated)

    def init(self, n: int) -> tuple[()]:
        if (width := len(self._moments()[0])) != n:
            raise ValueError(f"constant() holds a covariance of {width} assets, but the data has {n}. Fit it again.")
        return ()

    def predict(self, state: tuple[()], x: FeatureRow = None) -> Forecast:
        return Forecast.dense(*self._moments())

    def update(self, state: tuple[()], y: Row, x: FeatureRow = None) -> tuple[()]:
        return state

    @property
    def movable(self) -> bool:
        return self.estimated

    def coordinates(self) -> tuple[Point, Point]:
        n = len(self._moments()[0])
        return jnp.zeros(n * (n + 1)), jnp.full(n * (n + 1), -jnp.inf)

    def moved(self, point: Point, converged: Bool[Array, ""]) -> Self:
        covariance, centre, ready = self._moments()
        n = len(centre)
        root = factorisation.root(covariance)
        change = point[n:].reshape(n, n)
        after = matmul(root, with_diagonal(jnp.triu(change), jnp.exp(diagonal(change))))
        centre = centre + matvec(root, point[:n] * self.mean)
        return type(self)(Fixed(matmul(after, after.T)), Fixed(centre), ready, self.mean, True)

    def _coordinates(self) -> Coordinates | None:
        if not self.estimated or self.covariance is None:
            return None
        covariance, centre, _ = self._moments()
        values = covariance_coordinates(jnp.asarray(covariance))
        mean = {"mean": centre / jnp.exp(values["volatility"])} if self.mean else {}
        return Coordinates(values | mean, Constant._at)

    def _at(self, values: Values) -> Self:
        covariance = covariance_at(values["volatility"], values["correlation"])
        centre = values.get("mean", 0) * jnp.sqrt(diagonal(covariance))
        return type(self)(Fixed(covariance), Fixed(centre), self.ready, self.mean, True)

    def _moments(self) -> tuple[Float[Array, "n n"], Row, Bool[Array, " n"]]:
        if self.covariance is None or self.centre is None or self.ready is None:
            raise ValueError("constant() has no covariance yet. Call model = covjax.fit(model, training_rows) first.")
        return self.covariance.value, self.centre.value, restored(self.ready)


def constant(covariance: Float[ArrayLike, "n n"] | None = None, *, mean: bool = False) -> Constant:
    """The same forecast for every row: `covariance`, or else the average y yᵀ of the rows given to `fit`.

    Args:
        covariance: a positive semidefinite matrix, or None to estimate one. A frame is matched by name.
        mean: let `fit` estimate the mean, and the covariance around it.

    Returns:
        A predictor. It needs `fit` unless it was given a covariance.

    Example:
        >>> cj.predict(cj.fit(cj.constant(), returns), returns).volatility.round(4).tolist()
        [0.0233, 0.0239, 0.0152, 0.0255]
    """
    if covariance is None:
        return Constant(None, None, None, flag(mean, "mean"), estimated=True)
    if mean:
        raise ValueError("constant(mean=True) estimates both mean and covariance in fit, so leave the covariance out.")
    values, names = square_table(covariance, "constant's covariance")
    matrix = Fixed(values)
    shape = matrix.value.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"constant's covariance must be a square matrix, but has shape {shape}.")
    if not is_traced(matrix):
        check_covariance(matrix.value, "constant's covariance")
    model = Constant(matrix, Fixed(np.zeros(shape[0])), diagonal(matrix.value) > 0, False, estimated=False)
    return with_columns(model, None if names is None else Columns(names))


def second_moment(y: Rows) -> Forecast:
    """The average y yᵀ, through any gaps, as a forecast with zero mean."""
    average = ewma(no_decay(), min_periods=1)
    return cast(average.predict(state_after(average, y, None)), y.dtype)


def column_means(y: Rows) -> Row:
    """The mean of each column's observations; zero if it has none."""
    seen = ~jnp.isnan(y)
    values = jnp.where(seen, y, 0)
    # Measured from an observation, so that a constant column centres to exactly zero.
    origin = jnp.take_along_axis(values, seen.argmax(0)[None], axis=0)[0]
    return origin + divide(jnp.where(seen, values - origin, 0).sum(0), seen.sum(0, dtype=y.dtype), seen.any(0))
