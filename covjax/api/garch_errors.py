"""The standard errors of GARCH estimates."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from covjax.api.inputs import prepare
from covjax.api.running import in_float64
from covjax.compose.chain import Chain
from covjax.core.predictor import Predictor
from covjax.predictors.estimates import check_width
from covjax.predictors.garch.univariate import NAMES, Garch, log_likelihoods


def garch_estimates(p: Predictor, y: Any, *, allow_levels: bool = False) -> Any:
    """The coefficients of a fitted `garch`, `ccc` or `dcc`'s variances, given the rows that it was fitted on.

    A row for each asset and coefficient has its `estimate`, its `standard_error` from the Hessian, and
    Bollerslev and Wooldridge's `robust_standard_error`. Neither error holds for an estimate on a bound.
    """
    model = p.stages[0] if isinstance(p, Chain) else p
    if not isinstance(model, Garch):
        raise TypeError(f"garch_estimates needs a garch, or a chain that starts with one, but got {p!r}.")
    table = prepare(y, None, None, allow_levels).y
    values, ready = np.asarray(table.values, np.float64), np.asarray(model.fitted.ready)
    check_width("garch()", len(ready), values.shape[1])
    coefficients = np.asarray(model.fitted.coefficients.value, np.float64)
    backcast = np.asarray(model.fitted.backcast.value, np.float64) if model.backcast == "early" else None
    series: Any = (np.nan_to_num(values), 1.0 * ~np.isnan(values), backcast)
    with in_float64(None):
        curvatures, slopes = map(np.asarray, _derivatives(coefficients, series))

    free = np.flatnonzero([model.mean, True, True, model.asymmetric, True])
    rows: dict[tuple[Any, str], tuple[float, ...]] = {}
    for i, asset in enumerate(table.labels.columns):
        errors = (
            _errors(-curvatures[i][np.ix_(free, free)], slopes[i][:, free])
            if ready[i]
            else np.full((len(free), 2), np.nan)
        )
        rows |= {(asset, NAMES[k]): (coefficients[k, i], *pair) for k, pair in zip(free, errors, strict=True)}
    index = pd.MultiIndex.from_tuples(list(rows), names=["asset", "coefficient"])
    return table.labels.summary(
        pd.DataFrame(list(rows.values()), index, ["estimate", "standard_error", "robust_standard_error"])
    )


@jax.jit
def _derivatives(coefficients: Any, series: Any) -> tuple[Any, Any]:
    curvature = jax.hessian(lambda *arguments: log_likelihoods(*arguments).sum())
    return jax.vmap(curvature, -1)(coefficients, series), jax.vmap(jax.jacfwd(log_likelihoods), -1)(
        coefficients, series
    )


def _errors(information: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diag(information)))
    covariance = np.linalg.pinv(information / np.outer(scale, scale)) / np.outer(scale, scale)
    variances = np.stack([np.diag(covariance), ((slopes @ covariance) ** 2).sum(0)], axis=1)
    return np.sqrt(np.where(variances > 0, variances, np.nan))
