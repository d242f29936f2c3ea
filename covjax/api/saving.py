"""The verbs `save`, `load` and `update`."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import equinox as eqx
import filelock
import jax
import numpy as np
import pandas as pd

from covjax.api import diagnostics
from covjax.api.feed import Feed
from covjax.api.history import History
from covjax.api.labels import Labels, PandasLabels
from covjax.api.live import LiveModel
from covjax.api.running import in_float64
from covjax.api.widening import with_fixed_form
from covjax.core.pieces import first_state
from covjax.core.predictor import Predictor, require_predictor
from covjax.core.trees import is_traced, map_nodes
from covjax.io.models import damaged, read_model, write_model
from covjax.io.reading import File
from covjax.predictors.wishart.process import WishartProcess

_WAIT_SECONDS = 600


def save(p: Predictor | LiveModel, path: File) -> None:
    """Write a predictor, or a live model with its state and names. If that fails, an older file there stays whole."""
    predictor = p.predictor if isinstance(p, LiveModel) else require_predictor(p, "save")
    if is_traced(predictor):
        raise TypeError("save writes a file, so it cannot run under jit, vmap or grad.")
    content = {"predictor": map_nodes(_without_optimizer, predictor, WishartProcess)}
    write_model(content | ({"live": _record(p)} if isinstance(p, LiveModel) else {}), Path(path))


def load(path: File) -> Any:
    """What `save` or `covjax fit` wrote: a predictor, or a live model. No code in the file can run."""
    content = read_model(Path(path))
    if not isinstance(predictor := content.get("predictor"), Predictor):
        raise damaged(Path(path), "it holds no predictor")
    try:
        return _restored(predictor, content["live"]) if "live" in content else predictor
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged(Path(path), f"its state does not suit its predictor: {error}") from None


def update(model: LiveModel | File, y: Any, x: Any = None, *, allow_levels: bool = False) -> LiveModel:
    """The live model after new rows. Given a path, it loads, updates and saves that file, one caller at a time.

    Columns are matched by name: one that is absent was not observed, and a new one joins if the predictor allows.
    Rows up to the model's last date are not taken in again, and a `RevisionWarning` says if they have changed.
    """
    if not isinstance(model, str | os.PathLike):
        return require_live(model, "update").update(y, x, allow_levels=allow_levels)
    with locked(model):
        before = require_live(load(model), "update")
        if (after := before.update(y, x, allow_levels=allow_levels)) is not before:
            save(after, model)
        return after


def require_live(model: Any, place: str) -> LiveModel:
    if not isinstance(model, LiveModel):
        raise TypeError(
            f"{place} needs a model with a state, but got {model!r}. Make one with covjax.live or `covjax fit`."
        )
    return model


@contextmanager
def locked(path: File) -> Iterator[None]:
    """Keep other updates of this file waiting. The system frees the lock of a process that dies."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder at {target.parent}. Check the path.")
    try:
        with filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=_WAIT_SECONDS):
            yield
    except filelock.Timeout:
        raise TimeoutError(f"Another update has held {path} for {_WAIT_SECONDS} s. Try again once it ends.") from None


def _without_optimizer(part: WishartProcess) -> WishartProcess:
    if part.schedule.optimizer is not None:
        diagnostics.warn(
            f"{part!r} is saved without its optax optimiser, which is code. A refit will use Adam.", UserWarning
        )
    return dataclasses.replace(part, schedule=part.schedule._replace(optimizer=None))


def _record(model: LiveModel) -> dict[str, Any]:
    return {
        "assets": model.assets if model.labels.are_named else None,
        "state": {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(model.state)},
        "history": model.history._asdict(),
        "features": model.feed and dataclasses.asdict(model.feed),
        "prices": model.prices,
        "settings": model.settings,
    }


def _restored(predictor: Predictor, record: dict[str, Any]) -> LiveModel:
    history, saved = History(**record["history"]), record["state"]
    n = history.values.shape[1]
    with in_float64(None):
        shapes = eqx.filter_eval_shape(first_state, with_fixed_form(predictor), n)

    def fill(path: Any, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        leaf = np.asarray(saved[jax.tree_util.keystr(path)])
        if leaf.shape != wanted.shape:
            raise ValueError(f"{jax.tree_util.keystr(path)} has shape {leaf.shape}, not {wanted.shape}")
        return leaf

    labels = (
        Labels(range(n)) if record["assets"] is None else PandasLabels(pd.Index(record["assets"]), pd.RangeIndex(1))
    )
    if len(labels.columns) != n:
        raise ValueError(f"it has {len(labels.columns)} names for {n} assets")
    feed = record["features"] and Feed(**record["features"])
    return LiveModel(
        predictor, jax.tree.map_with_path(fill, shapes), labels, history, feed, record["prices"], record["settings"]
    )
