"""Where a factor model's exposures come from, and each row's factor returns."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from covjax.core import linalg
from covjax.core.decays import Decay, halflife_decay
from covjax.core.parameters import Fixed
from covjax.core.predictor import FeatureRows, Row, Rows
from covjax.predictors.moving.variances import VarianceState, init_variances, sweep_variances

Factors = Float[Array, "B k"]

_SIZE_HALFLIFE = 250.0


class Exposed(NamedTuple):
    exposures: Float[Array, "B n k"]  # known before each row
    known: Bool[Array, "B n"]
    factors: Factors  # NaN on a row that does not tell them
    residuals: Rows  # NaN where not observed


class Exposures(eqx.Module):
    rank: int = eqx.field(static=True)

    @abc.abstractmethod
    def init(self, n: int) -> Any: ...

    @abc.abstractmethod
    def sweep(self, state: Any, y: Rows, x: FeatureRows) -> tuple[Any, Exposed]: ...


class GivenExposures(Exposures):
    """The user's, with one matrix for all rows or one for each. The state has the row number."""

    values: Fixed

    def __repr__(self) -> str:
        return f"exposures={self.values!r}"

    def init(self, n: int) -> tuple[Int[Array, ""], VarianceState]:
        if (width := self.values.value.shape[1]) != n:
            raise ValueError(f"factor's exposures have a row for each of {width} assets, but the data has {n}.")
        return jnp.zeros((), jnp.int32), init_sizes(n)

    def sweep(self, state: tuple[Int[Array, ""], VarianceState], y: Rows, x: FeatureRows) -> tuple[Any, Exposed]:
        rows, values = state[0] + jnp.arange(len(y)), jnp.asarray(self.values.value)
        exposures, (sizes, volatility) = values[jnp.minimum(rows, len(values) - 1)], sweep_sizes(state[1], y)
        known = ~jnp.isnan(exposures).any(-1) & ((rows < len(values)) | (len(values) == 1))[:, None]
        exposures = jnp.nan_to_num(exposures)
        factors, residuals = jax.vmap(cross_section)(
            exposures / volatility[..., None], rescaled(jnp.where(known, y, jnp.nan), 1 / volatility)
        )
        return (state[0] + len(y), sizes), Exposed(exposures, known, factors, rescaled(residuals, volatility))


def init_sizes(n: int) -> VarianceState:
    return init_variances(_size_decay(), n)


def sweep_sizes(state: VarianceState, y: Rows) -> tuple[VarianceState, Rows]:
    """Each asset's slow volatility before each row, by which a wild asset counts for no more than a calm one."""
    state, levels = sweep_variances(_size_decay(), state, y)
    return state, jnp.sqrt(levels.variance[:-1])


def cross_section(exposures: Float[Array, "n k"], y: Row) -> tuple[Float[Array, " k"], Row]:
    """Least squares on the observed assets. The residuals are scaled up for the degrees of freedom that it takes."""
    seen, values, rank = ~jnp.isnan(y), jnp.nan_to_num(y), exposures.shape[1]
    used, count = jnp.where(seen[:, None], exposures, 0), seen.sum(dtype=y.dtype)
    gram = linalg.matmul(used.T, used)
    sizes = linalg.diagonal(gram)
    # Enough to factor exposures that are collinear, as a market's and all industries' are.
    factor = linalg.cholesky(linalg.with_diagonal(gram, jnp.where(sizes > 0, sizes * (1 + 1e-4), 1)))
    factors = linalg.solve_factored(factor, linalg.matmul(values, used)[:, None])[:, 0]
    residuals = (values - linalg.matmul(used, factors)) * jnp.sqrt(jnp.maximum(count, 1) / jnp.maximum(count - rank, 1))
    return jnp.where((count > rank) & (sizes > 0), factors, jnp.nan), jnp.where(
        seen & (count > rank), residuals, jnp.nan
    )


def rescaled(y: Rows, factors: Rows) -> Rows:
    """y × factors, with y's NaN kept out of the gradient."""
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.nan_to_num(y) * factors)


def _size_decay() -> Decay:
    return halflife_decay(_SIZE_HALFLIFE)
