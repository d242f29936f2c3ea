"""Forecast the volatilities and correlations of the row after the last."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from covjax.api.dates import rows_a_year
from covjax.api.progress import Progress
from covjax.api.tuning import plan_job, run_job
from covjax.api.verbs import fit_inputs, predict_inputs
from covjax.cli import outlook, source
from covjax.cli.models import DEFAULT, PRESETS, check_features, learned
from covjax.cli.text import printable
from covjax.core.parameters import row_count
from covjax.io.writing import write_matrix
from covjax.tuning.descent import hand_over
from covjax.tuning.space import hyperparameters


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    parser.add_argument("--model", choices=PRESETS, default=DEFAULT, help=f"the predictor (default: {DEFAULT})")
    parser.add_argument("--horizon", type=int, default=1, metavar="H", help="tune for, and forecast, the sum of H rows")
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="write the covariance matrix to this file")


def run(options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    _check_output(options.output, options.file)
    _check_output(options.output, options.features)
    preset, horizon = PRESETS[options.model], row_count(options.horizon, "--horizon")
    check_features({options.model: preset}, options.features)
    with Progress(options.json) as progress:
        progress("Reading")
        inputs = source.load(options)
        progress(f"Fitting {options.model}", 0, 2)
        model = hand_over(preset.build(), False, horizon)
        if preset.tuned:
            model = run_job(plan_job(model, inputs, horizon=horizon), inputs).predictor
        else:
            model = fit_inputs(model, inputs)
        progress("Forecasting", 1, 2)
        law = predict_inputs(model, inputs, horizon=horizon)

    yearly = options.periods_per_year or rows_a_year(inputs.y.dates)
    facts, heading = source.describe(inputs, options)
    facts |= {"predictor": options.model, "model": repr(model), "periods_per_year": yearly, "horizon": horizon}
    facts |= outlook.facts(law) | {
        "hyperparameters": {k: np.asarray(v).tolist() for k, v in hyperparameters(model).items()}
    }
    span = "the row" if horizon == 1 else f"the sum of the {horizon} rows"
    lines = [
        heading,
        f"The forecast of {options.model} for {span} after {facts['last']}, in the data's units:",
        "",
        outlook.text(law, yearly / horizon),
        *learned(options.model, model),
    ]
    if options.output:
        write_matrix(law.covariance, options.output)
        lines.append(f"Wrote the covariance matrix to {printable(options.output)}.")
    return facts, "\n".join(lines)


def _check_output(output: Path | None, data: str | None) -> None:
    if output is None:
        return
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}: -o needs the name of a file in a folder that exists.")
    if output.suffix.lower() in (".gz", ".zip", ".xlsx", ".xls", ".parquet", ".json", ".npy", ".npz"):
        raise ValueError(f"-o writes CSV, so {output} would be misnamed. End the name in .csv.")
    if data and output.exists() and Path(data).exists() and output.samefile(data):
        raise ValueError(f"-o {output} would overwrite the data. Choose another name.")
