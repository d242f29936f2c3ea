"""The verb `walk_forward`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from covjax.api import dates, diagnostics
from covjax.api.inputs import Inputs, prepare, unwrapped
from covjax.api.tuning import Job, plan_job, run_job
from covjax.api.verbs import Where, check_path_size, checked_forecasts, fit_inputs, hand_back
from covjax.core.forecast import Forecast
from covjax.core.parameters import row_count
from covjax.core.pieces import Kernel
from covjax.core.predictor import FeatureRows, Predictor, Rows, forecast_path
from covjax.core.trees import is_traced
from covjax.tuning.walk import Cuts, refit_path, stitch


class WalkForward(NamedTuple):
    """What `walk_forward` gives. The forecasts and scores cover the rows from `start` on."""

    forecast: Any
    log_likelihood: Any
    models: Any  # one for each refit: a list, or for JAX input one predictor with a leading axis on its leaves
    rows: Any  # the position of the first row that each model served
    converged: Any  # for each refit, whether its tuning did


@dataclass(frozen=True)
class Refits:
    """The models of a schedule, ready to be measured."""

    stacked: Predictor
    cuts: Int[np.ndarray, " K"]
    converged: Any

    def stream(
        self,
        inputs: Inputs,
        kernel: Kernel,
        *alongside: Any,
        first: int = 0,
        matrices: bool = False,
        beside: Callable[[Predictor], Any] = lambda model: model,
    ) -> Any:
        """As `Inputs.stream` from row `first` on, with each row from the model then in service.

        `beside` turns a predictor into what the kernel takes.
        """
        rows = np.arange(len(inputs.y.values))
        turns = np.searchsorted(self.cuts[1:], rows, "right")
        parts = [
            inputs.stream(
                kernel, beside(self.model(turn)), *alongside, kept=(turns == turn) & (rows >= first), matrices=matrices
            )
            for turn in range(len(self.cuts))
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def model(self, turn: int) -> Predictor:
        return jax.tree.map(lambda leaf: leaf[turn, ...] if eqx.is_array(leaf) else leaf, self.stacked)


def train(
    name: str, predictor: Predictor, inputs: Inputs, start: int, tune: bool, every: int | str | None, window: int | None
) -> Refits:
    """The models that serve from row `start` on: one, fitted on the rows before it, or else one for each refit."""
    if window is not None and every is None:
        raise ValueError("window limits the rows of each refit, so it needs walk_forward, as in walk_forward='Y'.")
    if tune or predictor.has_coefficients:
        if start == 0:
            raise ValueError(f"{name!r} needs training rows, but the test starts at the first. Start it later.")
        job, training = plan_job(predictor, inputs) if tune else None, inputs.rows(slice(start))
        if every is not None:
            return refit(predictor, inputs, start, every, window, job)
        predictor = fit_inputs(predictor, training) if job is None else run_job(job, training).predictor
    alone = jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, predictor)
    return Refits(alone, np.array([start]), np.ones(1, bool))


def walk_forward(
    p: Predictor,
    y: Any,
    x: Any = None,
    *,
    start: Any = 0.5,
    every: int | str = 252,
    window: int | None = None,
    tune: bool | Mapping[str, Any] = False,
    device: Where = None,
    allow_levels: bool = False,
) -> WalkForward:
    """Forecast the rows from `start` on, refitting on a schedule from the rows before each date.

    Each fit starts from the last, and all run in one compiled loop.

    Args:
        start: a date, a row number, or a fraction of the rows.
        every: a number of rows, or a calendar period: "W", "M", "Q" or "Y".
        window: learn from this many latest rows; by default from all so far.
        tune: True to retune as well as refit, or a dict of `tune`'s options.
    """
    inputs = prepare(y, x, device, allow_levels, p)
    p = unwrapped(p, inputs)
    inputs.admit(p, "walk_forward")
    first = dates.row_at(start, inputs.y.dates, len(inputs.y.values), "start")
    job = None if tune is False else plan_job(p, inputs, **({} if tune is True else tune))
    refits = refit(p, inputs, first, every, window, job)
    check_path_size(refits.model(0), inputs, len(inputs.y.values))
    if inputs.pure:
        path, density = inputs.run(_forecasts, refits.stacked, refits.cuts, first)
        return WalkForward(path, density, refits.stacked, refits.cuts, refits.converged)
    path, finite, density = refits.stream(inputs, _scored_forecasts, first=first, matrices=True)
    rows, models = inputs.y.rows(slice(first, None)), [refits.model(turn) for turn in range(len(refits.cuts))]
    forecast = hand_back(path, finite, inputs, rows)
    return WalkForward(forecast, rows.labels.by_row(density, "log_likelihood"), models, refits.cuts, refits.converged)


def refit(
    predictor: Predictor, inputs: Inputs, first: int, every: int | str, window: int | None, job: Job | None
) -> Refits:
    """Fit, and with a job tune, on the schedule that starts at row `first`."""
    if first == 0:
        raise ValueError("The first fit needs rows before it. Start later.")
    cuts = dates.schedule(every, inputs.y.dates, first, len(inputs.y.values))
    window = None if window is None else row_count(window, "window")
    if job is None or not job.space.names:
        models, converged = inputs.learn(refit_path, predictor, cuts, window, None, None)
    else:
        models, converged = inputs.learn(refit_path, job.predictor, cuts, window, job.space, job.plan)
        models = job.released(models)
    diagnostics.require_no_divergence(models)
    if not is_traced(converged) and (failed := int((~np.asarray(converged)).sum())):
        message = f"Tuning stopped short at {failed} of {len(cuts)} dates. Raise max_steps, or start later."
        diagnostics.warn(message, diagnostics.ConvergenceWarning)
    return Refits(models, cuts, converged)


def _scored_forecasts(predictor: Predictor, state: Any, y: Rows, x: FeatureRows) -> tuple[Any, Any]:
    state, (path, finite) = checked_forecasts(predictor, state, y, x)
    return state, (path, finite, path.log_likelihood(y))


@eqx.filter_jit
def _forecasts(models: Predictor, y: Rows, x: FeatureRows, cuts: Cuts, first: int) -> tuple[Forecast, Any]:
    path = stitch(models, y, x, cuts, forecast_path)[first:]
    return path, path.log_likelihood(y[first:])
