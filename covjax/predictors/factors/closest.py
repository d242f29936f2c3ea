"""The factor model nearest to a covariance in Kullback-Leibler divergence, by EM."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core import linalg
from covjax.core.components import arbitrary_basis
from covjax.core.forecast import Forecast
from covjax.core.low_rank import LowRank
from covjax.core.parameters import row_count
from covjax.core.predictor import BlockPredictor, FeatureRow, FeatureRows, Predictor, Rows, require_predictor
from covjax.core.spectra import eigh
from covjax.core.trees import cast
from covjax.solvers.fixed_point import settle

Matrix = Float[Array, "n n"]
Guess = Float[Array, "n k+1"]  # for the correlations: the loadings, and then the specific variances

_FLOOR = 1e-4  # of a specific variance, as a share; the best fit can have it at zero
_MAX_STEPS = 2000


class NearestFactors(BlockPredictor):
    """See `low_rank`."""

    inner: Predictor
    rank: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"low_rank({self.inner!r}, {self.rank})"

    @property
    def has_coefficients(self) -> bool:
        return self.inner.has_coefficients

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        return dataclasses.replace(self, inner=self.inner.fit(y, x))

    def init(self, n: int) -> tuple[Any, Guess]:
        _check_rank(self.rank, n)
        return self.inner.init(n), jnp.concatenate([arbitrary_basis(n, self.rank), jnp.ones((n, 1))], 1)

    def predict(self, state: tuple[Any, Guess], x: FeatureRow = None) -> Forecast:
        return self._follow(state[1], self.inner.predict(state[0], x))[1]

    def drift(self, state: tuple[Any, Guess]) -> tuple[Any, Guess]:
        return self.inner.drift(state[0]), state[1]

    def sweep(self, state: tuple[Any, Guess], y: Rows, x: FeatureRows = None) -> tuple[tuple[Any, Guess], Forecast]:
        inner, laws = cast(self.inner.sweep(state[0], y, x), y.dtype)
        guess, laws = jax.lax.scan(lambda guess, law: self._follow(guess, law), state[1], laws)
        return (inner, guess), laws

    def _follow(self, guess: Guess, law: Forecast) -> tuple[Guess, Forecast]:
        correlation, volatility = _standardised(law.scale.unfactored)
        # A factor that has died away cannot grow back from exactly nothing.
        guess = guess.at[:, :-1].add(1e-3 * arbitrary_basis(len(guess), self.rank).astype(guess.dtype))
        guess = jax.lax.scan(lambda now, _: (_improve(now, correlation), None), guess, length=self.steps)[0]
        return guess, law.replace(scale=_scale(guess).scaled(volatility))


def low_rank(predictor: Predictor, rank: int, *, steps: int = 5) -> NearestFactors:
    """The factor model nearest to each of the predictor's forecasts, by so many EM steps from the row before's.

    The predictor still costs what it did; what follows it is cheaper, and often better conditioned.
    """
    return NearestFactors(require_predictor(predictor, "low_rank"), row_count(rank, "rank"), row_count(steps, "steps"))


@eqx.filter_jit
def nearest_factors(covariance: Matrix, rank: int) -> Forecast:
    """EM from the principal components to convergence. Candès derived it for Johansson et al. (2023)."""
    _check_rank(rank, len(covariance))
    correlation, volatility = _standardised(covariance)
    values, vectors = eigh(correlation)
    loadings = (vectors * jnp.sqrt(jnp.maximum(values - values[:-rank].mean(), _FLOOR)))[:, : -rank - 1 : -1]
    start = jnp.concatenate([loadings, 1 - (loadings**2).sum(1, keepdims=True)], 1)
    guess, converged = settle(
        lambda *pair: (_improve(*pair), jnp.array(True)), start, correlation, jnp.array(False), _MAX_STEPS
    )
    return Forecast.of(_scale(guess).scaled(volatility), volatility, 0.0, True).replace(converged=converged)


def _improve(guess: Guess, correlation: Matrix) -> Guess:
    loadings, identity = guess[:, :-1], jnp.eye(guess.shape[1] - 1, dtype=guess.dtype)
    relative = loadings / jnp.maximum(guess[:, -1:], _FLOOR)
    doubt = linalg.solve_factored(linalg.cholesky(identity + linalg.matmul(loadings.T, relative)), identity)
    slopes = linalg.matmul(relative, doubt)  # of the factors on the assets
    cross = linalg.matmul(correlation, slopes)
    # Giving the factors their expected covariance, and scaling it away, is Liu, Rubin and Wu's faster EM.
    loadings = linalg.solve(linalg.cholesky(doubt + linalg.matmul(slopes.T, cross)), cross.T, lower=True).T
    return jnp.concatenate([loadings, jnp.maximum(1 - (loadings**2).sum(1, keepdims=True), _FLOOR)], 1)


def _standardised(covariance: Matrix) -> tuple[Matrix, Float[Array, " n"]]:
    volatility = jnp.sqrt(linalg.diagonal(covariance))
    return covariance / linalg.outer(volatility), volatility


def _scale(guess: Guess) -> LowRank:
    return LowRank(guess[:, :-1], jnp.sqrt(guess[:, -1]))


def _check_rank(rank: int, n: int) -> None:
    if rank >= n:
        raise ValueError(f"The rank, {rank}, must be less than the {n} assets. Lower it.")
