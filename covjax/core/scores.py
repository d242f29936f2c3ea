"""What a likelihood needs of a forecast and its outcome: a few numbers a row, and no matrix."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core.linalg import Flags, Numbers, Vectors
from covjax.core.tails import log_height
from covjax.core.validity import spoiled


class Residuals(NamedTuple):
    """An outcome whitened over the assets in use."""

    white: Vectors  # Lᵀ(y − μ); 0 where not used
    diagonal: Vectors  # of L; 1 where not used
    used: Flags


class Scores(NamedTuple):
    """The sufficient statistics of each row's likelihood."""

    distance: Numbers  # (y − μ)ᵀ Σ⁻¹ (y − μ)
    log_volume: Numbers  # ½ log det Σ
    assets: Numbers  # how many were scored
    dof: Numbers | None  # None for Gaussian tails
    converged: Bool[Array, " *batch"]

    @staticmethod
    def of(residuals: Residuals, dof: Numbers | None, converged: Bool[Array, " *batch"]) -> "Scores":
        white, diagonal, used = residuals
        return Scores((white**2).sum(-1), -jnp.log(diagonal).sum(-1), used.sum(-1, dtype=white.dtype), dof, converged)

    @property
    def scored(self) -> Bool[Array, " *batch"]:
        return self.assets > 0

    @property
    def log_likelihood(self) -> Numbers:
        """The log density of each row; NaN where no asset was scored, or the forecast is broken."""
        n = self.assets
        if (dof := self.dof) is None:
            density = -0.5 * (self.distance + n * math.log(2 * math.pi))
        else:  # dof − 2, since Σ is the covariance and not the usual scale matrix
            density = log_height(n, dof) - (dof + n) / 2 * jnp.log1p(self.distance / (dof - 2))
        value = density - self.log_volume
        # Without this, an optimiser would go on with the finite slopes of the assets that are not broken.
        broken = self.scored & (jnp.isnan(value) | jnp.isinf(self.log_volume))
        return jnp.where(self.scored, spoiled(value, broken), jnp.nan)

    @property
    def loss(self) -> Float[Array, ""]:
        """Minus the mean log-likelihood of the scored rows."""
        return -jnp.where(self.scored, self.log_likelihood, 0).sum() / self.scored.sum(dtype=self.assets.dtype)
