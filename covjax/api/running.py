"""Compile and run the core for NumPy and frame input."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from covjax.core.devices import Device, pick_device

Result = TypeVar("Result")
Runner = Callable[..., Any]

# XLA's older CPU code generator compiles our many small kernels in half the time, and they run as fast.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}


def run_directly(function: Callable[..., Result], *arguments: Any) -> Result:
    """The plain `Runner`. The command line has one that keeps programs on disk."""
    return _jitted(function, bool(compiler_options()))(*arguments)


def compiler_options() -> dict[str, Any] | None:
    """Options for a top-level `jit` on the current device."""
    return _QUICK_COMPILE if pick_device().platform == "cpu" and _knows_quick_compile() else None


@contextmanager
def in_float64(device: Device | None) -> Iterator[None]:
    """Run JAX in 64-bit mode on this device or mesh, leaving its global settings alone."""
    with jax.enable_x64(True), jax.set_mesh(device) if isinstance(device, Mesh) else jax.default_device(device):
        yield


def to_numpy(tree: Result) -> Result:
    """Copy JAX arrays to the host, where float64 stays float64."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


@functools.cache
def _jitted(function: Callable[..., Result], quick: bool) -> Callable[..., Result]:
    options: dict[str, Any] = {"compiler_options": _QUICK_COMPILE} if quick else {}
    return eqx.filter_jit(function, **options)


@functools.cache
def _knows_quick_compile() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
