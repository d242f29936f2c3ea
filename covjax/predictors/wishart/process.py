"""A variational Wishart or inverse Wishart process, as a predictor."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from covjax.core import factorisation, linalg
from covjax.core.forecast import Forecast
from covjax.core.parameters import Fixed
from covjax.core.predictor import FeatureRow, FeatureRows, Predictor, Row, Rows, check_features
from covjax.core.trees import cast, is_real, map_nodes
from covjax.predictors.constant import column_means
from covjax.predictors.estimates import check_width, require_fitted, spread_around
from covjax.predictors.wishart.bound import Bound, Form, Parameters, construction, dof_of
from covjax.predictors.wishart.kernels import Inputs, Kernel
from covjax.predictors.wishart.sparse import Posterior
from covjax.predictors.wishart.start import Earlier, pose
from covjax.solvers.stochastic import Descent, Schedule, begin, one_round

Clock = Int[Array, ""]  # the number of the next row

_FEWEST_ROWS = 10


class Units(NamedTuple):
    volatility: Row
    ready: Bool[Array, " n"]
    centre: Float[Array, " p"]  # of the inputs
    spread: Float[Array, " p"]
    rows: Int[Array, ""]  # up to the last that the fit saw


class Run(NamedTuple):
    """A fit under way."""

    bound: Bound
    units: Units
    descent: Descent


class Estimates(NamedTuple):
    parameters: Parameters
    posterior: Posterior
    units: Units
    steps: Int[Array, ""]
    loss: Float[Array, ""]
    diverged: Bool[Array, ""]


class Draw(NamedTuple):
    """One outcome of the posterior."""

    shocks: Float[Array, "#T G"]  # standardised, for each row or the same for all
    noise: Row | None


class WishartProcess(Predictor):
    """See `wishart`. The state is the row number."""

    kernel: Kernel
    form: Form = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    estimates: Any = None  # Estimates, with every array of reals in a Fixed
    draw: Draw | None = None  # if set, it forecasts by this draw and not by the posterior's mean
    # A caller that drives the rounds itself sets "begin", takes the run, and sets "done" on what comes of it.
    task: str = eqx.field(static=True, default="fit")
    run: Run | None = None

    def __repr__(self) -> str:
        form = self.form
        options = {"noise=False": not form.noise, f"rank={form.rank}": form.rank, "tails='t'": form.tails == "t"}
        shown = [text for text, on in (options | {"inputs='features'": form.inputs != "time"}).items() if on]
        return f"{self.name}({', '.join(shown)})"

    @property
    def reads_features(self) -> bool:
        return self.form.inputs != "time"

    @property
    def name(self) -> str:
        return "inverse_wishart" if self.form.inverse else "wishart"

    @property
    def fitted(self) -> Estimates:
        kinds: Any = Fixed | Kernel  # a kernel's numbers are always in a Fixed
        estimates = require_fitted(self.estimates, f"{self.name}()")
        return map_nodes(lambda part: part.value if isinstance(part, Fixed) else part, estimates, kinds)

    def fit(self, y: Rows, x: FeatureRows = None) -> Self:
        if self.task == "done":
            return self
        run = jax.lax.stop_gradient(self)._begin(*jax.lax.stop_gradient((y, x)))
        if self.task == "begin":  # it forecasts from its start, for any stage that follows it
            return dataclasses.replace(self.finish(run), run=run)
        descent = jax.lax.while_loop(lambda d: d.unfinished, lambda d: self.train(run._replace(descent=d)), run.descent)
        return self.finish(run._replace(descent=descent))

    def train(self, run: Run) -> Descent:
        """One more round of steps."""
        return one_round(run.descent, run.bound.loss, run.bound.validation_loss, self.schedule)

    def finish(self, run: Run) -> Self:
        parameters, descent = run.bound.parameters(run.descent.parameters), run.descent
        posterior = parameters.family.posterior(parameters.kernel, parameters.points)[0]
        found = Estimates(
            parameters._replace(family=None), posterior, run.units, descent.steps, descent.loss, descent.diverged
        )
        fixed = jax.tree.map(
            lambda leaf: Fixed(leaf) if is_real(leaf) else leaf, found, is_leaf=lambda node: isinstance(node, Kernel)
        )
        return dataclasses.replace(self, estimates=fixed, run=None)

    def init(self, n: int) -> Clock:
        check_width(f"{self.name}()", len(self.fitted.units.ready), n)
        return jnp.zeros((), jnp.int32)

    def predict(self, state: Clock, x: FeatureRow = None) -> Forecast:
        dtype = jnp.asarray(self.fitted.loss).dtype
        return cast(self, dtype)._laws(state[None], None if x is None else jnp.asarray(x, dtype)[None])[0]

    def update(self, state: Clock, y: Row, x: FeatureRow = None) -> Clock:
        return state + 1

    def drift(self, state: Clock) -> Clock:
        return state + 1

    def sweep(self, state: Clock, y: Rows, x: FeatureRows = None) -> tuple[Clock, Forecast]:
        return state + len(y), cast(self, y.dtype)._laws(state + jnp.arange(len(y)), x)

    def inputs(self, rows: Int[Array, " T"], x: FeatureRows) -> Inputs:
        """The processes' inputs on these rows. A missing feature is at its mean."""
        units = self.fitted.units
        return jnp.nan_to_num(
            (self._raw_inputs(rows, x, len(units.centre), units.centre) - units.centre) / units.spread
        )

    def _raw_inputs(self, rows: Int[Array, " T"], x: FeatureRows, width: int | None, like: Row) -> Inputs:
        if self.form.inputs == "time":
            return rows[:, None].astype(like.dtype)
        return check_features(f"{self.name}(inputs='features')", width, x)

    def _begin(self, y: Rows, x: FeatureRows) -> Run:
        raw = self._raw_inputs(jnp.arange(len(y)), x, None, y[0])
        _, count, variance = spread_around(y, jnp.zeros_like(y[0]))
        ready = (count >= _FEWEST_ROWS) & (variance > 0)
        volatility = jnp.sqrt(jnp.where(ready, variance, 1))
        y = jnp.where(ready, y / volatility, jnp.nan)
        usable = ~jnp.isnan(y).all(1) & ~jnp.isnan(raw).any(1)
        centre, spread = jnp.zeros_like(raw[0]), jnp.ones_like(raw[0])
        if self.form.inputs != "time":
            known = jnp.where(usable[:, None], raw, jnp.nan)
            centre = column_means(known)
            squares = spread_around(known, centre)[2]
            spread = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        units = Units(volatility, ready, centre, spread, len(y) - usable[::-1].argmax())
        bound = pose(y, jnp.nan_to_num((raw - centre) / spread), usable, self.kernel, self.form, self._earlier(units))
        return Run(bound, units, begin(bound.no_steps(), self.schedule))

    def _earlier(self, units: Units) -> Earlier | None:
        """The last fit, if it had the same assets and inputs."""
        if self.estimates is None or jax.tree.map(jnp.shape, self.fitted.units) != jax.tree.map(jnp.shape, units):
            return None
        parameters, posterior, before, _, loss, diverged = self.fitted
        return Earlier(parameters, posterior, jnp.isfinite(loss) & ~diverged & (before.ready == units.ready).all())

    def _laws(self, rows: Int[Array, " T"], x: FeatureRows) -> Forecast:
        parameters, posterior, units, _, _, diverged = self.fitted
        shape = (len(rows), *self.form.sizes(len(units.ready)))
        mean, variance = posterior.moments(self.inputs(rows, x))
        if self.draw is not None:
            shocks = self.draw.shocks[jnp.minimum(rows, len(self.draw.shocks) - 1)]
            values, noise = (mean + jnp.sqrt(variance) * shocks).reshape(shape), self.draw.noise
        else:  # any F whose F Fᵀ is the posterior's mean of that
            values, doubt = mean.reshape(shape), jnp.broadcast_to(variance, mean.shape).reshape(shape).sum(-1)
            values = factorisation.root(linalg.matmul(values, values.mT) + linalg.with_diagonal(0.0, doubt))
            noise = None if parameters.noise is None else parameters.noise.typical_variance(self.form.inverse)
        scale = construction(parameters, noise, self.form).scale(values).scaled(units.volatility)
        ready = units.ready & ~jnp.isnan(self._raw_inputs(rows, x, None, units.centre)).any(1, keepdims=True)
        law, dof = Forecast.of(scale, jnp.zeros(ready.shape, mean.dtype), 0.0, ready), dof_of(parameters)
        return law.replace(converged=law.converged & ~diverged, dof=None if dof is None else jnp.full(len(rows), dof))
