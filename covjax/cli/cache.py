"""Keep programs between runs: traced ones here, and their machine code in JAX's own cache.

JAX's cache alone would still trace every predictor on every run, which takes longer than running it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import platformdirs

from covjax.api.running import Runner, compiler_options, run_directly
from covjax.core.devices import pick_device
from covjax.io.writing import write_whole

_KEEP_SECONDS = 30 * 24 * 3600


def cache_folder() -> Path:
    """$COVJAX_CACHE_DIR, or else covjax's place in the user's cache folder."""
    return Path(os.environ.get("COVJAX_CACHE_DIR") or platformdirs.user_cache_dir("covjax"))


def open_cache() -> Runner:
    """Turn the cache on, which sets JAX's global options. Without a private, writable folder there is no cache."""
    traced, compiled = cache_folder() / "covjax-traced", cache_folder() / "covjax-compiled"
    try:
        for folder in (traced, compiled):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder):
                return run_directly
            for entry in folder.iterdir():
                if entry.stat().st_mtime < time.time() - _KEEP_SECONDS:
                    entry.unlink(missing_ok=True)
    except OSError:
        return run_directly
    jax.config.update("jax_compilation_cache_dir", jax.config.values["jax_compilation_cache_dir"] or str(compiled))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.jit(jnp.linalg.cholesky).lower(jnp.eye(2))  # JAX binds LAPACK when it lowers a call, not when it loads one
    return functools.partial(_run_cached, traced, {})


def _is_private(folder: Path) -> bool:
    """What the cache holds gets run, so nobody else may write to it."""
    status = folder.stat()
    mine = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return mine and os.access(folder, os.W_OK)


def _run_cached(folder: Path, loaded: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    dynamic, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(dynamic)
    shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
    form = (function.__module__, function.__name__, str(structure), [*map(_name, jax.tree.leaves(static))], shapes)
    key = hashlib.sha256(repr((_version(), pick_device().platform, form)).encode()).hexdigest()

    def trace() -> tuple[bytes, Any]:
        layouts = []

        def flat(*leaves: Any) -> list[Any]:
            outputs = function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))
            layouts.append(jax.tree.map(lambda _: 0, outputs))  # a tree survives pickling; its treedef does not
            return jax.tree.leaves(outputs)

        return bytes(jax.export.export(jax.jit(flat), platforms=_platforms())(*leaves).serialize()), layouts[0]

    if key not in loaded:
        program, layout = _remembered(folder / key, trace)
        exported = jax.export.deserialize(bytearray(program))
        loaded[key] = jax.jit(exported.call, compiler_options=compiler_options()), jax.tree.structure(layout)
    call, layout = loaded[key]
    return layout.unflatten(call(*leaves))


def _name(leaf: Any) -> Any:
    """A function's own text has its address, which changes from run to run."""
    return f"{leaf.__module__}.{leaf.__qualname__}" if hasattr(leaf, "__qualname__") else leaf


def _platforms() -> list[str] | None:
    return ["cpu"] if pick_device().platform == "cpu" else None


def _remembered(path: Path, make: Callable[[], Any]) -> Any:
    """What the file holds, or, if it is absent or damaged, what `make` gives."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return pickle.loads(content[32:])
    made = make()
    content = pickle.dumps(made)
    with contextlib.suppress(OSError):
        write_whole(hashlib.sha256(content).digest() + content, path)
    return made


@functools.cache
def _version() -> str:
    """Changes with any line of covjax, and with the libraries that trace it."""
    digest = hashlib.sha256(f"{jax.__version__} {eqx.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
