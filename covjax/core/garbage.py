"""Spare the garbage collector work that would free next to nothing. It imports nothing that is slow to load."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_RARELY = 5_000_000, 20, 100


@contextmanager
def rarely_collecting() -> Iterator[None]:
    """For work that keeps nearly all that it makes, as imports do, and JAX with its traces."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*_RARELY)
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # what the user froze stays so
            # This moves all to the oldest generation unexamined, or the next collection would go through them.
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(*thresholds)
