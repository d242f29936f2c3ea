"""Checked inputs, and the device and precision in which the core runs on them."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool

from covjax.api import alignment, checks, diagnostics, streaming
from covjax.api.running import Result, Runner, in_float64, on_device, run_directly, to_numpy
from covjax.api.tables import Table, as_table
from covjax.api.weighting import padded_weights
from covjax.core.devices import Device, pick_place
from covjax.core.pieces import Kernel, whole_path
from covjax.core.predictor import FeatureRows, Predictor, Rows, as_rows, require_predictor, state_after
from covjax.core.trees import is_traced, nodes


@dataclass(frozen=True)
class Inputs:
    """Outcomes and features, ready to run.

    `pure` inputs are JAX arrays or are under a JAX transform: they keep their dtype and give JAX
    arrays. The others run in float64 and give NumPy arrays.
    """

    y: Table
    x: Table | None
    device: Device | None
    pure: bool
    runner: Runner = run_directly
    following: Any = None  # the features of the row after the last, if x had them

    def rows(self, span: Any) -> Self:
        return replace(self, y=self.y.rows(span), x=self.x and self.x.rows(span), following=None)

    def on_host(self) -> Self:
        """For a verb that works in float64 whatever it is given."""
        y = self.y._replace(values=np.asarray(self.y.values, np.float64))
        return replace(self, y=y, device=pick_place(self.device), pure=False)

    def run(self, function: Callable[..., Result], predictor: Any, *more: Any) -> Result:
        """`function(predictor, y, x, *more)`."""
        # As arrays, a predictor's plain floats are not compiled in.
        predictor = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, predictor)
        if self.pure:
            rows = as_rows(self.y.values, self.x and self.x.values)
            if isinstance(self.device, Mesh):
                with jax.set_mesh(self.device):
                    return function(predictor, *rows, *more)
            return function(predictor, *(jax.device_put(rows, self.device) if self.device else rows), *more)
        with in_float64(self.device):
            return to_numpy(self.runner(function, predictor, *self.arrays, *more))

    def learn(self, function: Callable[..., Result], predictor: Predictor, *more: Any) -> Result:
        """`run`, for a function that skips rows of NaN. Those make up one of a few lengths, which share a program."""
        # A user's own part may count on rows without gaps.
        if self.pure or not all(type(part).__module__.startswith("covjax.") for part in nodes(predictor, eqx.Module)):
            return self.run(function, predictor, *more)
        (y, x), rows = self.arrays, streaming.roomy(len(self.y.values))
        padded = replace(
            self,
            y=self.y._replace(values=streaming.pad_rows(y, rows, np.nan)),
            x=self.x and self.x._replace(values=streaming.pad_rows(x, rows)),
        )
        return padded.run(function, padded_weights(predictor, rows), *more)

    def stream(
        self,
        kernel: Kernel,
        model: Any,
        *alongside: Any,
        kept: Bool[np.ndarray, " T"] | None = None,
        matrices: bool = False,
    ) -> Any:
        """What the kernel gives for each row, or each that is kept. `matrices` warns that it gives one for each."""
        if self.pure:
            assert kept is None, "a pure path is whole"
            return self.run(whole_path, model, kernel, *alongside)
        kept = np.ones(len(self.y.values), bool) if kept is None else kept
        with in_float64(self.device):
            return streaming.stream(self.runner, kernel, model, (*self.arrays, *alongside), kept, matrices)

    def from_end(self, function: Callable[..., Result], predictor: Predictor, *more: Any) -> Result:
        """`function(predictor, state, *more, dtype)`, for the state after the last row."""
        if self.pure:
            return self.run(_from_end, predictor, function, *more)
        with in_float64(self.device):
            predictor = on_device(predictor)
            state = streaming.advance(self.runner, predictor, *self.arrays)
            return to_numpy(self.runner(function, predictor, state, *more, np.float64))

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.y.values, None if self.x is None else np.asarray(self.x.values, float)

    def admit(self, predictor: Any, verb: str, rows_ahead: int = 0) -> None:
        """Check that the predictor can run on these inputs."""
        checks.check_given_rows(require_predictor(predictor, verb), len(self.y.values) + rows_ahead)
        checks.check_feature_timing(predictor)
        diagnostics.warn_about_memory(predictor, self.y)


class Holder(abc.ABC):
    """A predictor with more beside it. The verbs take one wherever they take a predictor."""

    @abc.abstractmethod
    def predictor_for(self, y: Table) -> Predictor:
        """The predictor, or an error if it should not be run on these rows from the start."""

    @abc.abstractmethod
    def predict(self, x_next: Any = None, horizon: int = 1, *, cumulative: bool = True) -> Any: ...


def unwrapped(p: Any, inputs: Inputs) -> Any:
    return p.predictor_for(inputs.y) if isinstance(p, Holder) else p


def prepare(y: Any, x: Any, device: Any, allow_levels: bool, *also_traced: Any, lagged: bool = False) -> Inputs:
    """Check the data, warn about it, and decide where it runs. With `lagged`, the features are delayed one row."""
    outcomes = as_table(y, "y")
    features, following = (None, None) if x is None else alignment.align_features(outcomes, _features(x), lagged)
    if not is_traced(outcomes.values):
        checks.check_finite(outcomes, "y")
        if not allow_levels:
            checks.check_not_prices(outcomes)
        diagnostics.warn_about_data(outcomes)
    if features is not None and not is_traced(features.values):
        checks.check_finite(features, "x")
        alignment.check_gaps(features)
    # Under jit, even arithmetic on constants is traced.
    pure = isinstance(y, jax.Array) or is_traced((features and features.values, also_traced, jnp.negative(np.int8(0))))
    place = None if pure and device is None else pick_place(device)
    return Inputs(outcomes, features, place, pure, following=following)


@eqx.filter_jit
def _from_end(predictor: Predictor, y: Rows, x: FeatureRows, function: Callable[..., Result], *more: Any) -> Result:
    return function(predictor, state_after(predictor, y, x), *more, y.dtype)


def _features(x: Any) -> Table:
    is_one_column = isinstance(x, np.ndarray | jax.Array) and x.ndim == 1
    return as_table(x[:, None] if is_one_column else x, "x")
