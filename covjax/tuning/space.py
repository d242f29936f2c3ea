"""A predictor's hyper-parameters by name, and the vector of those chosen for tuning."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from covjax.core.parameters import Fixed, NonNegative, Parameter, Shares
from covjax.core.predictor import Predictor
from covjax.core.trees import is_real
from covjax.solvers.minimum import Point

Names = str | Iterable[str]
Bounds = Mapping[str, tuple[float | None, float | None]]


class Space(eqx.Module):
    """The free hyper-parameters, laid end to end in their stored form, and the box that they stay in."""

    names: tuple[str, ...] = eqx.field(static=True)
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]

    def point(self, predictor: Predictor) -> Point:
        found = _tunable(predictor)
        return jnp.concatenate([jnp.ravel(_raw(found[name])) for name in self.names])

    def place(self, predictor: Predictor, point: Any) -> Any:
        """The predictor with these values. Its other leaves are left exactly as they are."""
        found = _tunable(predictor)
        ends = np.cumsum([np.size(_raw(found[name])) for name in self.names], dtype=int)
        split: Any = jnp.split if isinstance(point, jax.Array) else np.split  # its gradient is one concatenation
        parts = dict(zip(self.names, split(point, ends[:-1]), strict=False))

        def put(path: Any, node: Any) -> Any:
            part = parts.get(_name(path))
            return node if part is None else jax.tree.map(lambda leaf: part.reshape(np.shape(leaf)), node)

        return jax.tree.map_with_path(put, predictor, is_leaf=_is_parameter)


def hyperparameters(predictor: Predictor) -> dict[str, Any]:
    """Every hyper-parameter in its natural units, under the name by which `tune` knows it."""
    values = {name: node.value if _is_parameter(node) else node for name, node in _tunable(predictor).items()}
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def with_hyperparameters(predictor: Predictor, values: Mapping[str, Any]) -> Any:
    """A copy with these values, in natural units. Names are as for `tune`, and one may match several."""
    found = _tunable(predictor)
    for pattern, value in values.items():
        for name in _matching(pattern, found):
            with np.errstate(all="ignore"):
                raw = found[name].raw_of(np.asarray(value, float)) if _is_parameter(found[name]) else value
            if np.shape(raw) not in ((), shape := np.shape(_raw(found[name]))) or not np.isfinite(raw).all():
                raise ValueError(f"{name} cannot be {value}: that is outside its range, or not of shape {shape}.")
            predictor = choose(predictor, frozen=set(found) - {name}).place(
                predictor, np.broadcast_to(raw, shape).ravel()
            )
    return predictor


def choose(predictor: Predictor, free: Names | None = None, frozen: Names = (), bounds: Bounds | None = None) -> Space:
    """The hyper-parameters that `free` names, or all of them, less those that `frozen` names."""
    found = _tunable(predictor)
    wanted, held = list(found) if free is None else _matching(free, found), _matching(frozen, found)
    names = [name for name in found if name in wanted and name not in held]
    if free is not None and names and all(_is_off(found[name]) for name in names):
        raise ValueError(f"{names[0]} is 0, which turns it off. To tune it, start it above 0.")
    limits = {name: (0.0, 0.0) if _is_off(found[name]) else (-np.inf, np.inf) for name in names}  # for scattered starts
    for pattern, pair in (bounds or {}).items():
        limits |= {name: _raw_bounds(found[name], pair, pattern) for name in _matching(pattern, found)}
    sizes = [np.size(_raw(found[name])) for name in names]
    low, high = (np.repeat([float(limits[name][side]) for name in names], sizes) for side in (0, 1))
    return Space(tuple(names), low, high)


def _tunable(predictor: Predictor) -> dict[str, Any]:
    nodes = jax.tree.leaves_with_path(predictor, is_leaf=_is_parameter)
    return {
        _name(p): node for p, node in nodes if (_is_parameter(node) and not isinstance(node, Fixed)) or is_real(node)
    }


def _matching(patterns: Names, found: dict[str, Any]) -> list[str]:
    """A full name matches itself alone. Anything else matches the names that have its words in order."""

    def matches(pattern: str, name: str) -> bool:
        words = iter(_words(name))
        return name == pattern if pattern in found else all(word in words for word in _words(pattern))

    chosen = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (names := [name for name in found if matches(pattern, name)]):
            raise ValueError(
                f"No hyper-parameter matches {pattern!r}. This predictor has: {', '.join(found) or 'none'}."
            )
        chosen += names
    return chosen


def _raw_bounds(node: Any, pair: Any, pattern: str) -> tuple[float, float]:
    if isinstance(node, Shares):
        raise ValueError(f"{pattern!r} matches weights that sum to 1, which take no bounds. Freeze them instead.")
    if np.shape(pair) != (2,) or (None not in pair and not pair[0] <= pair[1]):
        raise ValueError(
            f"The bounds of {pattern!r} must be (lowest, highest), with None for no limit, but are {pair}."
        )
    natural = np.array([-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]], float)
    with np.errstate(all="ignore"):
        low, high = node.raw_of(natural) if _is_parameter(node) else natural
    # A bound outside the parameter's own range is no limit, unless it leaves nothing.
    if (np.isnan(low) and natural[0] > np.max(node.value)) or (np.isnan(high) and natural[1] < np.min(node.value)):
        raise ValueError(f"{pattern!r} cannot take any value within {pair}.")
    high = np.inf if np.isnan(high) else high
    return (-high if isinstance(node, NonNegative) else -np.inf) if np.isnan(low) else low, high


def _is_off(node: Any) -> bool:
    return isinstance(node, NonNegative) and isinstance(node.raw, np.ndarray) and not node.raw.any()


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _words(name: str) -> list[str]:
    return [word.removesuffix("s").replace("halflive", "halflife") for word in re.split(r"[._]", name)]


def _raw(node: Any) -> Any:
    return node.raw if _is_parameter(node) else node


def _is_parameter(node: Any) -> bool:
    return isinstance(node, Parameter)
