"""Realized predictors beside their daily twins, tuned on the first half and judged on the second."""

import numpy as np
import pandas as pd

import covjax as cj
from bench.data import Library
from bench.timing import header, row
from covjax.core.linalg import pair_places

_HALFLIVES = (5, 21, 63, 125)


def simulate(days: int, assets: int = 5, steps: int = 26, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Prices each 15 minutes under stochastic volatility, with a fifth of the variance overnight; and the truth."""
    rng = np.random.default_rng(seed)
    logs = pd.DataFrame(rng.normal(size=(days, assets + 1))).ewm(halflife=25).mean().clip(-0.4, 0.4).to_numpy()
    root = 0.01 * np.exp(3 * logs)[:, None] * np.column_stack([np.ones(assets), np.eye(assets)])
    shares = np.append(0.2, np.full(steps, 0.8 / steps))[:, None]
    moves = (rng.normal(size=(days, steps + 1, assets + 1)) * shares**0.5) @ root.mT
    times = pd.bdate_range("2000", periods=days).to_numpy()[:, None] + np.timedelta64(15, "m") * np.arange(
        38, 39 + steps
    )
    return pd.DataFrame(100 * np.exp(moves.reshape(-1, assets).cumsum(0)), times.ravel()), root @ root.mT


def divergence(covariances: np.ndarray, truth: np.ndarray) -> float:
    """The mean Kullback-Leibler divergence from the truth: the log-likelihood that a forecast is expected to lose."""
    ratio = np.linalg.solve(covariances, truth)
    return (np.einsum("tii->t", ratio) - truth.shape[1] - np.linalg.slogdet(ratio)[1]).mean() / 2


def twins() -> dict[str, cj.Predictor]:
    return {
        "ewma": cj.ewma(21),
        "realized_ewma": cj.realized_ewma(21),
        "combined ewma": cj.combine(*map(cj.ewma, _HALFLIVES)),
        "cm_realized_ewma": cj.cm_realized_ewma(_HALFLIVES),
    }


def run(library: Library) -> None:
    prices, truth = simulate(2000)
    y, x = (part.to_numpy() for part in cj.realized(prices))
    header("simulated", "divergence from the truth")
    for name, model in twins().items():
        path = cj.forecast(cj.tune(model, y[:1000], x[:1000]), y, x)
        row(name, f"{divergence(path.covariance[1000:], truth[1000:]):.3f}")

    if (prices := library.real("minute prices")) is not None:
        y, x = cj.realized(prices, "5min")
        models = {"ewma": cj.ewma(5, min_periods=5), "realized_ewma": cj.realized_ewma(5)}
        print(
            f"\nMinute prices, the last 15 days: {cj.compare(models, y, x, -15)['log_likelihood'].round(3).to_dict()}"
        )
    if (x := library.real("realized covariances")) is not None:
        # The file has no returns. Zeros stand in, which a realized average never reads.
        matrices, y = x.to_numpy()[:, pair_places(6)], np.zeros((len(x), 6))
        print()
        header("SPY and five banks: half-life", "divergence from the next realized covariance")
        for halflife in (1, 5, 21, 63):
            path = cj.realized_ewma(halflife)(y, x.to_numpy())
            row(halflife, f"{divergence(np.asarray(path.covariance)[100:], matrices[100:]):.3f}")
