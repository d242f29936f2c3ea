"""Real returns that need no download."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from covjax.io.prices import as_returns
from covjax.io.reading import read_frame
from covjax.io.tables.options import Notes, Options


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
    return as_returns(
        read_frame(Path(package.origin).parent / "datasets/data/sp500_dataset.csv.gz", Options(), Notes())
    )
