"""The verbs that run one predictor.

All take NumPy, JAX, pandas or Polars data with a row for each date, oldest first, and NaN for what
was not observed. Row t of the features `x` must be known before row t of `y`. `device` is "cpu",
"gpu", "gpu:1" or a jax.Device; or "all", a list or a jax Mesh to split work over several.
`allow_levels` declares that outcomes which look like prices are meant.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.api import dates, diagnostics, memory
from covjax.api.alignment import features_to_predict
from covjax.api.checks import check_feature_timing
from covjax.api.inputs import Holder, Inputs, prepare, unwrapped
from covjax.api.labelled import LabelledForecast
from covjax.api.running import in_float64
from covjax.api.tables import Table
from covjax.api.training import File, Watcher, fit_in_rounds, is_long
from covjax.api.weighting import with_weights, without_weights
from covjax.core.devices import Device
from covjax.core.forecast import Forecast
from covjax.core.parameters import row_count
from covjax.core.predictor import (
    FeatureRow,
    FeatureRows,
    Predictor,
    Rows,
    fit_coefficients,
    forecast_from,
    forecast_path,
    forecast_rows,
    require_predictor,
)
from covjax.core.trees import cast, is_traced

Model = TypeVar("Model", bound=Predictor)
Where = str | Device | Sequence[Device] | None


class _Scored(NamedTuple):
    log_likelihood: Float[Array, " T"]
    scored: Bool[Array, " T"]
    converged: Bool[Array, " T"]


def fit(
    p: Model,
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    progress: Watcher = True,
    checkpoint: File = None,
    device: Where = None,
    allow_levels: bool = False,
) -> Model:
    """A copy of the predictor with its coefficients estimated from these rows. Hyper-parameters stay as they are.

    Args:
        weights: one for each row, for the feature models.
        progress: for a Wishart process, whether a long fit reports on standard error; or a function that is given
            the steps taken, the most that will be, and the loss.
        checkpoint: for a Wishart process, a file to save to every few seconds, and to resume from if it exists.
    """
    inputs = prepare(y, x, device, allow_levels, p, weights)
    predictor: Any = require_predictor(unwrapped(p, inputs), "fit")
    if checkpoint is not None and (inputs.pure or not is_long(predictor)):
        raise ValueError("checkpoint is for fitting a Wishart process to NumPy or frame input. Leave it out.")
    if weights is None:
        return fit_inputs(predictor, inputs, progress, checkpoint)
    return without_weights(fit_inputs(with_weights(predictor, weights, inputs.y), inputs))


def forecast(
    p: Predictor, y: Any, x: Any = None, *, keep: Any = None, device: Where = None, allow_levels: bool = False
) -> Any:
    """The path of forecasts: row t is the law of `y[t]`, from the rows before it.

    A `Forecast` for JAX input, and otherwise a `LabelledForecast`. It holds a matrix, or a factor model,
    for every row, or only for those in `keep`: dates, row numbers, a mask,
    or "W", "M", "Q" or "Y" for the first row of each.
    """
    inputs = prepare(y, x, device, allow_levels, p)
    p = unwrapped(p, inputs)
    inputs.admit(p, "forecast")
    diagnostics.warn_if_in_sample(p, inputs.y)
    kept = None if keep is None else dates.chosen_rows(keep, inputs.y.dates, len(inputs.y.values))
    check_path_size(p, inputs, len(inputs.y.values) if kept is None else len(kept))
    if kept is not None and inputs.pure:
        path = inputs.run(forecast_rows, p, kept)
        return hand_back(path, _is_finite(path), inputs, inputs.y.rows(kept))
    mask = None if kept is None else np.isin(np.arange(len(inputs.y.values)), kept)
    path, finite = inputs.stream(checked_forecasts, p, kept=mask, matrices=True)
    return hand_back(path, finite, inputs, inputs.y if kept is None else inputs.y.rows(kept))


def predict(
    p: Predictor | Holder,
    y: Any = None,
    x: Any = None,
    x_next: Any = None,
    horizon: int = 1,
    *,
    cumulative: bool = True,
    device: Where = None,
    allow_levels: bool = False,
) -> Any:
    """The forecast of the row after the last, whose features are `x_next`, or else a dated x's next row.

    With a `horizon`, it is the forecast of the sum of that many rows or, unless `cumulative`, of the
    last of them. It reverts to the long run where the predictor has one; `tune` can aim at a horizon.
    A live model needs no `y`.
    """
    if y is None and isinstance(p, Holder):
        return p.predict(x_next, horizon, cumulative=cumulative)
    if y is None:
        raise TypeError("predict needs y, the rows so far. Only a live model has them already.")
    inputs = prepare(y, x, device, allow_levels, p, x_next)
    return predict_inputs(unwrapped(p, inputs), inputs, x_next, row_count(horizon, "horizon"), bool(cumulative))


def score(p: Predictor, y: Any, x: Any = None, *, device: Where = None, allow_levels: bool = False) -> Any:
    """Each row's log-likelihood, over the assets that are observed and ready; NaN where there are none.

    Memory grows with rows × assets: no path of matrices is held.
    """
    inputs = prepare(y, x, device, allow_levels, p)
    values = _score(p, inputs, "score").log_likelihood
    return values if inputs.pure else inputs.y.labels.by_row(np.asarray(values), "log_likelihood")


def loss(p: Predictor, y: Any, x: Any = None, *, device: Where = None, allow_levels: bool = False) -> Any:
    """Minus the mean of `score` over the scored rows: a scalar that `jax.grad` and `jax.vmap` can go through."""
    inputs = prepare(y, x, device, allow_levels, p)
    result = _score(p, inputs, "loss")
    if not is_traced(result.scored) and not np.asarray(result.scored).any():
        raise ValueError(
            f"None of the {len(inputs.y.values)} rows could be scored: the predictor was still warming up. "
            "Give more rows, or lower its min_periods."
        )
    if not inputs.pure:
        return -result.log_likelihood[result.scored].mean()
    total = jnp.where(result.scored, result.log_likelihood, 0).sum()
    return -total / result.scored.sum(dtype=total.dtype)


def check_path_size(predictor: Predictor, inputs: Inputs, rows: int) -> None:
    """Raise if so many forecasts cannot be held."""
    n, dtype = inputs.y.values.shape[1], inputs.y.values.dtype
    if not memory.fits(2 * rows * n * n * dtype.itemsize, inputs.device):
        first = inputs.rows(slice(1))
        with in_float64(None) if not inputs.pure else contextlib.nullcontext():
            one = eqx.filter_eval_shape(forecast_path, predictor, first.y.values, first.x and first.x.values)
        advice = "Use score or predict, which hold no path; or choose rows with keep=, or a factor model."
        memory.require_room(rows * memory.size_of(one), inputs.device, f"{rows} forecasts of {n} assets", advice)


def fit_inputs(predictor: Any, inputs: Inputs, progress: Watcher = True, checkpoint: File = None) -> Any:
    """`fit` on prepared inputs."""
    check_feature_timing(predictor)
    if not predictor.has_coefficients:
        return predictor
    if is_long(predictor) and not inputs.pure:
        fitted = fit_in_rounds(predictor, inputs, progress, checkpoint)
    else:
        fitted = inputs.learn(fit_coefficients, predictor)
        diagnostics.require_no_divergence(fitted)
    diagnostics.warn_about_overfitting(fitted, inputs.y)
    return fitted


def predict_inputs(
    predictor: Predictor, inputs: Inputs, x_next: Any = None, horizon: int = 1, cumulative: bool = True
) -> Any:
    """`predict` on prepared inputs."""
    inputs.admit(predictor, "predict", rows_ahead=1)
    diagnostics.warn_if_before_the_end(predictor, inputs.y)
    features = features_to_predict(predictor, inputs.x, x_next, inputs.following)
    law, finite = inputs.from_end(checked_law, predictor, features, horizon, cumulative)
    if not is_traced(law.ready):
        diagnostics.warn_about_next(inputs.y, np.asarray(law.ready))
    return hand_back(law, finite, inputs, None)


def _score(predictor: Predictor, inputs: Inputs, verb: str) -> _Scored:
    predictor = unwrapped(predictor, inputs)
    inputs.admit(predictor, verb)
    diagnostics.warn_if_in_sample(predictor, inputs.y)
    result = inputs.stream(_scores, predictor)
    if not is_traced(result):
        diagnostics.require_finite(np.isfinite(result.log_likelihood) | ~np.asarray(result.scored), inputs.y)
        diagnostics.warn_if_unconverged(np.asarray(result.converged))
    return result


def hand_back(law: Forecast, finite: Bool[Array, "..."], inputs: Inputs, rows: Table | None) -> Any:
    """The forecast of these rows, or of the next, checked and in the form that suits the inputs."""
    if not is_traced(finite):
        diagnostics.require_finite(np.asarray(finite), rows)
        diagnostics.warn_if_unconverged(np.asarray(law.converged))
    return law if inputs.pure else LabelledForecast(law, (rows or inputs.y).labels, inputs.device, inputs.y.dates)


def checked_forecasts(predictor: Predictor, state: Any, y: Rows, x: FeatureRows) -> tuple[Any, tuple[Forecast, Array]]:
    """A kernel that gives forecasts, and whether each is finite."""
    state, path = cast(predictor.sweep(state, y, x), y.dtype)
    return state, (path, _is_finite(path))


def checked_law(
    predictor: Predictor, state: Any, x_next: FeatureRow, horizon: int, cumulative: bool, dtype: Any
) -> tuple[Forecast, Array]:
    """The forecast from a state, and whether it is finite."""
    predictor, x_next = cast(predictor, dtype), None if x_next is None else x_next.astype(dtype)
    law = cast(forecast_from(predictor, state, x_next, horizon, cumulative), dtype)
    return law, _is_finite(law)


def _scores(predictor: Predictor, state: Any, y: Rows, x: FeatureRows) -> tuple[Any, _Scored]:
    state, scores = cast(predictor.sweep_scores(state, y, x), y.dtype)
    return state, _Scored(scores.log_likelihood, scores.scored, scores.converged)


def _is_finite(law: Forecast) -> Bool[Array, " *batch"]:
    return (jnp.isfinite(law.mean) & jnp.isfinite(law.volatility) | ~law.ready).all(-1)
