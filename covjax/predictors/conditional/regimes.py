"""A few covariances, chosen or blended by a classifier of the features."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core import linalg
from covjax.core.decays import Decay
from covjax.core.parameters import Positive, Scalar, positive, row_count
from covjax.features.box import Box
from covjax.predictors.conditional.base import Converged, as_box
from covjax.predictors.conditional.clusters import covariances_of, typical_covariances
from covjax.predictors.conditional.mixture import mixed
from covjax.predictors.conditional.precisions import LogDeterminants, Number, PrecisionModel, from_free, to_free
from covjax.predictors.conditional.sample import Design, Sample, Sampling


class Coefficients(NamedTuple):
    gate: Float[Array, "K 1+p"]
    regimes: Float[Array, "K n n"]  # as `from_free` reads them


class Regimes(PrecisionModel):
    """See `regimes`."""

    name: ClassVar[str] = "regimes"
    ridge: Positive
    count: int = eqx.field(static=True)
    hard: bool = eqx.field(static=True)

    def options(self) -> dict[str, Any]:
        return {"count": self.count, "ridge": self.ridge, "hard": self.hard}

    @property
    def movable(self) -> bool:
        return self.sampling.is_plain and not self.hard

    def estimate(self, sample: Sample) -> tuple[Coefficients, Converged]:
        moments, gate = sample.moments(), jnp.zeros((self.count, sample.design.shape[1]), sample.y.dtype)
        start = Coefficients(gate, to_free(typical_covariances(moments, sample.masses, self.count)))
        found, converged = dataclasses.replace(self, hard=False).descend(start, sample)
        if self.hard:
            own = covariances_of(self._shares(found.gate, sample.design), moments, sample.masses)
            found = found._replace(regimes=to_free(own))
        return found, converged

    def precision(self, coefficients: Coefficients, design: Design) -> tuple[Float[Array, "T n n"], LogDeterminants]:
        return mixed(self._shares(coefficients.gate, design), from_free(coefficients.regimes)[0])

    def penalty(self, coefficients: Coefficients) -> Number:
        apart = coefficients.regimes - coefficients.regimes.mean(0)
        return self.ridge.value / 2 * ((coefficients.gate**2).sum() + (apart**2).sum())

    def _shares(self, gate: Float[Array, "K 1+p"], design: Design) -> Float[Array, "T K"]:
        logits = linalg.matmul(design, gate.T)
        return jax.nn.one_hot(logits.argmax(1), self.count, dtype=logits.dtype) if self.hard else jax.nn.softmax(logits)


def regimes(
    count: int = 2,
    ridge: Scalar = 1e-3,
    *,
    hard: bool = False,
    decay: Decay | Scalar | None = None,
    horizon: int = 1,
    features: Box | None = None,
) -> Regimes:
    """Σ(x)⁻¹ = Σₖ πₖ(x) Σₖ⁻¹, with π a multinomial logistic regression, all fitted together.

    With `hard`, each row then goes to its likeliest regime, and each regime takes its own rows' covariance.
    `ridge` holds back the classifier and the differences between regimes. `decay`, `horizon` and `features`
    are as in `regression`.
    """
    own = positive(ridge, "ridge"), row_count(count, "count", least=2), bool(hard)
    return Regimes(as_box(features), Sampling.of(decay, horizon), None, *own)
