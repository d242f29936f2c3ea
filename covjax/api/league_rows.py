"""Run a league's predictor over the rows. In a hurry, one program both measures it and gives its next forecast."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from covjax.api.walk_forward import Refits
from covjax.core.forecast import Forecast
from covjax.core.linalg import Flags
from covjax.core.predictor import FeatureRows, Predictor, Rows, State
from covjax.core.soundness import is_sound
from covjax.core.trees import cast, take
from covjax.data.dataset import Dataset
from covjax.data.forecasts import forecast_next, labelled
from covjax.data.labelled import LabelledForecast
from covjax.data.staleness import marked_stale, stale_at_end
from covjax.data.tables import Vector
from covjax.engine.haste import hurried_rows
from covjax.engine.padding import pad_rows
from covjax.evaluate.outcomes import Outcomes, measure, outcomes_of


def row_outcomes(refits: Refits, data: Dataset, cells: Bool[np.ndarray, "T n"]) -> Outcomes:
    """How each row's forecast fared on these cells."""
    if _shares_a_program(data):
        return refits.run(data, _measure_and_keep, cells, matrices=True)[0]
    return refits.run(data, measure, cells)


def forecast_after(model: Predictor, data: Dataset, x_next: Vector | None = None, horizon: int = 1) -> LabelledForecast:
    """The forecast of what follows the data's last row."""
    if horizon > 1 or x_next is not None or not _shares_a_program(data):
        return forecast_next(model, data.engine.advance(model, data.arrays), data, x_next, horizon)
    total = len(data.y.values)
    y = pad_rows(data.arrays[0], total + 1, np.nan)
    rows = y, None, np.zeros(y.shape, bool)
    found = data.engine.run(model, _measure_and_keep, rows, np.array([total]), matrices=True)
    forecast, sound = take(found[1:], 0)
    return labelled(marked_stale(forecast, stale_at_end(data.y)), sound, data, None)


def _shares_a_program(data: Dataset) -> bool:
    return hurried_rows.get() > 0 and data.x is None


def _measure_and_keep(
    predictor: Predictor, state: State, y: Rows, x: FeatureRows, among: Flags
) -> tuple[Any, tuple[Outcomes, Forecast, Flags]]:
    state, forecasts = cast(predictor.sweep(state, y, x), y.dtype)
    measured = jax.jit(outcomes_of)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, measured.eval_shape(forecasts, y, among))
    outcomes = jax.lax.cond(among.any(), lambda: measured(forecasts, y, among), lambda: blank)
    return state, (outcomes, forecasts, is_sound(predictor, forecasts))
