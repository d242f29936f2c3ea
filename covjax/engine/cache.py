"""Keep programs between runs: traced ones here, and their machine code in JAX's own cache.

JAX's cache alone would still trace every predictor on every run, which takes longer than running it.
"""

import functools
import hashlib
import os
import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import platformdirs
from jaxtyping import Array, PyTree

from covjax.core.contexts import gapless, hurrying, sweeping
from covjax.core.trees import is_foreign, nodes
from covjax.engine.devices import pick_device
from covjax.engine.programs import Function, Options, Packed, Program, pack
from covjax.io.writing import write_whole

_KEEP_SECONDS = 30 * 24 * 3600
_folder: ContextVar[Path | None] = ContextVar("folder", default=None)
_loaded: dict[tuple[Path, Options], Program] = {}
_loading: dict[Path, threading.Lock] = {}


def cache_folder() -> Path:
    """The folder in which `compile_cache` keeps programs.

    Returns:
        `$COVJAX_CACHE_DIR`, or else covjax's place in the user's cache folder. It may not exist yet.

    Example:
        >>> (cj.tools.cache_folder() / "covjax-traced").name
        'covjax-traced'
    """
    return Path(os.environ.get("COVJAX_CACHE_DIR") or platformdirs.user_cache_dir("covjax"))


@contextmanager
def compile_cache() -> Iterator[None]:
    """Within this context, the verbs keep their programs in `cache_folder()`. It sets JAX's own cache options too.

    A later process then neither traces nor compiles them again. A program that holds your own code is traced afresh
    in each process. Entries last 30 days. A folder that other users can write to is not used.

    Returns:
        A context. JAX's options are global, and stay set after it ends; the example shows how to put them back.

    Example:
        >>> from jax.experimental.compilation_cache.compilation_cache import reset_cache
        >>> before = dict(jax.config.values)
        >>> with cj.tools.compile_cache():
        ...     cj.predict(cj.ewma(63), returns).covariance.shape
        (4, 4)
        >>> for name in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        ...     jax.config.update(name, before[name])
        >>> reset_cache()
    """
    traced = cache_folder() / "covjax-traced"
    compiled = cache_folder() / "covjax-compiled"
    is_usable = _tidy(traced) and _tidy(compiled)
    if is_usable:
        jax.config.update("jax_compilation_cache_dir", jax.config.values["jax_compilation_cache_dir"] or str(compiled))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.jit(jnp.linalg.cholesky).lower(jnp.eye(2))  # JAX binds LAPACK when it lowers a call, not when it loads one
    token = _folder.set(traced if is_usable else None)
    try:
        yield
    finally:
        _folder.reset(token)


def stored_program(function: Function, arguments: list[Packed], options: Options) -> Program | None:
    """The program from the cache, if that is on. A user's code could change unseen, so none of it is stored."""
    if (folder := _folder.get()) is None:
        return None
    forms = [(str(packed.structure), [*map(_name, packed.others)]) for packed in arguments]
    types = [*map(jax.typeof, jax.tree.leaves(arguments))]
    contexts = hurrying.value, gapless.value, sweeping.value
    text = repr((_version(), pick_device().platform, contexts, _name(function), forms, types))
    path = folder / hashlib.sha256(text.encode()).hexdigest()
    if (path, options) not in _loaded:
        code = [function, *(leaf for packed in arguments for leaf in packed.others if callable(leaf))]
        is_ours = all(str(_name(leaf)).startswith(("covjax.", "numpy.")) for leaf in code)
        modules = nodes([packed.unpack() for packed in arguments], eqx.Module)
        if not is_ours or any(map(is_foreign, modules)) or " at 0x" in text or "<locals>" in text:
            return None
        with _loading.setdefault(path, threading.Lock()):  # threads that want one program trace and compile it once
            if (path, options) not in _loaded:
                _loaded[path, options] = _load(*_cached_export(path, function, arguments), options)
    return _loaded[path, options]


def _tidy(folder: Path) -> bool:
    """Make the folder and drop its old entries. What it holds gets run, so it is no use if others can write to it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return False
        for entry in folder.iterdir():
            if entry.stat().st_mtime < time.time() - _KEEP_SECONDS:
                entry.unlink(missing_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _export(function: Function, arguments: list[Packed]) -> tuple[bytes, PyTree]:
    """The serialised program, and a tree of its result's form: that survives pickling, and a treedef does not."""
    numbers, structure = jax.tree.flatten(arguments)
    layouts = []

    def flat(*numbers: Array) -> list[Array]:
        result = pack(function(*(packed.unpack() for packed in jax.tree.unflatten(structure, numbers))))
        layouts.append(jax.tree.map(lambda _: 0.0, result).unpack())
        return jax.tree.leaves(result)

    platforms = ["cpu"] if pick_device().platform == "cpu" else None
    return bytes(jax.export.export(jax.jit(flat), platforms=platforms)(*numbers).serialize()), layouts[0]


def _load(serialised: bytes, layout: PyTree, options: Options) -> Program:
    call = jax.jit(jax.export.deserialize(bytearray(serialised)).call, compiler_options=dict(options) or None)
    structure = jax.tree.structure(pack(layout))
    return lambda *arguments: jax.tree.unflatten(structure, call(*jax.tree.leaves(arguments)))


def _name(leaf: Any) -> Any:
    """A function's own text has its address, which changes from run to run."""
    return f"{leaf.__module__}.{leaf.__qualname__}" if hasattr(leaf, "__qualname__") else leaf


def _cached_export(path: Path, function: Function, arguments: list[Packed]) -> tuple[bytes, PyTree]:
    """What the file holds, or, if it is absent or damaged, a new export, which is then written there."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return pickle.loads(content[32:])
    exported = _export(function, arguments)
    content = pickle.dumps(exported)
    with suppress(OSError):
        write_whole(hashlib.sha256(content).digest() + content, path)
    return exported


@functools.cache
def _version() -> str:
    """Changes with any line of covjax, and with the libraries that trace it."""
    digest = hashlib.sha256(f"{jax.__version__} {eqx.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
