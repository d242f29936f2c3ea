"""Tuning for a portfolio against tuning for likelihood: tuned on the first half of a file, and traded on the second."""

import warnings

import covjax as cj
from bench.data import FILES, Library
from bench.timing import header, row

_TURNOVER = 2e-4  # as from a cost of ten basis points and a risk aversion of 10
_STEPS = 30


def run(library: Library) -> None:
    rule = cj.minimum_variance(leverage=1.6, bounds=(-0.1, 0.15))
    objectives = {
        "likelihood": "gaussian",
        "variance": cj.portfolio_variance(rule),
        "variance and turnover": cj.portfolio_variance(rule, turnover=_TURNOVER),
    }
    header("data", "predictor", "tuned for", "risk, %", "turnover a year", "variance and turnover × 1e5", "p")
    for name in ("18 ETFs", "25 stocks", "49 industries"):
        if (y := library.real(name)) is None:
            print(f"Skipped: --data has no {FILES[name]}.")
            continue
        y = y.iloc[-6000:]
        for title, model in {"iewma": cj.iewma(63, 125, clip=4, loading=0.05), "auto": cj.auto()}.items():
            losses = {}
            for aim, objective in objectives.items():
                with warnings.catch_warnings(action="ignore", category=cj.ConvergenceWarning):
                    tuned = cj.tune(model, y.iloc[: len(y) // 2], objective=objective, max_steps=_STEPS)
                result = cj.backtest(tuned.inner if title == "auto" else tuned, y, None, rule)
                penalty = _TURNOVER * result.weights.diff().abs().sum(axis=1)
                losses[aim] = {"variance": result.returns**2, "variance and turnover": result.returns**2 + penalty}
                test = cj.diebold_mariano(losses[aim][aim], losses["likelihood"][aim]) if aim != "likelihood" else None
                row(
                    *(name, title, aim, f"{100 * result.summary['risk']:.2f}", f"{result.summary['turnover']:.1f}"),
                    f"{1e5 * losses[aim]['variance and turnover'].mean():.3f}",
                    f"{test.p_value:.1g}" if test else "",
                )
