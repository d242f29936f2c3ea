"""Real returns that need no download."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from covjax.io.reading import read


def example_returns() -> pd.DataFrame:
    """Daily returns of 20 large US stocks, 1990 to 2022, from the prices that ship with skfolio.

    Needs the `example` extra.
    """
    package = find_spec("skfolio")  # importing it would take seconds
    if package is None or package.origin is None:
        raise ModuleNotFoundError(
            'The example data ships with skfolio. Install covjax with its example extra (pip install ".[example]" '
            "in its folder), or run: pip install skfolio"
        )
    prices = read(Path(package.origin).parent / "datasets" / "data" / "sp500_dataset.csv.gz")
    return (prices / prices.shift() - 1).iloc[1:]
