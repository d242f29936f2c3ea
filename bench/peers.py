"""The peers' ways to a day-by-day log-likelihood."""

import contextlib
import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from cvx.covariance.combination import from_ewmas
from scipy.linalg import solve_triangular
from skfolio.moments import EWCovariance, RegimeAdjustedEWCovariance, RegimeAdjustmentTarget

import covjax as cj

WARMUP = 63  # cvxcovariance fails on the singular matrices before this


def cvxcovariance_pass(y: pd.DataFrame, pairs: tuple[tuple[int, int], ...]) -> list[object]:
    """The combined forecast of every day. It is not even scored."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        combination = from_ewmas(y, list(pairs), min_periods_vola=WARMUP, min_periods_cov=WARMUP)
        return list(combination.solve(window=10))


def skfolio_pass(y: pd.DataFrame, halflife: float) -> list[float]:
    """`partial_fit` and a Cholesky factor a day, on skfolio's fastest moving estimator and its default options."""
    values = y.to_numpy()
    estimator = EWCovariance(half_life=halflife, min_observations=WARMUP).partial_fit(values[:WARMUP])
    scores = []
    for outcome in values[WARMUP:]:
        factor = np.linalg.cholesky(estimator.covariance_)
        white = solve_triangular(factor, outcome, lower=True, check_finite=False)
        scores.append(-np.log(np.diag(factor)).sum() - white @ white / 2)
        estimator.partial_fit(outcome[None])
    return scores


def skfolio_best(y: pd.DataFrame, training_rows: int) -> cj.Predictor:
    """The forecasts of skfolio's regime-adjusted estimator, its options chosen on the last 1,500 training rows."""
    training = y.iloc[max(training_rows - 1500, 0) : training_rows]

    def score(options: dict[str, Any]) -> float:
        return cj.score(_skfolio_path(training, options), training).iloc[250:].mean()

    options: dict[str, Any] = {"half_life": 40, "corr_half_life": 160, "regime_half_life": 5}
    choices = {
        "regime_target": list(RegimeAdjustmentTarget),
        "corr_half_life": [60, 160, 400],
        "half_life": [15, 40, 100],
        "regime_half_life": [2, 5, 15],
        "regime_multiplier_clip": [(0.7, 1.6), (0.4, 3.0)],
    }
    best = score(options)
    for name, value in itertools.chain.from_iterable(itertools.product([name], choices[name]) for name in choices):
        if options.get(name) != value and (trial := score(options | {name: value})) > best:
            best, options = trial, options | {name: value}
    return _skfolio_path(y, options)


def _skfolio_path(y: pd.DataFrame, options: dict[str, Any]) -> cj.Predictor:
    values = y.to_numpy()
    listed = np.maximum.accumulate(~np.isnan(values))
    # Its repair of indefinite matrices is slow, and only gaps call for it.
    estimator = RegimeAdjustedEWCovariance(min_observations=WARMUP, nearest=bool(np.isnan(values).any()), **options)
    path = np.full((*values.shape, values.shape[1]), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for row in range(WARMUP, len(values)):
            taken = slice(0 if row == WARMUP else row - 1, row)
            path[row] = estimator.partial_fit(values[taken], active_mask=listed[taken]).covariance_
    return cj.given(path)
