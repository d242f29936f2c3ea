"""The regression whitener's fit, beside the paper's method: SciPy's L-BFGS-B on the split form, with its gradient."""

from functools import partial

import numpy as np
from scipy.optimize import minimize

import covjax as cj
from bench.data import Library
from bench.features import factor_task
from bench.timing import header, in_fresh_process, peak_gib, row, seconds, warm

RIDGE, FLOOR = 1e-5, 1e-6


def run(library: Library) -> None:
    header("data", "rows", "L-BFGS-B, s", "cold, s", "warm, s", "warm ratio", "objective", "L-BFGS-B's, less ours")
    for title, (y, x) in _cases(library).items():
        fit = partial(cj.fit, cj.regression(RIDGE, floor=FLOOR), y, x)
        cold = in_fresh_process(_cold, y, x)
        theirs, ours = warm(partial(split_form, y, x), repeats=1)[0], warm(fit, repeats=21)[0]
        model = fit()
        best = objective(np.concatenate([model.intercept[None], model.slopes]), y, x)[0]
        times = (f"{time:.3g}" for time in (theirs, cold, ours))
        row(title, len(y), *times, f"{theirs / ours:.0f}", f"{best:.6f}", f"{split_form(y, x) - best:.1e}")
    time, peak, converged = in_fresh_process(_large)
    print(f"\n100 assets, 10 features, 100,000 rows: {time:.0f} s cold, peak memory {peak:.2f} GiB, {converged=}.")


def objective(coefficients: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The loss, less its constant, and its gradient in the (1 + p, n, n) coefficients."""
    rows, design = len(y), np.column_stack([np.ones(len(x)), x])
    spread = (design[:, :, None] * y[:, None, :]).reshape(rows, -1)
    return _objective(coefficients, design, spread)


def split_form(y: np.ndarray, x: np.ndarray) -> float:
    """The least loss that L-BFGS-B finds from L = I, at SciPy's default tolerances, as in the paper."""
    (rows, n), p = y.shape, x.shape[1]
    design = np.column_stack([np.ones(rows), x])
    spread = (design[:, :, None] * y[:, None, :]).reshape(rows, -1)
    below, on, bounded = np.tril_indices(n, -1), np.arange(n), n * (2 * p + 1)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        split = point[:bounded].reshape(2 * p + 1, n)
        coefficients = np.zeros((p + 1, n, n))
        coefficients[:, *below] = point[bounded:].reshape(p + 1, -1)
        coefficients[:, on, on] = np.vstack([split.sum(0) + FLOOR, split[1 : p + 1] - split[p + 1 :]])
        value, gradient = _objective(coefficients, design, spread)
        level, slopes = gradient[:1, on, on], gradient[1:, on, on]
        return value, np.append(np.vstack([level, level + slopes, level - slopes]), gradient[:, *below])

    start = np.zeros(bounded + (p + 1) * len(below[0]))
    start[:n] = 1
    bounds = [(0, None)] * bounded + [(None, None)] * (len(start) - bounded)
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).fun


def _objective(coefficients: np.ndarray, design: np.ndarray, spread: np.ndarray) -> tuple[float, np.ndarray]:
    rows, on = len(design), np.arange(coefficients.shape[1])
    white, diagonal = spread @ coefficients.reshape(-1, len(on)), design @ coefficients[:, on, on]
    value = ((white**2).sum() / 2 - np.log(diagonal).sum()) / rows + RIDGE / 2 * (coefficients[1:] ** 2).sum()
    gradient = (spread.T @ white).reshape(coefficients.shape) / rows
    gradient[:, on, on] -= design.T @ (1 / diagonal) / rows
    gradient[1:] += RIDGE * coefficients[1:]
    return value, gradient


def _cases(library: Library) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    cases = {}
    for title, assets in {"4 factors": 4, "25 stocks": 25}.items():
        task = factor_task(library, returns=None if assets == 4 else library.real(title))
        real = task is not None and task.y.shape[1] == assets
        cases[title + " (simulated)" * (not real)] = task.boxed_training_rows() if real else _simulated(4000, assets, 8)
    return cases


def _simulated(rows: int, assets: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.tanh(rng.normal(size=(rows, 1)) + 0.5 * rng.normal(size=(rows, features)))
    y = rng.normal(size=(rows, assets))
    y += rng.normal(size=(rows, 1)) * (1 + 0.5 * x[:, :1])
    y *= 0.01 * np.exp(0.5 * x[:, 1:2])
    return y, x


def _cold(y: np.ndarray, x: np.ndarray) -> float:
    return seconds(lambda: cj.fit(cj.regression(RIDGE, floor=FLOOR), y, x))


def _large() -> tuple[float, float, bool]:
    y, x = _simulated(100_000, 100, 10)
    models = []
    time = seconds(lambda: models.append(cj.fit(cj.regression(RIDGE), y, x)))
    return time, peak_gib(), bool(models[0].fitted.converged)
