"""A covariance whose matrix logarithm is affine in the features."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core import linalg
from covjax.core.decays import Decay
from covjax.core.linalg import Matrices
from covjax.core.parameters import Parameter, Scalar, penalty_weight
from covjax.features.box import Box
from covjax.predictors.conditional.base import Converged, as_box
from covjax.predictors.conditional.precisions import LogDeterminants, Number, PrecisionModel
from covjax.predictors.conditional.sample import Design, Sample, Sampling

Coefficients = Float[Array, "1+p n n"]  # only their symmetric parts count

_HALVINGS, _TERMS = 6, 7


class LogLinear(PrecisionModel):
    """See `log_linear`."""

    name: ClassVar[str] = "log_linear"
    ridge: Parameter

    def options(self) -> dict[str, Any]:
        return {"ridge": self.ridge}

    @property
    def movable(self) -> bool:
        return self.sampling.is_plain

    def estimate(self, sample: Sample) -> tuple[Coefficients, Converged]:
        n = len(sample.unit)
        return self.descend(jnp.zeros((sample.design.shape[1], n, n), sample.y.dtype), sample)

    def precision(self, coefficients: Coefficients, design: Design) -> tuple[Float[Array, "T n n"], LogDeterminants]:
        symmetric = ((coefficients + coefficients.mT) / 2).reshape(len(coefficients), -1)
        logarithm = linalg.matmul(design, symmetric).reshape(-1, *coefficients.shape[1:])
        return _exponential(-logarithm), -linalg.diagonal(logarithm).sum(-1)

    def penalty(self, coefficients: Coefficients) -> Number:
        return self.ridge.value / 2 * (coefficients[1:] ** 2).sum()


def log_linear(
    ridge: Scalar = 1e-3, *, decay: Decay | Scalar | None = None, horizon: int = 1, features: Box | None = None
) -> LogLinear:
    """Σ(x) = expm(Z₀ + Σₖ xₖ Zₖ) for outcomes of unit variance, under ridge/2 · Σₖ ‖Zₖ‖².

    Chiu, Leonard and Tsui's model, which does not depend on the order of the assets.
    `decay`, `horizon` and `features` are as in `regression`.
    """
    return LogLinear(as_box(features), Sampling.of(decay, horizon), None, penalty_weight(ridge, "ridge"))


def _exponential(symmetric: Matrices) -> Matrices:
    """By scaling and squaring: eigenvectors have no derivative where eigenvalues meet, as they do at the start."""
    small, identity = symmetric / 2**_HALVINGS, jnp.eye(symmetric.shape[-1], dtype=symmetric.dtype)
    excess = small / math.factorial(_TERMS)  # over the identity, which keeps the digits of a small logarithm
    for power in range(_TERMS - 1, 0, -1):
        excess = linalg.matmul(small, excess + identity / math.factorial(power))
    for _ in range(_HALVINGS - 2):
        excess = linalg.matmul(excess, excess + 2 * identity)
    half = linalg.matmul(excess + identity, excess + identity)
    return linalg.matmul(half, half.mT)
