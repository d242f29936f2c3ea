"""The contract of a predictor, and the whole-path functions that follow from it."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Float, PyTree, Shaped

from covjax.core.columns import Columns, Places, as_names, go_by_position, listing
from covjax.core.discrete import or_gradient
from covjax.core.forecast import Forecast
from covjax.core.outlook import Outlook
from covjax.core.rows import block_rows, initial_state, run_rows
from covjax.core.scores import Scores
from covjax.core.trees import cast, is_foreign, map_nodes, nodes, take

Row = Float[Array, " n"]
Rows = Float[Array, "T n"]
FeatureRow = Float[Array, " p"] | None
FeatureRows = Float[Array, "T p"] | None
State: TypeAlias = PyTree
Model = TypeVar("Model", bound="Predictor")

# So many are run as one: their forecasts are all kept anyway, and a small model's take less than a loop step.
_STATELESS_BLOCKS = 16


class Use(NamedTuple):
    """What a predictor is asked to do."""

    verb: str
    rows: int
    assets: int


class Predictor(eqx.Module):
    """Given the rows so far and today's features, the distribution of the next row.

    A subclass writes `init`, `predict` and `update`, and `fit` if it has coefficients. The predictors among its
    fields are its parts. What it reads, checks and fits follows from them, so it forwards nothing else.
    """

    # The names that its numbers belong to. No constructor takes them, and the engine strips them before it compiles.
    _columns: Columns | None = eqx.field(static=True, default=None, init=False, repr=False)
    # What it has learned from, as a `core.training.Note`. The engine strips that too.
    _training: Any = eqx.field(static=True, default=None, init=False, repr=False)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in {"__repr__", "__str__"} & set(vars(cls)):
            setattr(cls, name, or_gradient(vars(cls)[name]))

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        object.__setattr__(self, "_columns", None)  # whatever `__init__` a subclass has, so that equal forms are equal
        object.__setattr__(self, "_training", None)
        return self

    @abc.abstractmethod
    def init(self, n: int) -> State:
        """The state before any row of `n` assets."""

    @abc.abstractmethod
    def predict(self, state: State, x: FeatureRow = None) -> Forecast:
        """The forecast of the next row, whose features are `x`."""

    @abc.abstractmethod
    def update(self, state: State, y: Row, x: FeatureRow = None) -> State:
        """The state after one more row. NaN in `y` means not observed."""

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        """A copy with coefficients estimated from these rows. Call `covjax.fit`, which first casts to their dtype."""
        if unfitted := [part for part in children(self) if part._has_coefficients]:
            raise TypeError(
                f"{type(self).__name__} has no fit method, so {unfitted[0]!r} inside it cannot be fitted. Add "
                "fit(self, y, x=None), which gives a copy with that part fitted on the rows that it will be fed."
            )
        return self

    def drift(self, state: State) -> State:
        """The state after a row of average size. Without this method, a horizon is followed through `update`."""
        return state

    def sweep(self, state: State, y: Rows, x: FeatureRows = None) -> tuple[State, Forecast]:
        """The state after a block of rows, and the forecast that came before each. It must equal the steps."""

        def predict(state: State, features: FeatureRow) -> Forecast:
            forecast = self.predict(state, features)
            return _excused(forecast, features) if features is not None and is_foreign(self) else forecast

        if not jax.tree.leaves(state):
            return state, jax.vmap(lambda features: predict(state, features), axis_size=len(y))(x)

        def step(state: State, row: tuple[Row, FeatureRow]) -> tuple[State, Forecast]:
            return cast((self.update(state, *row), predict(state, row[1])), y.dtype)

        return jax.lax.scan(step, cast(state, y.dtype), (y, x))

    @property
    def reads_features(self) -> bool:
        """Whether a row's own features reach its forecast, or will once it is fitted with them."""
        return False

    @property
    def has_late_features(self) -> bool:
        """Whether its features come with their row, and so are read only by `update`."""
        return False

    def __call__(self, y: Float[ArrayLike, "T n"], x: Float[ArrayLike, "T p"] | None = None) -> Forecast:
        """The whole path: row t of the result is the forecast of `y[t]`."""
        _check_order(self, y, x)
        rows, features = as_rows(y, x)
        predictor = self
        if features is not None and any(part.has_late_features for part in parts(self)):
            predictor = self._for_features(Columns(None, tuple(range(features.shape[-1]))))
        return forecast_path(without_columns(predictor), rows, features)

    # The rest is private. These facts are about one predictor alone; callers read them off all `parts`.

    @property
    def _drift_is_exact(self) -> bool:
        """Whether its parts' drifts and its own give the average of `simulate`. A user's `drift` is trusted."""
        return is_foreign(self) and type(self).drift is not Predictor.drift

    @property
    def _mean_reacts(self) -> bool:
        """Whether a surprise in one row can move the mean of a later one."""
        return is_foreign(self)

    @property
    def _given_rows(self) -> int | None:
        """For how many rows it was given data of its own, such as their covariances."""
        return None

    @property
    def _counts_rows(self) -> bool:
        """Whether its forecast depends on a row's number, so that it matters where the data starts."""
        return self._given_rows is not None

    @property
    def _simulated(self) -> "Predictor":
        """What takes in simulated rows in its place."""
        return self

    @property
    def _short_names(self) -> dict[str, str]:
        """How its hyper-parameters' names start in its fields, and how they start for users."""
        return {"inner.": ""}

    @property
    def _has_asset_table(self) -> bool:
        """Whether it was given numbers for each asset, which no fit replaces."""
        return False

    @property
    def _maps_features(self) -> bool:
        """Whether it turns x into other features for its part."""
        return False

    @property
    def _makes_no_gaps(self) -> bool:
        """Whether a row that has all assets, or none, is still so wherever it is averaged inside."""
        return False

    @property
    def _tolerates_copies(self) -> bool:
        """Whether its own fit allows for columns that are sums of others."""
        return False

    def _outlook(self, state: State, x: FeatureRows, horizon: int) -> Outlook | None:
        """The next rows, whose features are `x`, if it has a model of them that is not its own steps."""
        return None

    def _runs_on(self, n: int) -> bool | None:
        """Whether a user's functions can serve so many assets; None if it holds no such functions."""
        return None

    def _for_columns(self, places: Places) -> Self:
        """A copy in which what it was given for each asset is cut down to the assets at these places."""
        return self

    def _for_rows(self, places: Places) -> Self:
        """A copy for data whose rows are its own at these places. A place may lie outside the rows that it knows."""
        raise ValueError(f"{self!r} has a table that starts with the first row that it learned from. Start y there.")

    def _part_columns(self, columns: Columns) -> list[Columns]:
        """The names of the columns that reach each of its `children`, given those that reach it."""
        return [columns] * len(children(self))

    # These go down to the parts by default.

    @property
    def _has_coefficients(self) -> bool:
        """Whether `fit` learns anything, so that the rows it saw are no longer out of sample."""
        return type(self).fit is not Predictor.fit or any(part._has_coefficients for part in children(self))

    def _long_block_numbers(self, n: int) -> float:
        """About how many numbers a gradient holds for each row of a long block; infinite if it would loop over them."""
        inside = children(self)
        is_wrapper = len(inside) == 1 and not isinstance(self, BlockPredictor) and not is_foreign(self)
        return inside[0]._long_block_numbers(n) if is_wrapper else math.inf

    def _check(self, use: Use) -> Iterator[Warning]:
        """Raise if it cannot serve this use, and give any warnings about it."""
        for part in children(self):
            yield from part._check(use)

    def _for_assets(self, n: int) -> Self:
        """A copy for a live model that has, or has grown to, so many assets."""
        return map_children(lambda part: part._for_assets(n), self)

    def _for_features(self, columns: Columns) -> Self:
        """A copy that knows how many late features reach it, and their names. Unnamed ones are numbered from 0."""
        fed = iter(self._part_columns(columns))
        return map_children(lambda part: part._for_features(next(fed)), self)

    def _for_days(self, days: Shaped[np.ndarray, " T"] | None) -> Self:
        """A copy whose dated tables are placed among rows with these days."""
        return map_children(lambda part: part._for_days(days), self)

    def _weighted(self, weights: Float[Array, " T"] | None) -> Self:
        """A copy whose `fit` gives the rows these weights."""
        if self._has_coefficients and not any(part._has_coefficients for part in children(self)):
            raise ValueError(f"{self!r} cannot take sample weights. They are for feature models, such as regression().")
        return map_children(lambda part: part._weighted(weights), self)

    def _sweep_scores(self, state: State, y: Rows, x: FeatureRows = None) -> tuple[State, Scores]:
        """As `sweep`, for a caller who needs only likelihoods."""
        state, forecasts = self.sweep(state, y, x)
        return state, forecasts.scores(y)


class BlockPredictor(Predictor):
    """A predictor written as `sweep`. One row is a block of one."""

    @abc.abstractmethod
    def sweep(self, state: State, y: Rows, x: FeatureRows = None) -> tuple[State, Forecast]: ...

    @eqx.filter_jit
    def update(self, state: State, y: Row, x: FeatureRow = None) -> State:
        rows, features = as_rows(y[None], None if x is None else x[None])
        return cast(self, rows.dtype).sweep(cast(state, rows.dtype), rows, features)[0]


def parts(tree: PyTree) -> Iterator[Predictor]:
    """Every predictor in the tree, outermost first: the walk from which facts about a composition come."""
    return nodes(tree, Predictor)


def children(predictor: Predictor) -> list[Predictor]:
    """The predictors directly inside this one."""
    return [node for node in jax.tree.leaves(predictor, _is_child_of(predictor)) if isinstance(node, Predictor)]


def children_by_path(predictor: Predictor) -> list[tuple[KeyPath, Predictor]]:
    """Its `children`, each after its path."""
    found = jax.tree.leaves_with_path(predictor, _is_child_of(predictor))
    return [(path, node) for path, node in found if isinstance(node, Predictor)]


def without_children(predictor: Predictor) -> PyTree:
    """What it holds itself, with None in place of each of its `children`."""
    return map_children(lambda _: None, predictor)  # type: ignore[arg-type, return-value]


def takes_features(part: Predictor) -> bool:
    """Whether it reads x itself in any way: before its row, with it, or to map it."""
    return part.reads_features or part.has_late_features or part._maps_features


def map_children(function: Callable[[Predictor], Predictor], predictor: Model) -> Model:
    """A copy with each of its `children` replaced."""
    is_child = _is_child_of(predictor)
    return jax.tree.map(lambda node: function(node) if is_child(node) else node, predictor, is_leaf=is_child)


def with_columns(predictor: Model, columns: Columns | None) -> Model:
    """A copy that has these names."""
    return predictor if predictor._columns == columns else annotated(predictor, _columns=columns)


def annotated(predictor: Model, **notes: Any) -> Model:
    """A copy with these values in the fields that no constructor takes."""
    copy = object.__new__(type(predictor))
    vars(copy).update(vars(predictor), **notes)
    return copy


def without_columns(tree: PyTree) -> PyTree:
    """The tree with no names or dates in any predictor, so that one compiled program serves them all."""

    def stripped(predictor: Predictor) -> Predictor:
        return annotated(map_children(stripped, predictor), _columns=None, _training=None)

    has_any = any(part._columns or part._training for part in parts(tree))
    return map_nodes(stripped, tree, Predictor) if has_any else tree


def _check_order(predictor: Predictor, y: Any, x: Any) -> None:
    """A call goes by position, so refuse a frame whose names say otherwise."""
    columns = next((part._columns for part in parts(predictor) if part._columns), Columns())
    for names, frame in ((columns.assets, y), (columns.features, x)):
        given = as_names(getattr(frame, "columns", ()))
        if names and given and names != given and not go_by_position(names, given):
            raise ValueError(
                f"Calling {predictor!r} goes by position, and its columns are {listing(names)}, not {listing(given)}. "
                "Use covjax.forecast, which matches them by name."
            )


def _excused(forecast: Forecast, x: Float[Array, "*n p"]) -> Forecast:
    """A NaN variance that a missing feature put in a user's forecast is no divergence: that asset is not ready."""
    is_missing = jnp.isnan(x).any()
    excused = is_missing & jnp.isnan(forecast.volatility)
    scale = jax.tree.map(lambda leaf: jnp.where(is_missing & jnp.isnan(leaf), 1, leaf), forecast.scale)
    return forecast.replace(mean=jnp.where(excused, 0, forecast.mean), scale=scale, ready=forecast.ready & ~excused)


def _is_child_of(predictor: Predictor) -> Callable[[PyTree], bool]:
    return lambda node: node is not predictor and isinstance(node, Predictor)


@eqx.filter_jit
def forecast_path(predictor: Predictor, y: Rows, x: FeatureRows) -> Forecast:
    """The forecast of every row."""
    rows, n = y.shape
    block = None
    if not jax.tree.leaves(eqx.filter_eval_shape(initial_state, predictor, n, y.dtype)):
        block = -(-rows // -(-rows // (_STATELESS_BLOCKS * block_rows(n))))
    return run_rows(predictor, type(predictor).sweep, (y, x), block=block)[1]


@eqx.filter_jit
def score_path(predictor: Predictor, y: Rows, x: FeatureRows, recompute: bool = True) -> Scores:
    """The scores of every row, in memory that grows with T·n. Those after the last observed row mean nothing."""
    needed = None if recompute else len(y) - (~jnp.isnan(y)).any(1)[::-1].argmax()
    return run_rows(predictor, type(predictor)._sweep_scores, (y, x), recompute=recompute, needed=needed)[1]


def update_one(predictor: Predictor, state: State, y: Rows, x: FeatureRows) -> tuple[State, None]:
    """A kernel for blocks of one row, which gives only the state."""
    return predictor.update(state, *take((y, x), 0)), None


@eqx.filter_jit
def state_after(predictor: Predictor, y: Rows, x: FeatureRows) -> State:
    """The state after all rows."""
    return run_rows(predictor, update_one, (y, x), block=1, recompute=False)[0]


def fit_coefficients(predictor: Model, y: Rows, x: FeatureRows, weights: Float[Array, " T"] | None = None) -> Model:
    """`predictor.fit`, in the data's dtype."""
    if weights is None:
        return cast(predictor, y.dtype).fit(y, x)
    return cast(predictor._weighted(weights), y.dtype).fit(y, x)._weighted(None)


def as_rows(y: Float[ArrayLike, "T n"], x: Float[ArrayLike, "T p"] | None) -> tuple[Rows, FeatureRows]:
    """Outcomes and features as JAX arrays of one real dtype, float32 at least."""
    y = jnp.asarray(y) * 1.0
    y = y.astype(jnp.promote_types(y.dtype, jnp.float32))
    if y.ndim != 2 or 0 in y.shape:
        raise ValueError(f"y must have shape (rows, assets), with one or more of each, but has shape {y.shape}.")
    if x is None:
        return y, None
    x = jnp.asarray(x, y.dtype)
    if x.shape[:-1] not in (y.shape[:1], y.shape):
        raise ValueError(
            f"x must have shape ({len(y)}, features), a row for each row of y, or ({len(y)}, {y.shape[1]}, features) "
            f"if each asset has its own, but has shape {x.shape}."
        )
    return y, x


def check_features(name: str, width: int | None, x: Float[Array, "*rows p"] | None) -> Float[Array, "*rows p"]:
    """The features, or an error if they are absent or have another width than `name` was fitted on."""
    if x is None or not x.shape[-1]:
        raise ValueError(f"{name} reads features, but none were given. Pass x, with a row for each row of y.")
    if width is not None and x.shape[-1] != width:
        raise ValueError(f"{name} was fitted on {width} features, but x has {x.shape[-1]} columns. Give the same ones.")
    return x


def require_predictor(candidate: object, place: str) -> Predictor:
    """The candidate itself, or an error that says what `place` takes."""
    if isinstance(candidate, Predictor):
        return candidate
    name = getattr(candidate, "__name__", type(candidate).__name__)
    if isinstance(candidate, type) or (callable(candidate) and _is_our_function(candidate)):
        raise TypeError(f"{place} needs a predictor, but got {name} itself. Call it to make one.")
    if callable(candidate):
        raise TypeError(
            f"{place} needs a predictor, but got the function {name}. If it makes a predictor, call it. If it "
            "forecasts, make it one: covjax.from_window(f, rows) for f(params, window), covjax.from_features(f) for "
            "f(params, x), or covjax.from_steps(init, predict, update) for a recursion. A network goes in params."
        )
    raise TypeError(f"{place} needs a predictor, such as covjax.ewma(63), but got a {type(candidate).__name__}.")


def _is_our_function(candidate: object) -> bool:
    return hasattr(candidate, "__name__") and str(getattr(candidate, "__module__", "")).startswith("covjax.")
