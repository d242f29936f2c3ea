"""Run independent jobs on several cores, so that their programs compile side by side."""

import contextvars
import os
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from covjax.data import diagnostics
from covjax.engine.haste import one_blas_thread

Jobs = Mapping[Hashable, Callable[[], Any]]

_MOST_THREADS = 4  # they trace one at a time, so more gain little


@contextmanager
def started(jobs: Jobs, order: Collection[Hashable], idle: int = 0) -> Iterator[Jobs]:
    """The same jobs, with those in `order` under way. Calling one waits for it, and gives its warnings and its error.

    So the caller sees all in its own order, on its own thread. So many `idle` jobs mostly wait for a program
    that another job compiles, and so take no core.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if min(cores, len(order)) < 2:
        yield jobs
        return
    pool = ThreadPoolExecutor(min(cores, _MOST_THREADS) + idle)
    try:
        with one_blas_thread():
            yield {**jobs, **{name: _submitted(pool, jobs[name]) for name in order}}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _submitted(pool: ThreadPoolExecutor, job: Callable[[], Any]) -> Callable[[], Any]:
    held: list[tuple[str, type[Warning]]] = []
    context = contextvars.copy_context()
    context.run(diagnostics.held_warnings.set, held)
    return partial(_awaited, pool.submit(context.run, job).result, held)


def _awaited(result: Callable[[], Any], held: list[tuple[str, type[Warning]]]) -> Any:
    try:
        return result()
    finally:
        for warning in held:
            diagnostics.warn(*warning)
