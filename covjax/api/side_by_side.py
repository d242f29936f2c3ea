"""Run independent jobs on several cores, so that their programs compile side by side."""

import contextvars
import os
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from covjax.data import diagnostics
from covjax.engine.haste import one_blas_thread

Jobs = Mapping[Hashable, Callable[[], Any]]
Warnings = list[tuple[str, type[Warning]]]

_HEAD_START = 0.5  # seconds: about the time to trace a moving model
_MOST_THREADS = 4  # they trace one at a time, so more gain little


@contextmanager
def started(jobs: Jobs, order: Sequence[Hashable], twins: Collection[Hashable] = ()) -> Iterator[Jobs]:
    """The same jobs, with those in `order` under way. Calling one waits for it, and gives its warnings and its error.

    So the caller sees all in its own order, on its own thread. `twins` run the long program of the first job, on
    other data. They take no core until that is compiled, and so have threads of their own.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if min(cores, len(order) + len(twins)) < 2:
        yield jobs
        return
    pool = ThreadPoolExecutor(min(cores, _MOST_THREADS) + len(twins))
    try:
        with one_blas_thread():
            # Threads trace one at a time. If a shorter program goes first, it compiles while the long one is traced.
            ahead = {name: _submitted(pool, jobs[name]) for name in order[1:2] if twins}
            wait([future for future, _ in ahead.values()], _HEAD_START)
            running = ahead | {name: _submitted(pool, jobs[name]) for name in (*twins, *order) if name not in ahead}
            yield {**jobs, **{name: partial(_awaited, future.result, held) for name, (future, held) in running.items()}}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _submitted(pool: ThreadPoolExecutor, job: Callable[[], Any]) -> tuple[Future[Any], Warnings]:
    held: Warnings = []
    context = contextvars.copy_context()
    context.run(diagnostics.held_warnings.set, held)
    return pool.submit(context.run, job), held


def _awaited(result: Callable[[], Any], held: Warnings) -> Any:
    try:
        return result()
    finally:
        for warning in held:
            diagnostics.warn(*warning)
