"""Run pure functions and kernels: traced for JAX input, and otherwise in one precision with the rows streamed."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from covjax.core.contexts import hurrying, sweeping
from covjax.core.predictor import Predictor, State, as_rows, update_one
from covjax.core.rows import Kernel, block_rows, initial_state, long_block_rows, run_rows
from covjax.core.sweeps import SHORTEST
from covjax.core.trees import is_foreign, nodes, take
from covjax.engine.cache import stored_program
from covjax.engine.devices import Device, pick_device, work_of
from covjax.engine.haste import HURRIED_SIZES, hurried_rows, sparing_gaps
from covjax.engine.memory import plain_exhaustion, require_room_to_run
from covjax.engine.padding import pad_rows, padded_length
from covjax.engine.programs import Packed, Result, compiler_options, make_room_if_traced, pack, program
from covjax.engine.progress import is_watched, ticking
from covjax.tuning.descent import SelfTuning

Arrays = tuple[Any, ...]  # y, x, and anything else that has a row for each of y's
Watch = Callable[[int], object] | None

_PIECE_NUMBERS = 2**19
_LONGEST_PIECE = 4096
_ACCELERATED_PIECES = 16  # times as large
_ADVANCE_ROWS = 64
_FEW_ROWS = 8
_CHECKED_WORK = 20_000_000  # rows × assets² of a fit, past which its memory is reckoned before it runs
_pinned: dict[int, Packed] = {}


@dataclass(frozen=True)
class Engine:
    """Where and how functions run. A `traced` one follows its input's dtype and gives JAX arrays, not NumPy ones."""

    device: Device | None = None  # or a mesh
    traced: bool = False
    precision: str | None = None  # by default float64, or a traced input's own
    quiet: bool = False  # whether long work shows no progress

    def __reduce__(self) -> tuple[type, tuple[None, bool]]:
        return Engine, (None, self.traced)  # a device belongs to one process

    @contextmanager
    def scope(self) -> Iterator[None]:
        """The device and the precision, with JAX's global settings left alone."""
        with ExitStack() as stack:
            if isinstance(self.device, Mesh):
                stack.enter_context(jax.set_mesh(self.device))
            elif not self.traced:
                stack.enter_context(jax.default_device(self.device or pick_device(work=0)))
            if not self.traced:
                stack.enter_context(jax.enable_x64(self.precision != "float32"))
                stack.enter_context(hurrying(hurried_rows.get() > 0))
                stack.enter_context(plain_exhaustion(self.device))
            if self._is_accelerated:
                stack.enter_context(sweeping(True))
            yield

    def arrays(self, y: Any, x: Any) -> Arrays:
        """Outcomes and features in the dtype, and on the device, in which they run."""
        if not self.traced:
            return np.asarray(y, self._dtype), None if x is None else np.asarray(x, self._dtype)
        rows = as_rows(y if self.precision is None else jnp.asarray(y, self.precision), x)
        return rows if self.device is None or isinstance(self.device, Mesh) else jax.device_put(rows, self.device)

    def pin(self, model: PyTree) -> None:
        """Keep the model on the device for as long as it lives, for very many short calls."""
        if id(model) not in _pinned:
            with self.scope():
                _pinned[id(model)] = jax.device_put(pack(model))
            weakref.finalize(model, _pinned.pop, id(model), None)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(*arguments)`, compiled."""
        with self.scope():
            return self._fetched(self._call(function, *arguments))

    def learn(self, function: Callable[..., Result], predictor: Predictor, rows: Arrays, *more: Any) -> Result:
        """`function(predictor, *rows, *more)`, where the function skips rows of NaN, so that rows can be padded."""
        if self.traced:
            return self.call(function, predictor, *rows, *more)
        # One that tunes itself runs too long for unoptimised code, and compiles too long to do so for each length.
        is_long = any(nodes(predictor, SelfTuning))
        if not any(map(is_foreign, nodes(predictor, eqx.Module))):  # a user's part may not skip
            sizes = HURRIED_SIZES if hurried_rows.get() else 4
            length = padded_length(max(len(rows[0]), is_long * hurried_rows.get()), sizes=sizes)
            rows = (pad_rows(rows[0], length, np.nan), *pad_rows(rows[1:], length))
        is_large = work_of(*rows[0].shape) > _CHECKED_WORK
        level = 1 if is_long and not is_large else None  # it compiles a sixth sooner, and runs as fast
        with self.scope(), sparing_gaps(predictor, rows[0]), self._showing("Compiling and fitting"):
            return self._fetched(self._call(function, predictor, *rows, *more, level=level, check=is_large))

    def run(
        self,
        model: PyTree,
        kernel: Kernel,
        rows: Arrays,
        keep: np.ndarray | None = None,
        matrices: bool = False,
        watch: Watch = None,
    ) -> PyTree:
        """The kernel's result for each row, or at the positions in `keep`. With `matrices`, each result is large.

        A slow kernel can have a `watch`, which is told every few rows how many results there are. It is then fed one
        row at a time, so that none is run as padding.
        """
        n = rows[0].shape[1]
        block = block_rows(n)
        if watch and not self.traced:
            return self._drive(model, kernel, rows, None, 1, keep, block, watch)[1]
        numbers = _PIECE_NUMBERS * (_ACCELERATED_PIECES if self._is_accelerated else 1)
        length = block * max(min(numbers // n ** (1 + matrices), _LONGEST_PIECE) // block, 1)
        with self._showing("Compiling and forecasting"):
            return self._drive(model, kernel, rows, None, block, keep, length)[1]

    def advance(self, predictor: Predictor, rows: Arrays, state: State = None) -> State:
        """The state after these rows, from `state` or else from the start. It stays on the device."""
        total = len(rows[0])
        with self._showing("Compiling and forecasting") if total > _ADVANCE_ROWS else nullcontext():
            if self._is_accelerated:
                state, rows = self._advance_by_long_blocks(predictor, rows, state)
            length = 1 if self._is_accelerated and total < _FEW_ROWS else _ADVANCE_ROWS  # there, padding is run too
            return self._drive(predictor, update_one, rows, state, 1, None, length)[0]

    @property
    def _dtype(self) -> type:
        return np.float32 if self.precision == "float32" else np.float64

    @property
    def _is_accelerated(self) -> bool:
        if self.traced:
            return False
        return sweeping.value or pick_device(self.device, work=0).platform != "cpu"

    def _showing(self, work: str) -> AbstractContextManager[None]:
        return ticking(not self.quiet and not self.traced and is_watched(), work)

    def _fetched(self, result: Result) -> Result:
        """Above the engine, all that is not traced is NumPy's float64."""
        if self.traced:
            return result
        return jax.tree.map(_widened, to_numpy(result)) if self.precision == "float32" else to_numpy(result)

    def _advance_by_long_blocks(self, predictor: Predictor, rows: Arrays, state: State) -> tuple[State, Arrays]:
        """The state after as many rows as fill long blocks, and the rest: one or more."""
        total, n = rows[0].shape
        taken = (total - 1) // SHORTEST * SHORTEST
        with self.scope():
            if long_block_rows(predictor, taken, n, self._dtype) is not None:
                after, scores = self._call(run_rows, predictor, _scores, take(rows, slice(taken)), state)
                if np.asarray(scores.converged).all():
                    return after, take(rows, slice(taken, None))
        return state, rows

    def _drive(
        self,
        model: PyTree,
        kernel: Kernel,
        rows: Arrays,
        state: State,
        block: int,
        keep: Any,
        length: int,
        watch: Watch = None,
    ) -> tuple[State, PyTree]:
        """`run_rows`. Untraced rows go in pieces of one length, so that one program serves any number of them."""
        with self.scope():
            if self.traced:
                return self._call(run_rows, model, kernel, rows, state, block, None, keep)
            total, n = rows[0].shape
            keep = np.arange(total) if keep is None else keep
            model = _pinned.get(id(model)) or jax.device_put(pack(model))
            state = self._call(initial_state, model, n, self._dtype) if state is None else state
            output = None
            for start in range(0, keep[-1] + 1, length):
                count = min(length, keep[-1] + 1 - start)
                # Real rows fill the last piece, since NaN would keep its last block off the fast kernels.
                piece = take(rows, start + np.arange(length) % count)
                state, results = self._call(run_rows, model, kernel, piece, state, block, np.asarray(count))
                if start == 0:
                    output = jax.tree.map(lambda leaf: np.empty((len(keep), *leaf.shape[1:]), leaf.dtype), results)
                inside = slice(*np.searchsorted(keep, [start, start + count]))
                for whole, part in zip(jax.tree.leaves(output), jax.tree.leaves(results), strict=True):
                    whole[inside] = np.asarray(part)[keep[inside] - start]
                if watch:
                    watch(int(inside.stop))
            return state, jax.tree.map(_widened, output) if self.precision == "float32" else output

    def _call(
        self, function: Callable[..., Result], *arguments: Any, level: int | None = None, check: bool = False
    ) -> Result:
        """`level` is that of optimisation: by default full, or none in a hurry. `check` refuses what would not fit."""
        packed = [_pinned.get(id(argument)) or pack(argument) for argument in arguments]
        if self.traced:
            return program(function)(*packed).unpack()
        make_room_if_traced()
        options = compiler_options(level or 0, one_core=True) if hurried_rows.get() else compiler_options(level)
        if isinstance(self.device, Mesh):
            return program(function, options)(*packed).unpack()
        if check:
            compiled = program(function, options).lower(*packed).compile()
            require_room_to_run(compiled, self.device)
            return compiled(*packed).unpack()
        return (stored_program(function, packed, options) or program(function, options))(*packed).unpack()


def _scores(predictor: Predictor, state: State, y: Any, x: Any) -> tuple[State, Any]:
    return predictor._sweep_scores(state, y, x)


def _widened(leaf: Any) -> Any:
    return leaf.astype(np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf


def to_numpy(tree: Result) -> Result:
    """Copy JAX arrays to the host, where float64 stays float64."""

    def copied(leaf: Any) -> Any:
        is_number = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.array(leaf) if is_number else leaf

    return jax.tree.map(copied, tree)
