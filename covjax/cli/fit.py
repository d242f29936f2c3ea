"""Fit a predictor, and save it with its state, for `covjax update` to carry on from."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from covjax.api.labels import printable
from covjax.api.live import start_live
from covjax.api.progress import Progress
from covjax.api.quotes import first_returns
from covjax.api.saving import locked, save
from covjax.api.tables import as_table
from covjax.cli import files, models, outlook, source

# The others depend on the program that wrote one file, or are found anew for each.
_REMEMBERED = ("prices", "percent", "missing", "value", "repeated_dates", "repeated_names")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    models.add_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MODEL", help="the model file to write")


def run(options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    files.check_output(options.output, [*options.file, options.features], table=False)
    if options.output.suffix.lower() in (".csv", ".xlsx"):
        raise ValueError(f"-o writes a model, so {options.output} would be misnamed. End the name in .covjax.")
    name, horizon = models.choice(options)
    with Progress(options.json) as progress:
        progress("Reading")
        whole = source.open_source(options)
        data = source.chosen(whole, options)
        inputs = source.load(options, data)
        progress(f"Fitting {name}", 0, 2)
        predictor = models.trained(name, inputs, horizon)
        progress("Forecasting", 1, 2)
        prices = first_returns(as_table(data.frame, "y"))[1] if data.reading.prices else None
        model = start_live(predictor, inputs, prices, lagged=not options.known_in_advance)
        settings = {
            "predictor": name,
            "horizon": horizon,
            "periods_per_year": options.periods_per_year,
            "reading": {key: getattr(data.reading, key) for key in _REMEMBERED},
            "habits": {key: _habit(data, key) for key in ("day_first", "decimal")},
            "closed": bool(options.columns),
            "dropped": [column for column in whole.frame if column not in data.frame],
        }
        model = dataclasses.replace(model, settings=settings)
        more, lines, _ = outlook.present_live(model, None, None)
        with locked(options.output):
            save(model, options.output)
    facts, heading = source.describe(inputs, options)
    return more | facts | {"output": str(options.output)}, "\n".join(
        [heading, *lines[1:], f"Saved the model to {printable(options.output)}."]
    )


def _habit(data: source.Source, key: str) -> Any:
    """What was said or found of this file, for a later one that is too short to show it."""
    said = getattr(data.reading, key)
    return getattr(data.notes, key) if said is None else said
