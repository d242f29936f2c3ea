"""The data that a command works on."""

import argparse
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from covjax.api.checks import looks_like_percent
from covjax.api.files import read_noted
from covjax.api.inputs import Inputs, prepare
from covjax.api.labels import listing, printable
from covjax.api.running import Runner, run_directly
from covjax.cli import files
from covjax.cli.cache import open_cache
from covjax.core.devices import device_name, pick_device
from covjax.io.example import example_returns
from covjax.io.prices import as_returns
from covjax.io.tables.options import Notes, Options


@dataclass(frozen=True)
class Source:
    """What the file holds, before any columns are chosen, and how it was read."""

    frame: pd.DataFrame  # prices are still prices
    reading: Options
    notes: Notes

    @property
    def returns(self) -> pd.DataFrame:
        return as_returns(self.frame) if self.reading.prices else self.frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="*", metavar="FILE", help="returns by date: a file, a folder, or one an asset")
    parser.add_argument("--example", action="store_true", help="use 20 US stocks (needs the `example` extra)")
    parser.add_argument("--columns", action="append", metavar="A,B", help="use only these columns")
    parser.add_argument("--drop", action="append", metavar="A,B", help="leave these columns out")
    parser.add_argument("--features", metavar="FILE", help="features, such as the VIX; they are lagged one row")
    parser.add_argument("--feature-columns", action="append", metavar="A,B", help="use only these features")
    parser.add_argument("--known-in-advance", action="store_true", help="features are known before their own row")
    add_common_arguments(parser)


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-levels", action="store_true", help="the data only looks wrong in size; use it as it is"
    )
    parser.add_argument("--periods-per-year", type=_positive, metavar="N", help="to annualise (default: by the dates)")
    parser.add_argument("--no-cache", action="store_true", help="neither read nor write the compile cache")
    files.add_arguments(parser)


def open_source(options: argparse.Namespace) -> Source:
    pick_device(options.device)
    if bool(options.file) == options.example:
        raise ValueError("Give either a FILE or --example.")
    if options.example:
        return Source(example_returns(), Options(), Notes())
    return read_source(options, files.reading(options), Notes())


def read_source(options: argparse.Namespace, reading: Options, notes: Notes) -> Source:
    frame = read_noted(options.file, reading, notes)
    if notes.facts and not options.json:
        print(f"covjax: read with: {printable('; '.join(notes.facts))}", file=sys.stderr)
    return Source(frame, reading, notes)


def chosen(source: Source, options: argparse.Namespace) -> Source:
    """With the columns that the flags choose."""
    names = list(source.frame.columns)
    dropped = pick(options.drop or [], names)
    kept = [name for name in (pick(options.columns, names) if options.columns else names) if name not in dropped]
    if not kept:
        raise ValueError("No columns are left. Drop fewer.")
    return replace(source, frame=source.frame[kept])


def load(options: argparse.Namespace, source: Source | None = None, levels: bool = False) -> Inputs:
    """Read and check the data, and get ready to compile for it."""
    source = source or chosen(open_source(options), options)
    if options.features is None and (options.feature_columns or options.known_in_advance):
        raise ValueError("--feature-columns and --known-in-advance describe a file, so they need --features FILE.")
    x = features(options.features, source)
    x = x[pick(options.feature_columns, list(x.columns))] if x is not None and options.feature_columns else x
    inputs = prepare(
        source.returns, x, options.device, options.allow_levels or levels, lagged=not options.known_in_advance
    )
    if inputs.x is not None and inputs.following is None:
        raise ValueError(
            f"{options.features} has no features for the row after {inputs.y.row_name(len(inputs.y.values) - 1)}. "
            f"Add a row dated {'after' if options.known_in_advance else 'on'} that day, or end the returns earlier."
        )
    return replace(inputs, runner=runner(options))


def features(file: str | None, source: Source) -> pd.DataFrame | None:
    """Where that file leaves its dates or decimals in doubt, it is read as the flags say."""
    own = source.reading
    options = Options(
        missing=own.missing, value="*", repeated_dates=own.repeated_dates, max_megabytes=own.max_megabytes
    )
    return None if file is None else read_noted(file, options, Notes(day_first=own.day_first, decimal=own.decimal))


def runner(options: argparse.Namespace) -> Runner:
    return run_directly if options.no_cache else open_cache()


def describe(inputs: Inputs, options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """What was read, as facts and as one line."""
    y = inputs.y
    (rows, assets), gaps = y.values.shape, int(pd.isna(y.values).sum())
    first, last, device = y.row_name(0), y.row_name(rows - 1), device_name(inputs.device)
    facts = {"assets": y.labels.names, "rows": rows, "first": first, "last": last, "missing": gaps, "device": device}
    kind = (
        "returns from prices"
        if options.prices
        else "returns, probably in percent"
        if looks_like_percent(y)
        else "returns"
    )
    kind = "log prices" if getattr(options, "log_prices", False) else "values" if options.allow_levels else kind
    line = f"{assets} asset{'s' * (assets != 1)}, {rows} rows of {kind}, {first} to {last}"
    line += f"{f', {gaps} missing' * (gaps > 0)}, on {device}."
    if inputs.x is not None:
        facts |= {"features": inputs.x.labels.names, "features_lagged": not options.known_in_advance}
        timing = "lagged one row; if they are known before their own row, pass --known-in-advance"
        line += f"\nFeatures: {listing(inputs.x.labels.names)}, {'not lagged' if options.known_in_advance else timing}."
    return facts, line


def pick(requests: list[str], names: list[str]) -> list[str]:
    parts = ([request] if request in names else request.split(",") for request in requests)
    picked = [name.strip() for part in parts for name in part]
    if unknown := [name for name in picked if name not in names]:
        raise ValueError(f"There is no column {listing(unknown)}. The columns are {listing(names)}.")
    return list(dict.fromkeys(picked))


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def test_start_of(text: str | None, inputs: Inputs) -> Any:
    """A fraction, a row number or a date, as `--test-start` gives it."""
    if text is None or re.fullmatch(r"0?\.\d+", text):
        return float(text or 0.5)
    return int(text) if inputs.y.dates is None and text.isdigit() else text


def schedule_of(text: str) -> int | str:
    """A number of rows or a calendar period, as `--walk-forward` gives it."""
    return int(text) if text.isdigit() else text.upper()
