"""Parse the command line, run a command, and print its result or its error."""

import argparse
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from covjax import __version__
from covjax.api.diagnostics import ConvergenceWarning, DataWarning
from covjax.api.labels import printable
from covjax.cli import backtest, compare, devices, fit, predict, predictable, update

_COMMANDS = {
    "compare": compare,
    "predict": predict,
    "fit": fit,
    "update": update,
    "backtest": backtest,
    "predictable": predictable,
    "devices": devices,
}
# The library's messages name its arguments; here the same choices are flags.
_FLAGS: dict[str, Any] = {
    r"Convert them, as with prices\.pct_change\(fill_method=None\)": "Pass --prices to use their returns",
    r"Divide it by 100": "Pass --percent",
    r"day_first=False": "--month-first",
    r"\b(allow_levels|day_first|percent|prices)=True": lambda found: _flag(found[1]),
    r"\b(decimal|encoding|max_megabytes|missing|repeated_dates|repeated_names|sheet|table|value)=": lambda found: (
        _flag(found[1]) + " "
    ),
    r"^(leverage|rebalance|test_start)=": lambda found: _flag(found[1]) + " ",
    r"^y (has|looks) ": r"The data \1 ",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0, 2 for bad input, or 130 if interrupted."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("always", ConvergenceWarning)
            facts, text = _COMMANDS[options.command].run(options)
        notes = list(dict.fromkeys(_in_flags(warning.message) for warning in caught))
        if options.json:
            print(json.dumps(facts | {"warnings": notes}, indent=2, allow_nan=False), flush=True)
            return 0
        print(text, flush=True)
    except BrokenPipeError:  # as under `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError, FloatingPointError) as error:
        if options.json:
            print(json.dumps({"error": _in_flags(error)}))
        print(f"covjax: error: {printable(_in_flags(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for note in notes:
        print(f"covjax: warning: {printable(note)}", file=sys.stderr)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="covjax", description="Forecast the covariance of returns.")
    parser.add_argument("--version", action="version", version=f"covjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--device", help="cpu, gpu or gpu:N (default: a GPU if JAX has one)")
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
    return parser


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def _in_flags(message: object) -> str:
    text = str(message)
    for argument, flag in _FLAGS.items():
        text = re.sub(argument, flag, text)
    return text
