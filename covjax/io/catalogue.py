"""The classes that a model file may name. Loading looks them up here, and never imports or calls what a file names."""

import functools
import sys
from typing import TypeVar

import equinox as eqx

Kind = TypeVar("Kind", bound=type)

_PACKAGES = ("compose", "core", "features", "predictable", "predictors", "solvers", "tuning")
_registered: dict[str, type] = {}


def register(kind: Kind, name: str | None = None) -> Kind:
    """Let `save` and `load` handle a class of your own: a predictor, or a module or named tuple inside one.

    Files know it by `name`, by default the class's own, so keep that fixed. It also works as a decorator.
    """
    if not _is_record(kind):
        raise TypeError(f"register needs the class of a predictor, an Equinox module or a named tuple, not {kind!r}.")
    name = name or kind.__name__
    taken = _own().get(name) or _registered.get(name, kind)
    # The same class, defined again as in a notebook, takes its own place.
    if (taken.__module__, taken.__qualname__) != (kind.__module__, kind.__qualname__):
        raise ValueError(f"{name!r} is already the name of {taken.__module__}.{taken.__qualname__}. Pass another name.")
    _registered[name] = kind
    return kind


def name_of(kind: type) -> str | None:
    return next((name for name, known in (_own() | _registered).items() if known is kind), None)


def class_named(name: str) -> type | None:
    return _own().get(name) or _registered.get(name)


@functools.cache
def _own() -> dict[str, type]:
    """Each under its module's path, so one that moves needs its old name added here."""
    prefixes = tuple(f"covjax.{package}." for package in _PACKAGES)
    return {
        f"{path}.{kind.__name__}": kind
        for path, module in list(sys.modules.items())
        if path.startswith(prefixes)
        for kind in vars(module).values()
        if _is_record(kind) and kind.__module__ == path
    }


def _is_record(kind: object) -> bool:
    return isinstance(kind, type) and (
        issubclass(kind, eqx.Module) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))
    )
