"""The verbs that run many cases at once: `sweep` and `simulate`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from covjax.api import memory
from covjax.api.alignment import has_late_features, next_features
from covjax.api.inputs import prepare, unwrapped
from covjax.api.running import in_float64, to_numpy
from covjax.api.tables import as_numbers, as_table
from covjax.api.verbs import Where
from covjax.core.devices import pick_place
from covjax.core.parameters import row_count
from covjax.core.predictor import Predictor
from covjax.core.sharding import spread_map
from covjax.core.simulation import simulate_paths


def sweep(function: Callable[..., Any], *values: Any, device: Where = None) -> Any:
    """`jax.vmap(function)(*values)` in float64, compiled, with the cases split over the devices; as NumPy arrays.

    The cases can be hyper-parameters, as in `sweep(lambda h: loss(ewma(h), y), halflives)`, or independent
    panels, as in `sweep(lambda y: loss(model, y), panels)`.
    """
    arrays = [as_numbers(own, "Each of sweep's values") for own in values]
    if len({array.shape[:1] for array in arrays}) != 1 or not arrays[0].shape[:1] or not len(arrays[0]):
        shapes = ", ".join(str(array.shape) for array in arrays) or "none"
        raise ValueError(f"sweep needs arrays with one entry for each case, but their shapes are {shapes}.")
    with in_float64(pick_place(device)):
        return to_numpy(jax.jit(lambda *own: spread_map(function, *own))(*arrays))


def simulate(
    p: Predictor,
    y: Any,
    x: Any = None,
    *,
    rows: int = 252,
    paths: int = 1,
    key: PRNGKeyArray | int = 0,
    x_future: Any = None,
    device: Where = None,
    allow_levels: bool = False,
) -> Any:
    """Outcomes that continue y, as an array of shape (paths, rows, assets).

    Each row is drawn from the predictor's forecast and then fed back to it, so volatility clusters as the
    predictor believes that it does. An asset that is not ready gets NaN. `x_future` has the features of each
    simulated row, or one row that holds for all.
    """
    inputs = prepare(y, x, device, allow_levels, p, key, x_future)
    rows, paths, n = row_count(rows, "rows"), row_count(paths, "paths"), inputs.y.values.shape[1]
    p = unwrapped(p, inputs)
    inputs.admit(p, "simulate", rows_ahead=rows)
    memory.require_room(
        8 * paths * rows * n, inputs.device, f"{paths} paths", "Simulate fewer at a time, with other keys."
    )
    if inputs.x is not None and has_late_features(p):
        future: Any = np.full((rows, inputs.x.values.shape[1]), np.nan)
    elif inputs.x is not None and np.ndim(x_future) == 2 and len(x_future) > 1:
        future = as_table(x_future, "x_future").values
        if future.shape != (wanted := (rows, inputs.x.values.shape[1])):
            raise ValueError(f"x_future must have shape {wanted}, or be one row, but has shape {future.shape}.")
    else:
        row = next_features(inputs.x, x_future, inputs.following)
        future = None if row is None else row[None].repeat(rows, 0)
    key = jax.random.key(key) if isinstance(key, int) else key
    return inputs.from_end(simulate_paths, p, future, key, rows, paths)
