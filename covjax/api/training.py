"""Drive a long fit from the host, a round at a time, so that it can be watched, interrupted and resumed."""

import dataclasses
import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from covjax.api import diagnostics
from covjax.api.inputs import Inputs
from covjax.api.progress import Progress
from covjax.api.running import in_float64, run_directly, to_numpy
from covjax.compose.chain import Chain
from covjax.core.predictor import Predictor, fit_coefficients
from covjax.core.trees import map_nodes, nodes
from covjax.io.checkpoints import read_checkpoint, write_checkpoint
from covjax.predictors.wishart.process import Run, WishartProcess

Watcher = bool | Callable[[int, int, float], None]
File = str | os.PathLike[str] | None

_SAVE_EVERY = 5.0  # seconds


def is_long(predictor: Predictor) -> bool:
    return any(nodes(predictor, WishartProcess))


def fit_in_rounds(predictor: Predictor, inputs: Inputs, progress: Watcher, checkpoint: File) -> Any:
    """What `predictor.fit` gives. Each pass of that brings one more process its rows, which earlier ones may shape."""
    store = _Store(None if checkpoint is None else Path(checkpoint), predictor, inputs)
    parts = [dataclasses.replace(part, task="begin") for part in nodes(predictor, WishartProcess)]
    with Progress(progress is not True, patience=5.0) as display:
        for position in range(len(parts)):
            fitted = inputs.learn(fit_coefficients, _with_parts(predictor, parts))
            begun = list(nodes(fitted, WishartProcess))[position]

            def watch(steps: int, end: int, loss: float, stage: str = f"Fitting {begun!r}") -> None:
                display(stage, detail=f": step {steps} of at most {end}, loss {loss:.4f}")

            with in_float64(inputs.device):
                done = _train(begun, f"{position}/", store, progress if callable(progress) else watch)
            parts[position] = dataclasses.replace(done, task="done")
    if any(is_long(stage) for own in nodes(predictor, Chain) for stage in own.stages[: None if own.refined else -1]):
        fitted = inputs.learn(fit_coefficients, _with_parts(predictor, parts))
    return _with_parts(fitted, [dataclasses.replace(part, task="fit") for part in parts])


class _Store:
    """The checkpoint file, if there is one."""

    def __init__(self, path: Path | None, predictor: Predictor, inputs: Inputs):
        self._path, self._saved_at = path, -np.inf
        self._fingerprint = "" if path is None else _fingerprint(predictor, inputs)
        self._arrays = {} if path is None else read_checkpoint(path, self._fingerprint)

    def restore(self, prefix: str, fresh: Any) -> Any:
        leaves = [self._arrays.get(f"{prefix}{i}", leaf) for i, leaf in enumerate(jax.tree.leaves(fresh))]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def save(self, prefix: str, state: Any, now: bool) -> None:
        if self._path is not None and (now or time.monotonic() > self._saved_at + _SAVE_EVERY):
            self._arrays |= {f"{prefix}{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
            write_checkpoint(self._path, self._fingerprint, self._arrays)
            self._saved_at = time.monotonic()


def _train(part: WishartProcess, prefix: str, store: _Store, watch: Callable[[int, int, float], None]) -> Any:
    assert part.run is not None
    run: Run = jax.device_put(part.run._replace(descent=store.restore(prefix, part.run.descent)))
    part = dataclasses.replace(part, run=None, estimates=None)
    while run.descent.unfinished:
        run = run._replace(descent=run_directly(WishartProcess.train, part, run))
        if not run.descent.diverged:
            store.save(prefix, run.descent, now=not run.descent.unfinished)
            watch(int(run.descent.steps), int(run.descent.end), float(run.descent.loss))
    done = to_numpy(run_directly(WishartProcess.finish, part, run))
    diagnostics.require_no_divergence(done)
    return done


def _with_parts(predictor: Predictor, parts: list[WishartProcess]) -> Any:
    remaining = iter(parts)
    return map_nodes(lambda _: next(remaining), predictor, WishartProcess)


def _fingerprint(predictor: Predictor, inputs: Inputs) -> str:
    settings = [(part.form, part.schedule._replace(optimizer=None)) for part in nodes(predictor, WishartProcess)]
    kernels = [part.kernel for part in nodes(predictor, WishartProcess)]
    digest = hashlib.sha256(repr((predictor, settings, kernels)).encode())
    for leaf in jax.tree.leaves(
        eqx.filter((predictor, inputs.y.values, inputs.x and inputs.x.values), eqx.is_array_like)
    ):
        digest.update(repr(np.shape(leaf)).encode() + np.asarray(leaf, np.float64).tobytes())
    return digest.hexdigest()
