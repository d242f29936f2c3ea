"""Compile and run the core for NumPy and frame input."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from covjax.api.mappings import make_room
from covjax.core.devices import Device, pick_device

Result = TypeVar("Result")
Runner = Callable[..., Any]

# XLA's older CPU code generator compiles our many small kernels in half the time, and they run as fast.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_newly_traced = threading.Event()


def run_directly(function: Callable[..., Result], *arguments: Any) -> Result:
    """The plain `Runner`. The command line has one that keeps programs on disk."""
    _make_room_if_traced()
    return _jitted(function, bool(compiler_options()))(*arguments)


class Pinned:
    """A `Runner` for very many short calls with one predictor, which it takes apart once and not on each."""

    def __init__(self) -> None:
        self._pinned: tuple[Any, list[Any], Any, dict[Any, Any]] = (None, [], None, {})

    def __call__(self, function: Callable[..., Result], predictor: Any, *arguments: Any) -> Result:
        own, arrays, form, programs = self._pinned
        if predictor is not own:
            leaves, structure = jax.tree.flatten(on_device(predictor))
            arrays, rest = eqx.partition(leaves, eqx.is_array)
            own, arrays, form, programs = self._pinned = predictor, arrays, (structure, tuple(rest)), {}
        fixed = tuple(part if isinstance(part, int | type) else None for part in arguments)
        _make_room_if_traced()
        if (function, fixed) not in programs:
            programs[function, fixed] = _flat_program(function, form, fixed, bool(compiler_options()))
        return programs[function, fixed](
            arrays, [part if known is None else None for part, known in zip(arguments, fixed, strict=True)]
        )


def compiler_options() -> dict[str, Any] | None:
    """Options for a top-level `jit` on the current device."""
    return _QUICK_COMPILE if pick_device().platform == "cpu" and _knows_quick_compile() else None


@contextmanager
def in_float64(device: Device | None) -> Iterator[None]:
    """Run JAX in 64-bit mode on this device or mesh, leaving its global settings alone."""
    with jax.enable_x64(True), jax.set_mesh(device) if isinstance(device, Mesh) else jax.default_device(device):
        yield


def on_device(tree: Any) -> Any:
    """With its floats and arrays as JAX arrays, which are neither compiled in nor copied for each call."""
    arrays, rest = eqx.partition(tree, lambda leaf: isinstance(leaf, float) or eqx.is_array(leaf))
    return eqx.combine(jax.device_put(jax.tree.map(np.asarray, arrays)), rest)


def to_numpy(tree: Result) -> Result:
    """Copy JAX arrays to the host, where float64 stays float64."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _make_room_if_traced() -> None:
    """Counting mappings is slow, and only a new program adds many."""
    if _newly_traced.is_set():
        _newly_traced.clear()
        make_room()


@functools.cache
def _jitted(function: Callable[..., Result], quick: bool) -> Callable[..., Result]:
    @functools.wraps(function)
    def noting(*arguments: Any) -> Result:
        _newly_traced.set()
        return function(*arguments)

    options: dict[str, Any] = {"compiler_options": _QUICK_COMPILE} if quick else {}
    return eqx.filter_jit(noting, **options)


@functools.cache
def _knows_quick_compile() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _flat_program(function: Callable[..., Any], form: Any, fixed: tuple[Any, ...], quick: bool) -> Callable[..., Any]:
    def call(arrays: list[Any], arguments: list[Any]) -> Any:
        _newly_traced.set()
        predictor = jax.tree.unflatten(form[0], eqx.combine(arrays, list(form[1])))
        return function(
            predictor, *(own if known is None else known for own, known in zip(arguments, fixed, strict=True))
        )

    return jax.jit(call, compiler_options=_QUICK_COMPILE if quick else None)
