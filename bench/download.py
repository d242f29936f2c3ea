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
_FIVE_FACTORS = _FRENCH("F-F_Research_Data_5_Factors_2x3_daily")
_JOHANSSON = "https://raw.githubusercontent.com/cvxgrp/cov_pred_finance/main/{}".format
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
    addresses: tuple[str, ...]
    convert: Callable[..., pd.DataFrame]  # from the downloaded files


def _french(first: str, last: str) -> Callable[..., pd.DataFrame]:
    return lambda *paths: pd.concat([cj.read(path, percent=True, table=1) for path in paths], axis=1).loc[first:last]


def _euro_returns(path: Path) -> pd.DataFrame:
    """The bank quotes each currency for one euro, so a currency's price in euros is the inverse."""
    prices = 1 / cj.read(path)[_CURRENCIES]
    return (prices / prices.shift() - 1).iloc[1:]


RECIPES = {
    FILES["5 factors"]: Recipe((_FIVE_FACTORS,), _french("1963-07", "2022")),
    FILES["49 industries"]: Recipe((_FRENCH("49_Industry_Portfolios_daily"),), _french("1969-07", "2021")),
    FILES["factors and industries"]: Recipe(
        (
            _FIVE_FACTORS,
            *map(_FRENCH, ("F-F_Momentum_Factor_daily", "10_Industry_Portfolios_daily")),
            *map(_FRENCH, ("F-F_LT_Reversal_Factor_daily", "F-F_ST_Reversal_Factor_daily")),
        ),
        lambda *paths: _french("1963-07", "2020-10")(*paths).drop(columns="RF"),
    ),
    FILES["23 currencies"]: Recipe(("https://www.ecb.europa.eu/stats/eurofxref/eurofxref-hist.zip",), _euro_returns),
    FILES["VIX"]: Recipe(
        ("https://cdn.cboe.com/api/global/us_indices/daily_prices/VIX_History.csv",),
        lambda path: cj.read(path, day_first=False),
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
    for name, (addresses, convert) in recipes.items():
        if (folder / name).exists():
            continue
        try:
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                paths = [fetch(address, Path(scratch, str(k))) for k, address in enumerate(addresses)]
                convert(*paths).to_csv(Path(scratch, name))
                Path(scratch, name).replace(folder / name)
            print(f"Wrote {folder / name}")
        except (OSError, ValueError, KeyError) as error:
            print(f"Could not get {name} from {addresses[0]}: {error}", file=sys.stderr)
            failed.append(name)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.download", description=__doc__)
    parser.add_argument("folder", type=Path)
    sys.exit(bool(download(parser.parse_args().folder, RECIPES)))
