"""Rank predictors by their out-of-sample forecasts, and show the winner's forecast of the next row."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

import covjax as cj
from covjax.cli import files, outlook, source
from covjax.cli.models import PRESETS, check_features, league_names, learned
from covjax.cli.text import Output, progress, shows_progress, table

_SHOWN = ["log-likelihood", "with own tails", "regret", "MSE", "min-variance risk", "bias", "p-value"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    source.add_test_arguments(parser)
    add = parser.add_argument
    add("--models", type=_models, metavar="A,B", help=f"some of: {', '.join(PRESETS)} (default: by size)")
    add("--horizon", type=source.whole_number, default=1, metavar="H", help="rank forecasts of the sum of H rows")
    add("--report", type=Path, metavar="HTML", help="write a page of plots (needs the `plots` extra)")


def run(options: argparse.Namespace) -> Output:
    horizon = cj.tools.check_horizon(options.horizon)
    if options.report:
        cj.tools.check_output(options.report, "page", [*options.file, options.features])
        cj.plots.style()  # a missing extra is refused before any work
    with progress(options) as stage, ExitStack() as stack:
        inputs = source.load(options)
        if horizon == 1 and options.walk_forward is None:
            stack.enter_context(cj.tools.quick_start(*inputs.y.shape))
        names = options.models or league_names(options.features is not None, inputs.y.shape[1])
        left_out = [name for name in names if horizon > 1 and not options.models and PRESETS[name].slow_ahead]
        names = [name for name in names if name not in left_out]
        check_features(names, options.features)
        league: Any = cj.compare(
            {name: PRESETS[name].build() for name in names},
            inputs.y,
            inputs.x,
            source.test_start_of(options.test_start, inputs),
            horizon=horizon,
            tune=[name for name in names if PRESETS[name].tuned],
            full_output=True,
            progress=stage,
            on_score=_show_score if shows_progress(options) else None,
            **files.given(options, ("walk_forward", "periods_per_year")) | inputs.options,
        )
        best = league.table.index[0]
        stage(f"Forecasting with {best}, from all the rows")
        forecast = league.predict()
        numbers, words = outlook.facts(forecast), outlook.text(forecast, league.periods_per_year / horizon)
        if options.report:
            stage("Drawing the report")
            cj.write_report(league, options.report)

    facts, heading = source.describe(inputs, options)
    start = inputs.row_name(inputs.y.index[league.test_start])
    facts |= {"test_start": start, "periods_per_year": league.periods_per_year, "horizon": horizon, "best": best}
    model = league.fitted()
    facts |= {"league": _entries(league), "forecast": {"model": repr(model)} | numbers}
    shown = league.formatted.filter(_SHOWN)
    scored = league.table["rows"].iloc[0]
    scored = scored if horizon == 1 else f"{scored} overlapping sums of {horizon} rows"
    span = outlook.span(horizon)
    every = options.walk_forward
    refits = "" if every is None else f", refitted every {every}" + " rows" * isinstance(every, int)
    return facts, [
        heading,
        f"Fitted on the {league.test_start} rows before {start}{refits}, and scored on {scored} since.",
        "",
        table(["predictor", *shown], shown.reset_index().to_numpy()),
        "A higher log-likelihood is better, and lower regret, MSE and risk. Bias is that risk over its forecast.",
        *["All are ranked as Gaussians, so a lead is not owed to tails."] * ("with own tails" in shown),
        cj.tools.printable(league.verdict()),
        *[f"Left out as slow over a horizon: {', '.join(left_out)}. To run any, give --models."] * bool(left_out),
        *(line for name in names if name != best for line in learned(name, league.models[name], " for the test")),
        "",
        f"The forecast of {best} for {span} after {facts['last']}, fitted on all rows, in the data's units:",
        words,
        *learned(best, model),
        *[f"Wrote the report to {cj.tools.printable(options.report)}."] * bool(options.report),
    ]


def _show_score(name: str, log_likelihood: float) -> None:
    tqdm.write(f"{name:<17} log-likelihood {log_likelihood:.3f}", sys.stderr)


def _entries(league: Any) -> list[dict[str, Any]]:
    return [
        {"predictor": name, "model": repr(league.models[name])}
        | {column: None if pd.isna(value) else value for column, value in row.items()}
        for name, row in league.table.to_dict("index").items()
    ]


def _models(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if unknown := [name for name in names if name not in PRESETS]:
        raise argparse.ArgumentTypeError(f"there is no model {unknown[0]!r}; choose from {', '.join(PRESETS)}")
    return list(dict.fromkeys(names))
