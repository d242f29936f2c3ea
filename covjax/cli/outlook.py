"""Present the forecast of the next row."""

from typing import Any

import numpy as np
import pandas as pd

from covjax.api.labelled import LabelledForecast
from covjax.cli.text import table

_WIDEST_MATRIX = 10


def facts(law: LabelledForecast) -> dict[str, Any]:
    """Lists in the order of the assets, in the data's units."""
    fields = ("ready", "mean", "volatility", "correlation", "covariance")
    return {field: getattr(law, field).to_numpy().tolist() for field in fields}


def text(law: LabelledForecast, periods_per_year: float) -> str:
    """Volatilities, with the correlation matrix if it fits a screen and otherwise its main features."""
    volatility, correlation = law.volatility, law.correlation
    names = [name if ready else f"{name} (provisional)" for name, ready in law.ready.items()]
    header = ["asset", "volatility", "annualised"]
    rows = [[name, f"{v:.4g}", f"{v * periods_per_year**0.5:.4g}"] for name, v in zip(names, volatility, strict=True)]
    if len(names) <= _WIDEST_MATRIX:
        rows = [row + [f"{c:.2f}" for c in line] for row, line in zip(rows, correlation.to_numpy(), strict=True)]
        return table([*header, *correlation.columns], rows) + "\nThe columns named after assets are correlations."

    others = correlation.mask(np.eye(len(names), dtype=bool))
    for row, (_, line) in zip(rows, others.iterrows(), strict=True):
        row += [f"{line.mean():.2f}", *_extreme(line, line.idxmax()), *_extreme(line, line.idxmin())]
    header += ["mean corr.", "highest", "with", "lowest", "with"]
    return table(header, rows) + "\nFor every correlation, use `covjax predict` with --json or -o."


def _extreme(correlations: pd.Series, asset: Any) -> list[str]:
    return [f"{correlations[asset]:.2f}", str(asset)]
