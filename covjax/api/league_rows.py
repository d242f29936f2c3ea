"""Run a league's predictor over the rows. In a hurry, one program both measures it and gives its next forecast."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from covjax.api.walk_forward import Refits
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags
from covjax.core.predictor import Predictor, Rows, State
from covjax.core.rows import run_rows
from covjax.core.soundness import is_sound
from covjax.core.trees import cast, is_foreign, nodes, take
from covjax.data.dataset import Dataset
from covjax.data.forecasts import forecast_next, labelled
from covjax.data.labelled import LabelledForecast
from covjax.data.staleness import marked_stale, stale_at_end
from covjax.data.tables import Vector
from covjax.engine.haste import HURRIED_SIZES, hurried_rows, is_worth_hurrying, sparing_gaps
from covjax.engine.padding import pad_rows, padded_length
from covjax.evaluate.outcomes import Outcomes, measure, outcomes_of


def row_outcomes(refits: Refits, data: Dataset, cells: Bool[np.ndarray, "T n"]) -> Outcomes:
    """How each row's forecast fared on these cells."""
    if len(refits.cuts) > 1 or not _shares_a_program(refits.stacked, data):
        return refits.run(data, measure, cells)
    return take(_hurried(refits.model(0), data, cells)[0], slice(len(cells)))


def forecast_after(model: Predictor, data: Dataset, x_next: Vector | None = None, horizon: int = 1) -> LabelledForecast:
    """The forecast of what follows the data's last row."""
    if horizon > 1 or x_next is not None or not _shares_a_program(model, data):
        return forecast_next(model, data.engine.advance(model, data.arrays), data, x_next, horizon)
    _, forecast, sound = _hurried(model, data, np.zeros(data.y.values.shape, bool))
    return labelled(marked_stale(forecast, stale_at_end(data.y)), sound, data, None)


def _shares_a_program(model: Predictor, data: Dataset) -> bool:
    """In a hurry the work is small enough to go in one piece. A user's code is spared the rows that pad it."""
    is_small = is_worth_hurrying(*data.y.values.shape) and hurried_rows.get() > 0
    return is_small and data.x is None and not any(map(is_foreign, nodes(model, eqx.Module)))


def _hurried(model: Predictor, data: Dataset, cells: Bool[np.ndarray, "T n"]) -> tuple[Outcomes, Forecast, Flags]:
    length = padded_length(len(cells), sizes=HURRIED_SIZES)
    y = pad_rows(data.arrays[0], length, np.nan)
    with sparing_gaps(model, y):
        return data.engine.call(_measure_and_forecast, model, y, pad_rows(cells, length, False), np.asarray(len(cells)))


def _measure_and_forecast(
    model: Predictor, y: Rows, cells: Flags, row: Int[Array, ""]
) -> tuple[Outcomes, Forecast, Flags]:
    """Each row's outcomes, and one row's forecast. No state is given back, so what only a horizon reads is not kept."""

    def kernel(model: Predictor, state: State, y: Rows, among: Flags) -> tuple[State, tuple[Outcomes, Forecast]]:
        state, forecasts = cast(model.sweep(state, y, None), y.dtype)
        measured = jax.jit(outcomes_of)  # so that it is traced once
        blank = jax.tree.map(jnp.zeros_like, measured.eval_shape(forecasts, y, among))
        return state, (jax.lax.cond(among.any(), lambda: measured(forecasts, y, among), lambda: blank), forecasts)

    outcomes, forecasts = run_rows(model, kernel, (y, cells), recompute=False)[1]
    forecast = take(forecasts, row)
    return outcomes, forecast, is_sound(model, forecast)
