"""The one loop over rows. They go through in blocks, so that only one block's matrices exist at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int, PyTree

from covjax.core.checkpoints import KEEP_FOR_GRADIENT, scan_while_due
from covjax.core.contexts import is_for_cpu, sweeping
from covjax.core.sweeps import SHORTEST
from covjax.core.trees import cast, take

# (model, state, a block of y, of x and of any other rows) -> (the next state, a result for each row of the block)
Kernel = Callable[..., tuple[PyTree, PyTree]]

_LONGEST_BLOCK = 4096
_MOST_MASKED = 64  # rows, up to which a GPU runs the padding too, sooner than ask the host at each whether to go on
_UNSEEN_MEMORY = 60 * 2**30  # bytes of an accelerator that is compiled for but not attached: JAX's share of an H100


def block_rows(n: int) -> int:
    """Enough rows to spread the cost of a loop step, few enough that their matrices stay small."""
    return 32 if n <= 128 else 16 if n <= 1024 else 4 if n <= 2048 else 1


def long_block_rows(model: PyTree, total: int, n: int, dtype: DTypeLike) -> int | None:
    """The rows in a block that has no loop over them, and takes half an accelerator's memory at most; or None.

    Rows that fill the usual blocks fill these too, so that the last state is the same.
    """
    if total < SHORTEST or not hasattr(model, "_long_block_numbers"):
        return None
    row_bytes = model._long_block_numbers(n) * jnp.dtype(dtype).itemsize
    longest = int(min(_device_memory() / 2 / row_bytes, _LONGEST_BLOCK))
    size = -(-total // -(-total // max(longest, 1)))
    if total % block_rows(n) == 0:
        size = max((rows for rows in range(1, longest + 1) if total % rows == 0), default=0)
    return size if size >= SHORTEST else None


def _device_memory() -> int:
    device = jax.default_device.value
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit", _UNSEEN_MEMORY)


def initial_state(model: PyTree, n: int, dtype: DTypeLike) -> PyTree:
    """The model's state before any row, as arrays. A bare 0 stays weakly typed, so that a loop can make it a float."""
    return jax.tree.map(jnp.asarray, cast(cast(model, dtype).init(n), dtype))


def run_rows(
    model: PyTree,
    kernel: Kernel,
    rows: tuple[PyTree, ...],
    state: PyTree = None,
    block: int | None = None,
    count: Int[Array, ""] | None = None,
    keep: Int[np.ndarray, " K"] | None = None,
    recompute: bool = True,
    needed: Int[Array, ""] | None = None,
) -> tuple[PyTree, PyTree]:
    """The last state, and the kernel's result for each row.

    The last block is padded, so the state is the one after the rows only if they fill their blocks.

    Args:
        rows: y, and then whatever else the kernel takes for each row.
        state: where to start; by default at `model.init`.
        block: the rows in a block; by default as many as suit the number of assets. Off the CPU, a predictor
            that needs no loop over rows gets long blocks in place of those.
        count: how many of the rows are real. One program then serves any number, but cannot be differentiated.
        keep: the positions of the only rows whose results are held.
        recompute: let a gradient keep one state a block, and compute the rest again.
        needed: with no `recompute`, a CPU skips the blocks after so many rows, and gives zeros for them.
    """
    total, n = rows[0].shape
    dtype = rows[0].dtype
    model = cast(model, dtype)
    state = initial_state(model, n, dtype) if state is None else cast(state, dtype)
    is_on_cpu = is_for_cpu() and not sweeping.value
    long = None if is_on_cpu or block not in (None, block_rows(n)) else long_block_rows(model, total, n, dtype)

    def by_loop() -> tuple[PyTree, PyTree]:
        size = min(block or block_rows(n), total)
        return _run_blocks(model, kernel, rows, state, size, count, keep, recompute, needed if is_on_cpu else None)

    if long is None:
        return by_loop()

    def by_sweeps() -> tuple[PyTree, PyTree]:
        with sweeping(True):
            if long == total and keep is None:
                return cast(kernel(model, state, *rows), dtype)
            return _run_blocks(model, kernel, rows, state, long, count, keep, recompute)

    if sweeping.value or jax.default_device.value is not None:
        return by_sweeps()
    return jax.lax.platform_dependent(cpu=by_loop, default=by_sweeps)


def _run_blocks(
    model: PyTree,
    kernel: Kernel,
    rows: tuple[PyTree, ...],
    state: PyTree,
    size: int,
    count: Int[Array, ""] | None,
    keep: Int[np.ndarray, " K"] | None,
    recompute: bool,
    needed: Int[Array, ""] | None = None,
) -> tuple[PyTree, PyTree]:
    total = len(rows[0])
    dtype = rows[0].dtype
    positions = jnp.arange(total + -total % size).reshape(-1, size)
    if total % size:  # the padding mirrors real rows, since NaN would keep its block off the fast kernels
        rows = take(rows, jnp.minimum(positions, 2 * total - 1 - positions).ravel())
    blocks = jax.tree.map(lambda leaf: leaf.reshape(*positions.shape, *leaf.shape[1:]), rows)

    def step(state: PyTree, block: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        return cast(kernel(model, state, *block), dtype)

    if keep is not None:
        slots = len(keep)
        places = jnp.full(positions.size, slots).at[keep].set(jnp.arange(slots)).reshape(positions.shape)
        return _fill(step, state, blocks, places, (slots,), len(places))
    if count is not None and sweeping.value and total <= _MOST_MASKED:

        def masked(state: PyTree, given: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
            after, results = step(state, given[1])
            return jax.tree.map(lambda new, old: jnp.where(given[0] < count, new, old), after, state), results

        state, results = jax.lax.scan(masked, state, (positions[:, 0], blocks))
    elif count is not None:
        state, results = _fill(step, state, blocks, jnp.arange(len(positions)), positions.shape, -(-count // size))
    elif needed is not None and not recompute:
        state, results = scan_while_due(step, state, blocks, positions[:, 0] < needed)
    else:
        policy = jax.checkpoint_policies.save_only_these_names(KEEP_FOR_GRADIENT)
        body = jax.checkpoint(step, prevent_cse=False, policy=policy) if recompute else step
        state, results = jax.lax.scan(body, state, blocks)
    return state, jax.tree.map(lambda leaf: leaf.reshape(positions.size, *leaf.shape[2:])[:total], results)


def _fill(
    step: Kernel, state: PyTree, blocks: PyTree, places: Array, shape: tuple[int, ...], steps: int | Array
) -> tuple[PyTree, PyTree]:
    """Run `steps` blocks, and write their results at `places` in arrays of `shape`. A place out of range is skipped."""
    step = jax.jit(step)  # so that it is traced once
    one_block = jax.eval_shape(step, state, take(blocks, 0))[1]

    def body(position: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, results = step(carry[0], take(blocks, position))
        return state, jax.tree.map(lambda held, new: held.at[places[position]].set(new), carry[1], results)

    empty = jax.tree.map(lambda leaf: jnp.zeros((*shape, *leaf.shape[1:]), leaf.dtype), one_block)
    return jax.lax.fori_loop(0, steps, body, (state, empty))
