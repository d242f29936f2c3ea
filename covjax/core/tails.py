"""The shape of a Gaussian or a Student-t of unit covariance: its height, and how far out its tails lie.

Throughout, `dof` is None for a Gaussian, and `assets` is how many there are.
"""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri

from covjax.core.linalg import Numbers
from covjax.core.parameters import Between, Scalar, scalar

# A double-exponential rule for integrals from 0 to ∞, with its weights up to a constant factor.
_GRID = np.linspace(-3.4, 4.3, 96)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_LOG_WEIGHTS = np.log(_NODES * (1 + np.exp(-_GRID)))
_NEWTON_STEPS = 20
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)  # of the odd powers of 1 / x
_STEPS = 8  # after which those terms give all the digits
_HEAVIEST_SUM = 4.0  # degrees of freedom: with fewer, a Student-t of a given variance has a smaller VaR, not a larger


def confidence(level: Any) -> Any:
    """The level of one tail, such as 0.99, checked."""
    return Between(scalar(level, "level"), "level (a confidence, such as 0.99)", 0.5).value


def probability(level: Any) -> Any:
    """The level of an interval or an ellipsoid, checked."""
    return Between(scalar(level, "level"), "level (a probability, such as 0.95)").value


def tail_multiples(level: Scalar, dof: Numbers | None) -> tuple[Numbers, Numbers]:
    """The quantile at a level above ½, and the mean beyond it."""
    tail = 1 - jnp.asarray(confidence(level))
    if dof is None:
        point = -ndtri(tail)
        return point, jnp.exp(log_height(1, None) - point**2 / 2) / tail
    tail = tail.astype(dof.dtype)
    point = radius(2 * tail, jnp.ones_like(dof), dof)
    density = jnp.exp(log_height(1, dof) - (dof + 1) / 2 * jnp.log1p(point**2 / (dof - 2)))
    return point, density * (dof - 2 + point**2) / (dof - 1) / tail


def dof_of_sum(dof: Numbers, level_variance: Numbers | float, concentration: Numbers | float) -> Numbers:
    """The tails of a sum of Student-t rows, whose variances are random shares wₖ of the sum's average variance.

    `level_variance` is the variance of Σ wₖ, and `concentration` the mean of Σ wₖ². A Student-t is a Gaussian whose
    log variance has a variance of about 2 / (dof − 1). Matching that, and not kurtosis, holds down to 2 degrees.
    """
    spread = jnp.log1p(level_variance + concentration * jnp.expm1(2 / (dof - 1)))
    return jnp.maximum(1 + 2 / spread, jnp.minimum(dof, _HEAVIEST_SUM))


def half_width(outside: Scalar, dof: Numbers | None) -> Numbers:
    """The multiple of its volatility by which one asset strays from its mean with this probability."""
    return -ndtri(outside / 2) if dof is None else radius(outside, jnp.ones_like(dof), dof)


def radius(outside: Scalar, assets: Numbers, dof: Numbers | None) -> Numbers:
    """The Mahalanobis distance that is passed with this probability: the root of a χ² or a scaled F quantile.

    JAX has neither quantile, and its incomplete beta function has no derivative in the degrees of freedom. The log
    of the squared distance has a log-concave density, so Newton's method on the log of the nearer tail converges.
    """
    outside = jnp.asarray(outside, assets.dtype)
    width = jnp.sqrt(2 / assets if dof is None else 2 / assets + 2 / dof)
    nodes = jnp.asarray(_NODES, assets.dtype).reshape(-1, *[1] * width.ndim)
    log_weights = jnp.asarray(_LOG_WEIGHTS, assets.dtype).reshape(nodes.shape)

    def log_density(point: Numbers) -> Numbers:  # with the mode at 0, and a height of 1 there
        point = jnp.clip(point, -80, 80)
        if dof is None:
            return assets / 2 * (point - jnp.expm1(point))
        # The density is mirrored if the two counts swap. Written in the lesser, it keeps its digits.
        lesser = jnp.where(assets < dof, assets, dof)
        point = jnp.where(assets < dof, point, -point)
        return (lesser * point - (assets + dof) * jnp.log1p(lesser / (assets + dof) * jnp.expm1(point))) / 2

    def log_tail(point: Numbers, side: Any) -> Numbers:
        return logsumexp(log_weights + log_density(point + side * width * nodes), 0)

    mode = jnp.zeros_like(width)
    side = jnp.where(outside < 0.5, 1, -1)
    target = jnp.log(jnp.where(outside < 0.5, outside, 1 - outside))
    target = target + jnp.logaddexp(log_tail(mode, 1), log_tail(mode, -1))

    def step(_: int, point: Numbers) -> Numbers:
        tail = log_tail(point, side)
        widths = (tail - target) * jnp.exp(tail - log_density(point)) * float(_GRID[1] - _GRID[0])
        return point + side * width * jnp.clip(widths, -3, 3)

    at_mode = assets if dof is None else assets * (dof - 2) / dof
    return jnp.sqrt(at_mode) * jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, step, mode) / 2)


def log_height(assets: Any, dof: Numbers | None) -> Numbers:
    """The log density at the mean."""
    if dof is None:
        return -assets / 2 * math.log(2 * math.pi)
    return _log_gamma_ratio(dof / 2, assets / 2) - assets / 2 * jnp.log((dof - 2) * math.pi)


def mean_fall(assets: Numbers, dof: Numbers | None) -> Numbers:
    """How far the log density of a draw is below that, on average."""
    if dof is None:
        return assets / 2
    _, digammas = jax.jvp(lambda start: _log_gamma_ratio(start, assets / 2), (dof / 2,), (jnp.ones_like(dof),))
    return (dof + assets) / 2 * digammas


def _log_gamma_ratio(start: Numbers, rise: Any) -> Numbers:
    """log Γ(start + rise) − log Γ(start), for a start of 1 or more.

    It is Stirling's series, some steps further on. Two `gammaln` would lose digits where `start` is large, as it is
    after conditioning on many assets, and their gradient takes far longer to compile.
    """

    def stirling(point: Numbers) -> Numbers:
        inverse = 1 / point
        return inverse * reduce(lambda total, term: term + total * inverse**2, reversed(_STIRLING), 0 * inverse)

    steps = jnp.asarray(start)[..., None] + np.arange(_STEPS, dtype=np.float32)
    skipped = jnp.log1p(jnp.asarray(rise)[..., None] / steps).sum(-1)
    start = start + _STEPS
    end = start + rise
    series = (start - 0.5) * jnp.log1p(rise / start) + rise * (jnp.log(end) - 1) + stirling(end) - stirling(start)
    return series - skipped
