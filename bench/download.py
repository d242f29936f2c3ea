"""Get the public data from its publishers: python -m bench.download FOLDER.

Publishers revise their histories, so figures from these files can differ a little from those in the docs.
"""

import argparse
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import covjax as cj
from bench.data import FILES

_FRENCH = "https://mba.tuck.dartmouth.edu/pages/faculty/ken.french/ftp/{}_CSV.zip".format
_CVXGRP = "https://raw.githubusercontent.com/cvxgrp/{}/{}/{}".format
_PINS = {
    "ETFs": "390b1fa04b6780bb40dfbe2ab2c20cd7a8a07f97",
    "stocks": "9c1f8396c064ee3c58c07ef7302432b1f18dad1e",
    "factors": "ef64fa707751a537a907e75dc83ef4b75787d9a0",
}
_CURRENCIES = [
    "USD",
    "JPY",
    "GBP",
    "CHF",
    "AUD",
    "CAD",
    "NZD",
    "SEK",
    "NOK",
    "DKK",
    "CZK",
    "HUF",
    "PLN",
    "HKD",
    "SGD",
    "KRW",
    "ZAR",
    "TRY",
    "CNY",
    "THB",
    "MXN",
    "BRL",
    "INR",
]


class Recipe(NamedTuple):
    address: str
    convert: Callable[[Path], pd.DataFrame] | None = None  # None keeps the file as it is


def _french(first: str, last: str) -> Callable[[Path], pd.DataFrame]:
    return lambda path: cj.read(path, percent=True, table=1).loc[first:last]


def _euro_returns(path: Path) -> pd.DataFrame:
    """The bank quotes each currency for one euro, so a currency's price in euros is the inverse."""
    prices = 1 / cj.read(path)[_CURRENCIES]
    return (prices / prices.shift() - 1).iloc[1:]


RECIPES = {
    FILES["5 factors"]: Recipe(_FRENCH("F-F_Research_Data_5_Factors_2x3_daily"), _french("1963-07", "2022")),
    FILES["49 industries"]: Recipe(_FRENCH("49_Industry_Portfolios_daily"), _french("1969-07", "2021")),
    FILES["18 ETFs"]: Recipe(_CVXGRP("cov_pred_finance", _PINS["ETFs"], "experiments/data/ETF_data.csv")),
    FILES["25 stocks"]: Recipe(
        _CVXGRP("cov_pred_finance", _PINS["stocks"], "Experiments/data/SP500_top25_adjusted.csv")
    ),
    FILES["factors and industries"]: Recipe(_CVXGRP("covpred", _PINS["factors"], "examples/data/factors.csv")),
    FILES["23 currencies"]: Recipe("https://www.ecb.europa.eu/stats/eurofxref/eurofxref-hist.zip", _euro_returns),
    FILES["VIX"]: Recipe("https://cdn.cboe.com/api/global/us_indices/daily_prices/VIX_History.csv", cj.read),
    "communities_crime.csv": Recipe(
        "https://archive.ics.uci.edu/ml/machine-learning-databases/communities/communities.data"
    ),
}


def fetch(address: str, path: Path) -> Path:
    request = urllib.request.Request(address, headers={"User-Agent": f"covjax/{cj.__version__}"})
    with urllib.request.urlopen(request, timeout=120) as response:
        path.write_bytes(response.read())
    return path


def download(folder: Path, recipes: dict[str, Recipe]) -> list[str]:
    """Write each file that the folder lacks, and give the names of those that failed."""
    folder.mkdir(parents=True, exist_ok=True)
    failed = []
    for name, (address, convert) in recipes.items():
        if (folder / name).exists():
            continue
        try:
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                path = fetch(address, Path(scratch, name))
                if convert is not None:
                    convert(path).to_csv(path)
                path.replace(folder / name)
            print(f"Wrote {folder / name}")
        except (OSError, ValueError, KeyError) as error:
            print(f"Could not get {name} from {address}: {error}", file=sys.stderr)
            failed.append(name)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.download", description=__doc__)
    parser.add_argument("folder", type=Path)
    sys.exit(bool(download(parser.parse_args().folder, RECIPES)))
