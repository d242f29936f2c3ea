"""Compile for a process that runs each program once or twice, so that the wait is the compiler's."""

import importlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from covjax.core.contexts import gapless
from covjax.core.garbage import rarely_collecting
from covjax.core.predictor import Predictor, parts
from covjax.core.scales import all_or_none
from covjax.engine.devices import work_of

_MOST_WORK = 5_000_000  # rows × assets²; past it, code that is not optimised loses more than its compiling saves
HURRIED_SIZES = 16  # of padded rows, to each doubling: code that is not optimised is slow over padding too
_LOCATIONS = "jax_traceback_in_locations_limit"  # of each operation in the source, which only a profiler reads
hurried_rows: ContextVar[int] = ContextVar("hurried_rows", default=0)


@contextmanager
def quick_start(rows: int, assets: int) -> Iterator[None]:
    """Within this context, the verbs compile small work about three times sooner, and it runs a few times slower.

    It suits a script that calls each verb once on a CPU, one row ahead. The answers are the same, up to rounding.

    Args:
        rows, assets: the size of all the data. If it is large, nothing changes.

    Returns:
        A context.

    Example:
        >>> with cj.tools.quick_start(*returns.shape):
        ...     round(float(cj.loss(cj.ewma(63), returns)), 2)
        -10.33
    """
    with ExitStack() as stack:
        if is_worth_hurrying(rows, assets):
            stack.callback(hurried_rows.reset, hurried_rows.set(rows))
            stack.enter_context(one_blas_thread())
            stack.enter_context(rarely_collecting())
            stack.callback(jax.config.update, _LOCATIONS, jax.config.values[_LOCATIONS])
            jax.config.update(_LOCATIONS, 0)
        yield


def is_worth_hurrying(rows: int, assets: int) -> bool:
    return work_of(rows, assets) <= _MOST_WORK


def sparing_gaps(model: Predictor, y: Float[np.ndarray, "T n"]) -> AbstractContextManager[object]:
    """In a hurry, the context for a model that starts at these rows: without its kernels for gaps, if it meets none."""
    if not hurried_rows.get():
        return nullcontext()
    return gapless(all(part._makes_no_gaps for part in parts(model)) and bool(all_or_none(np.isnan(y)).all()))


def one_blas_thread() -> AbstractContextManager[object]:
    """Idle BLAS threads spin after each small factorisation, on the cores that compile."""
    importlib.import_module("scipy.linalg")  # whose BLAS JAX uses, and which must be loaded to be limited
    return threadpool_limits(1, "blas")
