"""The data that a command works on."""

import argparse
import re
from dataclasses import replace
from typing import Any

from covjax.api.inputs import Inputs, prepare
from covjax.api.labels import listing
from covjax.cli.cache import open_cache
from covjax.core.devices import device_name, pick_device
from covjax.io.example import example_returns
from covjax.io.reading import read


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="CSV of returns: dates, then a column for each asset")
    source.add_argument("--example", action="store_true", help="use 20 US stocks (needs the `example` extra)")
    parser.add_argument("--columns", action="append", metavar="A,B", help="use only these columns")
    parser.add_argument("--drop", action="append", metavar="A,B", help="leave these columns out")
    parser.add_argument("--features", metavar="FILE", help="CSV of features, such as the VIX; they are lagged one row")
    parser.add_argument("--feature-columns", action="append", metavar="A,B", help="use only these features")
    parser.add_argument("--known-in-advance", action="store_true", help="features are known before their own row")
    parser.add_argument("--allow-levels", action="store_true", help="the data only looks like prices; use it as it is")
    parser.add_argument("--periods-per-year", type=_positive, metavar="N", help="to annualise (default: by the dates)")
    parser.add_argument("--no-cache", action="store_true", help="neither read nor write the compile cache")


def load(options: argparse.Namespace, levels: bool = False) -> Inputs:
    """Read and check the data, and get ready to compile for it."""
    device = pick_device(options.device)
    frame = example_returns() if options.example else read(options.file)
    names = list(frame.columns)
    dropped = _pick(options.drop or [], names)
    kept = [name for name in (_pick(options.columns, names) if options.columns else names) if name not in dropped]
    if not kept:
        raise ValueError("No columns are left. Drop fewer.")
    inputs = prepare(
        frame[kept], _features(options), device, options.allow_levels or levels, lagged=not options.known_in_advance
    )
    if inputs.x is not None and inputs.following is None:
        raise ValueError(
            f"{options.features} has no features for the row after {inputs.y.row_name(len(frame) - 1)}. "
            f"Add a row dated {'after' if options.known_in_advance else 'on'} that day, or end the returns earlier."
        )
    return inputs if options.no_cache else replace(inputs, runner=open_cache())


def describe(inputs: Inputs, options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """What was read, as facts and as one line."""
    y = inputs.y
    rows, assets = y.values.shape
    first, last, device = y.row_name(0), y.row_name(rows - 1), device_name(inputs.device)
    facts: dict[str, Any] = {
        "assets": list(y.labels.columns),
        "rows": rows,
        "first": first,
        "last": last,
        "device": device,
    }
    line = f"{assets} asset{'s' * (assets != 1)}, {rows} rows, {first} to {last}, on {device}."
    if inputs.x is not None:
        facts |= {"features": list(inputs.x.labels.columns), "features_lagged": not options.known_in_advance}
        timing = "lagged one row; if they are known before their own row, pass --known-in-advance"
        line += f"\nFeatures: {listing(facts['features'])}, {'not lagged' if options.known_in_advance else timing}."
    return facts, line


def _features(options: argparse.Namespace) -> Any:
    if options.features is None:
        if options.feature_columns or options.known_in_advance:
            raise ValueError("--feature-columns and --known-in-advance describe a file, so they need --features FILE.")
        return None
    frame = read(options.features)
    return frame[_pick(options.feature_columns, list(frame.columns))] if options.feature_columns else frame


def _pick(requests: list[str], names: list[str]) -> list[str]:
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
