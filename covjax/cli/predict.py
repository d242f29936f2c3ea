"""Forecast the volatilities and correlations of the row after the last, from data or from a saved model."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from covjax.api.dates import yearly_rows
from covjax.api.progress import Progress
from covjax.api.saving import load, require_live
from covjax.api.verbs import predict_inputs
from covjax.cli import files, models, outlook, source
from covjax.core.devices import pick_device
from covjax.io.models import is_model_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    models.add_arguments(parser)
    outlook.add_arguments(parser)


def run(options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    files.check_output(options.output, [*options.file, options.features])
    if len(options.file) == 1 and is_model_file(Path(options.file[0])):
        return _from_model(options)
    name, horizon = models.choice(options)
    with Progress(options.json) as progress:
        progress("Reading")
        inputs = source.load(options)
        progress(f"Fitting {name}", 0, 2)
        model = models.trained(name, inputs, horizon)
        progress("Forecasting", 1, 2)
        law = predict_inputs(model, inputs, horizon=horizon)
    facts, heading = source.describe(inputs, options)
    yearly = yearly_rows(options.periods_per_year, inputs.y.dates)
    more, lines = outlook.present(name, model, law, facts["last"], horizon, yearly)
    return facts | more, "\n".join([heading, *lines, *outlook.write(law, options.output)])


def _from_model(options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    if given := [
        flag for flag in ("model", "columns", "drop", "features", "prices", "percent") if getattr(options, flag)
    ]:
        raise ValueError(f"{options.file[0]} is a saved model, so --{given[0]} cannot apply. Leave it out.")
    model = require_live(load(options.file[0]), "covjax predict")
    model = replace(model, device=pick_device(options.device), runner=source.runner(options))
    facts, lines, law = outlook.present_live(model, options.horizon, options.periods_per_year)
    return facts, "\n".join([*lines, *outlook.write(law, options.output)])
