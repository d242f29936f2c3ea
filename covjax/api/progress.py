"""Show on standard error what is taking time."""

import sys
import threading
import time
from typing import Self

_LOG_EVERY = 30.0


class Progress:
    """A context that is called with each stage. A terminal gets one line that ticks; a log gets a line a stage."""

    def __init__(self, quiet: bool, patience: float = 1.0):
        self._quiet, self._patience = quiet, patience  # seconds before anything is shown
        self._stage = self._detail = ""
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)

    def __call__(self, stage: str, done: int = 0, total: int = 1, detail: str = "") -> None:
        self._detail = detail
        self._stage = f"[{done + 1}/{total}] {stage}" if total > 1 else stage

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _tick(self) -> None:
        start, shown, shown_at = time.monotonic(), "", 0.0
        terminal = sys.stderr.isatty()
        while not self._quiet and not self._done.wait(0.2):
            stage, elapsed = self._stage, time.monotonic() - start
            if stage and elapsed > self._patience and (terminal or stage != shown or elapsed - shown_at > _LOG_EVERY):
                line = f"{stage}{self._detail} ({elapsed:.0f} s)"
                print(f"\r{line:<79}" if terminal else line, end="" if terminal else "\n", file=sys.stderr, flush=True)
                shown, shown_at = stage, elapsed
        if terminal and shown:
            print(f"\r{'':<79}\r", end="", file=sys.stderr, flush=True)
