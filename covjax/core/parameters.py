"""Parameters stored so that no value of the leaf breaks their constraint."""

import abc
import numbers
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from covjax.core.trees import is_traced

Scalar = Float[ArrayLike, ""]


class Parameter(eqx.Module):
    """A number that is read through `value`."""

    raw: Any

    @property
    @abc.abstractmethod
    def value(self) -> Float[Array, "..."]:
        """The number in its natural units."""

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array_like(self.raw):
            return "?"
        shape = np.shape(self.raw)
        return f"<array {shape}>" if shape else f"{float(self.value):.4g}"


class Positive(Parameter):
    """A tunable number above a bound, stored as the log of its distance from the bound."""

    above: float = eqx.field(static=True)

    def __init__(self, value: Scalar, name: str = "the parameter", above: float = 0.0):
        number = scalar(value, name)
        if not is_traced(number) and not number > above:
            raise ValueError(f"{name} must be greater than {above:g}, but is {number:g}.")
        self.raw = _leaf(_library(number).log(number - above))
        self.above = above

    @property
    def value(self) -> Float[Array, ""]:
        return self.above + _library(self.raw).exp(self.raw)


class Real(Parameter):
    """A tunable number of either sign, stored as its asinh so that steps are relative to its size."""

    def __init__(self, value: Scalar, name: str = "the parameter"):
        number = scalar(value, name)
        self.raw = _leaf(_library(number).arcsinh(number))

    @property
    def value(self) -> Float[Array, ""]:
        return _library(self.raw).sinh(self.raw)


class Fixed(Parameter):
    """A number or array that `tune` leaves alone. Gradients still reach it."""

    def __init__(self, value: Float[ArrayLike, "..."]):
        self.raw = _leaf(value)

    @property
    def value(self) -> Float[Array, "..."]:
        return self.raw


def scalar(value: Any, name: str) -> Any:
    """One finite real number, as a leaf."""
    is_number = isinstance(value, numbers.Real) or eqx.is_array(value)
    if not is_number or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}. Use jax.vmap to try many.")
    number = _leaf(value)
    if not is_traced(number) and not np.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {value}.")
    return number


def at_least(value: Scalar, name: str, least: float) -> Fixed:
    """A fixed number, checked against its lower bound."""
    number = scalar(value, name)
    if not is_traced(number) and number < least:
        raise ValueError(f"{name} must be at least {least:g}, but is {number:g}.")
    return Fixed(number)


def row_count(value: Any, name: str) -> int:
    """A static number of rows."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it cannot be traced. Pass a Python int.")
    number = float(scalar(value, name))
    if number < 1 or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of rows, 1 or more, but is {value}.")
    return int(number)


def _leaf(value: Any) -> Any:
    # NumPy keeps float64 while JAX's 64-bit mode is off, so a later float64 run loses nothing.
    return value * 1.0 if is_traced(value) else np.asarray(value, dtype=np.float64)


def _library(value: Any) -> ModuleType:
    return jnp if isinstance(value, jax.Array) else np
