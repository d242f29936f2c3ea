"""Exposures to the principal components of past rows, kept up to date in a sketch of O(n k) numbers."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from covjax.core import linalg
from covjax.core.branching import when
from covjax.core.checkpoints import KEEP_FOR_GRADIENT
from covjax.core.contexts import sweeping
from covjax.core.linalg import Matrices
from covjax.core.linalg.components import arbitrary_basis, orthonormal
from covjax.core.linalg.recurrence import linear_path
from covjax.core.parameters import Between, Positive
from covjax.core.predictor import FeatureRows, Row, Rows
from covjax.core.sizes import bounded_count
from covjax.core.trees import take
from covjax.predictors.factors.exposures import SIZE_DECAY, Exposed, Exposures, cross_section, rescaled, sweep_sizes
from covjax.predictors.moving.variances import VarianceState, init_variances

_SIZING_ROWS = 5
_FIRST_ROWS = 20
_MOST_WAITING = 5_000  # rows between refreshes, each of which takes a square matrix of that size
_STEPS = 3  # of subspace iteration at each refresh, from the last merge's result

Columns = Float[Array, "n m"]
Waiting = Float[Array, "rows 2 n"]  # rows, and their weights


class Sketch(NamedTuple):
    """S Sᵀ is the leading part of the decayed sum of outer products, with zeros for gaps."""

    columns: Columns  # S, strongest first. Each keeps its sign and place.
    masses: Row  # the decayed count of each asset's rows
    exposures: Float[Array, "n k"]


class PrincipalState(NamedTuple):
    sketch: Sketch
    waiting: Waiting  # since the last merge, and after those the ones that are still to be written over
    rows: Int[Array, ""]
    sizes: VarianceState | None


class PrincipalExposures(Exposures):
    halflife: Positive
    prior_rows: Positive  # an asset starts as the average one, as if it had been that for so many rows
    clip: Positive  # in volatilities
    damping: Between  # a row enters divided by this power of its mean square
    refresh: int = eqx.field(static=True)
    standardise: bool = eqx.field(static=True)  # false if the outcomes have unit variance already
    # Refreshes to each merge of the waiting rows into the sketch. Those between merges do not wait for one another.
    merge: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        bounded_count(self.refresh, "refresh", _MOST_WAITING)

    def __repr__(self) -> str:
        return f"halflife={self.halflife!r}"

    def init(self, n: int) -> PrincipalState:
        # Spare columns let a new factor gather strength before it displaces an old one.
        columns = arbitrary_basis(n, min(2 * self.rank + 8, n)).at[:, 0].set(n**-0.5) * n**0.5 / 2
        sketch = self._sketch_of(columns, jnp.ones(n))
        sizes = init_variances(SIZE_DECAY, n) if self.standardise else None
        waiting = jnp.zeros((self.refresh * self.merge, 2, n))
        return PrincipalState(sketch, waiting, jnp.zeros((), jnp.int32), sizes)

    def sweep(self, state: PrincipalState, y: Rows, x: FeatureRows) -> tuple[PrincipalState, Exposed]:
        sizes, volatility = (None, jnp.ones_like(y)) if state.sizes is None else sweep_sizes(state.sizes, y)
        seen = ~jnp.isnan(y)
        values = jnp.nan_to_num(y) / volatility
        before = None if state.sizes is None else state.sizes.lifetime[1] + jnp.cumsum(seen, 0) - seen
        if before is not None:  # a volatility from a few rows is too noisy to divide by
            seen &= before >= _SIZING_ROWS
        square = ((seen * values**2).sum(1, keepdims=True) + 1) / (seen.sum(1, keepdims=True, dtype=y.dtype) + 1)
        damped = values * jax.lax.rsqrt((1 + values**2 / (self.clip.value**2 * square)) * square**self.damping.value)

        follow = self._follow_one if len(y) == 1 else self._follow
        after, exposures = follow(state, jnp.stack([seen * damped, seen], 1, dtype=y.dtype))
        factors, residuals = jax.vmap(cross_section)(exposures, jnp.where(seen, values, jnp.nan))
        if before is not None:  # the first rows have arbitrary exposures, which a long memory would never forget
            settled = before.max(1, keepdims=True) >= max(2 * self.refresh, _FIRST_ROWS)
            factors, residuals = (jnp.where(settled, part, jnp.nan) for part in (factors, residuals))
        exposures = exposures * volatility[..., None]
        exposed = Exposed(exposures, jnp.ones(y.shape, bool), factors, rescaled(residuals, volatility))
        return after._replace(sizes=sizes), exposed

    def _follow_one(self, state: PrincipalState, rows: Waiting) -> tuple[PrincipalState, Float[Array, "1 n k"]]:
        """As `_follow`, for one row. Between refreshes it only joins the waiting rows."""
        period, count = len(state.waiting), state.rows + 1
        waiting = jax.lax.dynamic_update_slice_in_dim(state.waiting, rows, state.rows % period, 0)
        joined = state._replace(waiting=waiting)  # so that no copy of the rows as they were is kept
        sketch = when(count % self.refresh == 0, lambda: self._follow(joined, rows)[0].sketch, state.sketch)
        return PrincipalState(sketch, waiting, count, None), state.sketch.exposures[None]

    def _follow(self, state: PrincipalState, rows: Waiting) -> tuple[PrincipalState, Float[Array, "B n k"]]:
        """The state after a block, and the exposures before each row. Only the merges have to go in turn."""
        period = len(state.waiting)
        start = state.rows % period
        end = start + len(rows)
        merges = -(-len(rows) // period)
        timeline = jnp.pad(state.waiting, ((0, merges * period), (0, 0), (0, 0)))
        periods = jax.lax.dynamic_update_slice_in_dim(timeline, rows, start, 0).reshape(-1, *state.waiting.shape)

        sketches = self._merged(state.sketch, periods[:-1], end // period)

        def refresh(row: Int[Array, ""]) -> Float[Array, "n k"]:
            sketch, waiting = take((sketches, periods), jnp.minimum(row // period, merges))
            if self.merge == 1:
                return sketch.exposures
            waiting = _first_rows(waiting, row % period)
            is_due = (row % period > 0) & (row <= end)
            return when(is_due, partial(self._exposures_with, sketch, waiting), sketch.exposures)

        done = start // self.refresh
        due = self.refresh * (done + 1 + jnp.arange(-(-len(rows) // self.refresh)))
        refreshed = jax.vmap(refresh)(due) if sweeping.value else jax.lax.map(refresh, due)
        refreshed = checkpoint_name(refreshed, KEEP_FOR_GRADIENT)
        latest = (start + jnp.arange(len(rows) + 1)) // self.refresh - done
        exposures = jnp.concatenate([state.sketch.exposures[None], refreshed])
        last = end // period
        sketch = take(sketches, last)._replace(exposures=exposures[latest[-1]])
        waiting = _first_rows(periods[last], end % period, periods[jnp.maximum(last - 1, 0)])
        return PrincipalState(sketch, waiting, state.rows + len(rows), None), exposures[latest[:-1]]

    def _merged(self, first: Sketch, periods: Float[Array, "P rows 2 n"], due: Int[Array, ""]) -> Sketch:
        """The sketch before each period and after the last. Only so many are due, and the rest mean nothing."""
        kept = jax.vmap(self._kept)(periods)

        def merge(columns: Columns, given: tuple[Array, Rows, Array]) -> tuple[Columns, Columns]:
            merged = partial(self._leading, given[0] * columns, given[1], columns.shape[1])
            columns = merged() if sweeping.value else when(given[2], merged, columns)
            return columns, columns

        is_due = jnp.arange(len(periods)) < due
        columns = jax.lax.scan(merge, first.columns, (jnp.sqrt(kept), periods[:, :, 0], is_due))[1]
        last, masses = linear_path(first.masses, periods[:, :, 1].sum(1), kept[:, None])
        later = jax.vmap(self._sketch_of)(columns, jnp.concatenate([masses[1:], last[None]]))
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)

    def _exposures_with(self, sketch: Sketch, waiting: Waiting) -> Float[Array, "n k"]:
        kept = self._kept(waiting)
        columns = self._leading(jnp.sqrt(kept) * sketch.columns, waiting[:, 0], self.rank)
        return self._sketch_of(columns, kept * sketch.masses + waiting[:, 1].sum(0)).exposures

    def _kept(self, waiting: Waiting) -> Float[Array, ""]:
        return jnp.exp2(-waiting[:, 1].max(1).sum() / self.halflife.value)

    def _leading(self, columns: Columns, rows: Rows, width: int) -> Columns:
        """So many columns of the sketch, once these rows are added. No column depends on those after it."""
        joined = jnp.concatenate([columns.T, rows])
        gram = linalg.gram(joined)

        def step(_: int, basis: Matrices) -> Matrices:
            if self.merge > 1:  # rare merges must go further. After the first step, that loses few digits
                basis = linalg.matmul(gram, basis)
            return orthonormal(linalg.matmul(gram, basis))

        basis = jax.lax.fori_loop(1, _STEPS, step, orthonormal(gram[:, :width]))
        return linalg.matmul(joined.T, basis)

    def _sketch_of(self, columns: Columns, masses: Row) -> Sketch:
        """An asset's row of the sketch grows only with its own rows, so it is divided by their count."""
        totals = columns[:, : self.rank] * jnp.sqrt(linalg.largest(masses))
        prior = self.prior_rows.value
        return Sketch(columns, masses, (totals + prior * totals.sum(0) / masses.sum()) / (masses + prior)[:, None])


def _first_rows(waiting: Waiting, count: Int[Array, ""], others: Waiting | float = 0.0) -> Waiting:
    return jnp.where(jnp.arange(len(waiting))[:, None, None] < count, waiting, others)
