"""The contract of a predictor, and the whole-path functions that follow from it."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from covjax.core.blocks import run_blocks, scan_blocks
from covjax.core.forecast import Forecast
from covjax.core.scales import Covariance
from covjax.core.scores import Scores
from covjax.core.trees import cast, take

Row = Float[Array, " n"]
Rows = Float[Array, "T n"]
FeatureRow = Float[Array, " p"] | None
FeatureRows = Float[Array, "T p"] | None


class Predictor(eqx.Module):
    """Given the rows so far and today's features, the law of the next row.

    A subclass writes `init`, `predict` and `update`, and `fit` if it has coefficients. The other
    methods follow from those; an override may be faster, but must give the same answer.
    """

    @abc.abstractmethod
    def init(self, n: int) -> Any:
        """The state before any row of `n` assets."""

    @abc.abstractmethod
    def predict(self, state: Any, x: FeatureRow = None) -> Forecast:
        """The law of the next row, whose features are `x`."""

    @abc.abstractmethod
    def update(self, state: Any, y: Row, x: FeatureRow = None) -> Any:
        """The state after one more row. NaN in `y` means not observed."""

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        """A copy with coefficients estimated from these rows. Call `covjax.fit`, which first casts to their dtype."""
        return self

    @property
    def has_coefficients(self) -> bool:
        """Whether `fit` learns anything, so that the rows it saw are no longer out of sample."""
        return type(self).fit is not Predictor.fit

    @property
    def always_ready(self) -> bool:
        """Whether every asset is ready from the first row. A chain can then use this stage's own `sweep_scores`."""
        return False

    @property
    def reads_features(self) -> bool:
        """Whether a row's own features reach its forecast, or will once it is fitted with them."""
        return False

    @property
    def has_late_features(self) -> bool:
        """Whether its features come with their row, and so are read only by `update`."""
        return False

    def __call__(self, y: Float[ArrayLike, "T n"], x: Float[ArrayLike, "T p"] | None = None) -> Forecast:
        """The whole path: row t of the result is the law of `y[t]`."""
        return forecast_path(self, *as_rows(y, x))

    def drift(self, state: Any) -> Any:
        """The state after a row that is not yet known, and is taken to be as forecast. The default never reverts."""
        return state

    def ahead(self, state: Any, horizon: int, x: FeatureRow = None) -> tuple[Forecast, Forecast]:
        """The law of the sum of the next `horizon` rows, and that of the last of them. Features stay at `x`."""
        first = self.predict(state, x)
        dtype = first.mean.dtype

        def step(state: Any, _: None) -> tuple[Any, tuple[Row, Float[Array, "n n"]]]:
            law = self.predict(state, x)
            return cast(self.drift(state), dtype), (law.mean, law.scale.unfactored)

        _, (means, covariances) = jax.lax.scan(step, cast(state, dtype), length=horizon)
        total = first.replace(mean=means.sum(0), scale=Covariance.of(covariances.sum(0)))
        return total, first.replace(mean=means[-1], scale=Covariance.of(covariances[-1]))

    def sweep(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Forecast]:
        """The state after a block of rows, and the forecast that came before each."""
        if not jax.tree.leaves(state):
            return state, jax.vmap(lambda features: self.predict(state, features), axis_size=len(y))(x)

        def step(state: Any, row: tuple[Row, FeatureRow]) -> tuple[Any, Forecast]:
            return cast((self.update(state, *row), self.predict(state, row[1])), y.dtype)

        return jax.lax.scan(step, cast(state, y.dtype), (y, x))

    def sweep_scores(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Scores]:
        """As `sweep`, for a caller who needs only likelihoods."""
        state, forecasts = self.sweep(state, y, x)
        return state, forecasts.scores(y)

    def path_scores(self, y: Rows, x: FeatureRows = None) -> Scores:
        """The scores of every row, from the start."""
        return scan_blocks(self.sweep_scores, self.init(y.shape[1]), y, x)

    def advance(self, state: Any, y: Rows, x: FeatureRows = None) -> Any:
        """The state after any number of rows, with no forecasts."""

        def step(state: Any, row: tuple[Row, FeatureRow]) -> tuple[Any, None]:
            return cast(self.update(state, *row), y.dtype), None

        return jax.lax.scan(step, cast(state, y.dtype), (y, x))[0]


class BlockPredictor(Predictor):
    """A predictor written as `sweep`. One row is a block of one."""

    @abc.abstractmethod
    def sweep(self, state: Any, y: Rows, x: FeatureRows = None) -> tuple[Any, Forecast]: ...

    @eqx.filter_jit
    def update(self, state: Any, y: Row, x: FeatureRow = None) -> Any:
        rows, features = as_rows(y[None], None if x is None else x[None])
        return cast(self, rows.dtype).sweep(cast(state, rows.dtype), rows, features)[0]


def as_rows(y: Float[ArrayLike, "T n"], x: Float[ArrayLike, "T p"] | None) -> tuple[Rows, FeatureRows]:
    """Outcomes and features as JAX arrays of one real dtype, float32 at least."""
    y = jnp.asarray(y) * 1.0
    y = y.astype(jnp.promote_types(y.dtype, jnp.float32))
    if y.ndim != 2 or 0 in y.shape:
        raise ValueError(f"y must have shape (rows, assets), with one or more of each, but has shape {y.shape}.")
    if x is None:
        return y, None
    x = jnp.asarray(x, y.dtype)
    if x.ndim != 2 or len(x) != len(y):
        raise ValueError(f"x must have shape ({len(y)}, features), a row for each row of y, but has shape {x.shape}.")
    return y, x


def check_features(name: str, width: int | None, x: Float[Array, "*rows p"] | None) -> Float[Array, "*rows p"]:
    """The features, or an error if they are absent or have another width than `name` was fitted on."""
    if x is None or not x.shape[-1]:
        raise ValueError(f"{name} reads features, but none were given. Pass x, with a row for each row of y.")
    if width is not None and x.shape[-1] != width:
        raise ValueError(f"{name} was fitted on {width} features, but x has {x.shape[-1]} columns. Give the same ones.")
    return x


@eqx.filter_jit
def forecast_path(predictor: Predictor, y: Rows, x: FeatureRows) -> Forecast:
    """The forecast of every row."""
    predictor = cast(predictor, y.dtype)
    return scan_blocks(predictor.sweep, predictor.init(y.shape[1]), y, x)


@eqx.filter_jit
def forecast_rows(predictor: Predictor, y: Rows, x: FeatureRows, rows: Int[Array, " K"]) -> Forecast:
    """The forecasts of these rows alone. No others are held."""
    predictor = cast(predictor, y.dtype)
    start, slots = (
        cast(predictor.init(y.shape[1]), y.dtype),
        jnp.full(2 * len(y), len(rows)).at[rows].set(jnp.arange(len(rows))),
    )

    def kernel(carry: tuple[Any, Array, Forecast], y: Rows, x: FeatureRows) -> tuple[Any, None]:
        state, forecasts = cast(predictor.sweep(carry[0], y, x), y.dtype)
        places = slots[carry[1] + jnp.arange(len(y))]
        kept = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), carry[2], forecasts)
        return (state, carry[1] + len(y), kept), None

    shapes = jax.eval_shape(lambda: cast(predictor.sweep(start, *take((y, x), slice(1)))[1], y.dtype))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(rows), *leaf.shape[1:]), leaf.dtype), shapes)
    return run_blocks(kernel, (start, jnp.array(0), blank), y, x)[0][2]


@eqx.filter_jit
def score_path(predictor: Predictor, y: Rows, x: FeatureRows) -> Scores:
    """The scores of every row, in memory that grows with T·n."""
    return cast(predictor, y.dtype).path_scores(y, x)


@eqx.filter_jit
def state_after(predictor: Predictor, y: Rows, x: FeatureRows) -> Any:
    """The state after all rows."""
    predictor = cast(predictor, y.dtype)
    return predictor.advance(cast(predictor.init(y.shape[1]), y.dtype), y, x)


def forecast_from(predictor: Predictor, state: Any, x: FeatureRow, horizon: int, cumulative: bool) -> Forecast:
    """The forecast of the sum of the next `horizon` rows, or, unless `cumulative`, of the last of those."""
    return predictor.predict(state, x) if horizon == 1 else predictor.ahead(state, horizon, x)[not cumulative]


@eqx.filter_jit
def fit_coefficients(predictor: Predictor, y: Rows, x: FeatureRows) -> Predictor:
    """`predictor.fit`, compiled, in the data's dtype."""
    return cast(predictor, y.dtype).fit(y, x)


def require_predictor(candidate: Any, place: str) -> Predictor:
    """The candidate itself, or an error that says what `place` takes."""
    if isinstance(candidate, Predictor):
        return candidate
    if callable(candidate) and hasattr(candidate, "__name__"):
        raise TypeError(f"{place} needs a predictor, but got {candidate.__name__} itself. Call it to make one.")
    raise TypeError(f"{place} needs a predictor, such as covjax.ewma(63), but got a {type(candidate).__name__}.")
