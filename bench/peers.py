"""The peers' ways to a day-by-day log-likelihood."""

import warnings

import numpy as np
import pandas as pd
from cvx.covariance.combination import from_ewmas
from scipy.linalg import solve_triangular
from skfolio.moments import EWCovariance

WARMUP = 63  # cvxcovariance fails on the singular matrices before this


def cvxcovariance_pass(y: pd.DataFrame, pairs: tuple[tuple[int, int], ...]) -> list[object]:
    """The combined forecast of every day. It is not even scored."""
    with warnings.catch_warnings(action="ignore"):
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
