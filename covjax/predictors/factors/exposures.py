"""Where a factor model's exposures come from, and each row's factor returns."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from covjax.core import linalg
from covjax.core.columns import Names
from covjax.core.decays import halflife_decay
from covjax.core.factors import numbered
from covjax.core.linalg import Matrices, Vectors
from covjax.core.parameters import Fixed
from covjax.core.predictor import FeatureRows, Row, Rows
from covjax.predictors.moving.variances import VarianceState, init_variances, sweep_variances

SIZE_DECAY = halflife_decay(250.0)
NEVER = 2**31 - 1  # a row number
GivenState = tuple[Int[Array, ""], VarianceState]


class Exposed(NamedTuple):
    exposures: Float[Array, "B n k"]  # known before each row
    known: Bool[Array, "B n"]
    factors: Float[Array, "B k"]  # NaN on a row with too few assets
    residuals: Rows  # NaN where not observed


class Exposures(eqx.Module):
    rank: int = eqx.field(static=True)

    @property
    def users(self) -> "Exposures":
        """The part that is the user's own, if any is."""
        return self

    @property
    def factor_names(self) -> Names | None:
        """None if the factors are all statistical, so that nothing is lost by rotating them."""
        return None

    def with_users(self, users: "Exposures") -> "Exposures":
        return users

    @abc.abstractmethod
    def init(self, n: int) -> Any: ...

    @abc.abstractmethod
    def sweep(self, state: Any, y: Rows, x: FeatureRows) -> tuple[Any, Exposed]: ...


class GivenExposures(Exposures):
    """The user's, for all rows, for each row, or for each of some days. The state has the row number."""

    values: Fixed
    names: Names | None = eqx.field(static=True, default=None)
    days: tuple[str, ...] = eqx.field(static=True, default=())
    starts: Int[Array | np.ndarray, " days"] | None = None  # the first row that each day's matrix serves

    def __repr__(self) -> str:
        return f"exposures={self.values!r}"

    @property
    def factor_names(self) -> Names:
        return self.names or numbered("factor", self.rank)

    def placed(self, days: Shaped[np.ndarray, " T"] | None) -> "GivenExposures":
        """A day's exposures may come from its close, so they serve the rows after that day."""
        if days is None:
            raise ValueError(
                "factor's exposures are dated, but the data's rows have no dates. Give a frame with dates."
            )
        own = np.array(self.days, "datetime64[D]")
        if own[0] > days[-1]:
            raise ValueError(f"factor's exposures start on {own[0]}, after the data's last row. Give earlier ones.")
        return dataclasses.replace(self, starts=np.where(own <= days[-1], np.searchsorted(days, own, "right"), NEVER))

    def init(self, n: int) -> GivenState:
        if self.days and self.starts is None:
            raise ValueError(
                "factor's exposures are dated, so it needs a verb, such as forecast, and a frame with dates."
            )
        if (width := self.values.value.shape[1]) != n:
            raise ValueError(f"factor's exposures have a row for each of {width} assets, but the data has {n}.")
        return jnp.zeros((), jnp.int32), init_variances(SIZE_DECAY, n)

    def sweep(self, state: GivenState, y: Rows, x: FeatureRows) -> tuple[Any, Exposed]:
        sizes, volatility = sweep_sizes(state[1], y)
        rows = state[0] + jnp.arange(len(y))
        values = jnp.asarray(self.values.value)
        places = rows * (len(values) > 1) if self.starts is None else (self.starts <= rows[:, None]).sum(1) - 1
        exposures = values[jnp.clip(places, 0, len(values) - 1)]
        known = ~jnp.isnan(exposures).any(-1) & ((places >= 0) & (places < len(values)))[:, None]
        exposures = jnp.nan_to_num(exposures)
        standardised = rescaled(jnp.where(known, y, jnp.nan), 1 / volatility)
        factors, residuals = jax.vmap(cross_section)(exposures / volatility[..., None], standardised)
        return (state[0] + len(y), sizes), Exposed(exposures, known, factors, rescaled(residuals, volatility))


def sweep_sizes(state: VarianceState, y: Rows) -> tuple[VarianceState, Rows]:
    """Each asset's slow volatility before each row, which scales it so that volatile assets do not dominate."""
    state, levels = sweep_variances(SIZE_DECAY, state, y)
    return state, jnp.sqrt(levels.variance[:-1])


def cross_section(exposures: Float[Array, "n k"], y: Row) -> tuple[Float[Array, " k"], Row]:
    """Least squares on the observed assets. The residuals are scaled up for the degrees of freedom that it takes."""
    seen = ~jnp.isnan(y)
    values = jnp.nan_to_num(y)
    used = jnp.where(seen[:, None], exposures, 0)
    gram = linalg.gram(used.T)
    # A small ridge, for collinear exposures such as a market's and all industries'.
    factors = solve_ridge(gram, linalg.matmul(values, used), 1e-4)
    count = seen.sum(dtype=y.dtype)
    dof = count - len(gram)
    residuals = (values - linalg.matmul(used, factors)) * jnp.sqrt(jnp.maximum(count, 1) / jnp.maximum(dof, 1))
    return jnp.where((dof > 0) & used.any(0), factors, jnp.nan), jnp.where(seen & (dof > 0), residuals, jnp.nan)


def solve_ridge(gram: Matrices, right: Vectors, ridge: ArrayLike) -> Vectors:
    """Solve the normal equations, with their diagonal raised by the fraction `ridge`."""
    sizes = linalg.diagonal(gram)
    factor = linalg.cholesky(linalg.with_diagonal(gram, jnp.where(sizes > 0, sizes * (1 + ridge), 1)))
    return linalg.solve_factored(factor, right[..., None])[..., 0]


def rescaled(y: Rows, factors: Rows) -> Rows:
    """y × factors, with y's NaN kept out of the gradient."""
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.nan_to_num(y) * factors)
