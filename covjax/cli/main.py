"""Parse the command line, run a command, and print its result or its error."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

import jax

import covjax as cj
from covjax.cli import backtest, compare, devices, fit, predict, predictable, risk, update

_FLAGS = {"start": "--test-start", "every": "--walk-forward"}  # where they are not the argument's own name


def command() -> NoReturn:
    """The `covjax` command. After a success it ends at once, since freeing JAX's programs takes up to a second."""
    if status := main():
        raise SystemExit(status)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(0)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0, 2 for bad input, or 130 if interrupted."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cache = nullcontext() if getattr(options, "no_cache", True) else cj.tools.compile_cache()
        with warnings.catch_warnings(record=True) as caught, cj.tools.options_spelled(_as_flag), cache:
            warnings.simplefilter("always", cj.DataWarning)
            warnings.simplefilter("always", cj.ConvergenceWarning)
            _open_devices(options.device)
            facts, lines = options.run(options)
        notes = list(dict.fromkeys(_naming_files(warning.message, options) for warning in caught))
        if options.json:
            print(json.dumps(facts | {"warnings": notes}, indent=2, allow_nan=False), flush=True)
            return 0
        print("\n".join(lines), flush=True)
    except BrokenPipeError:  # as under `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError, FloatingPointError) as error:
        message = _naming_files(error, options)
        if options.json:
            print(json.dumps({"error": message}))
        print(f"covjax: error: {cj.tools.printable(message)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for note in notes:
        print(f"covjax: warning: {cj.tools.printable(note)}", file=sys.stderr)
    return 0


def _open_devices(request: str | None) -> None:
    """Refuse a missing device before any work. For the CPU, keep JAX from so much as opening a GPU."""
    platforms = jax.config.values["jax_platforms"]
    try:
        if request and request.strip().lower().startswith("cpu"):
            jax.config.update("jax_platforms", "cpu")
        cj.tools.device_name(request)
    finally:  # JAX reads it only once
        jax.config.update("jax_platforms", platforms)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="covjax", description="Forecast the covariance of returns.")
    parser.add_argument("--version", action="version", version=f"covjax {cj.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (compare, predict, fit, update, risk, backtest, predictable, devices):
        name = module.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        subparser.set_defaults(run=module.run)
        module.add_arguments(subparser)
        subparser.add_argument("--device", help="cpu, gpu or gpu:N (default: a GPU for large work, if there is one)")
        subparser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    return parser


def _naming_files(message: object, options: argparse.Namespace) -> str:
    """The library knows no file's name, so its messages open with "The data" or "The table of features"."""
    text = str(message)
    files = getattr(options, "file", [])
    names = {
        "The data": files[0] if len(files) == 1 else None,
        "The table of features": getattr(options, "features", None),
    }
    for subject, name in names.items():
        if name and text.startswith((f"{subject} ", f"{subject}'s ")):
            return name + text.removeprefix(subject)
    return text


def _as_flag(argument: str, value: str) -> str:
    """An argument of the library, as it is written here."""
    if (argument, value) == ("day_first", "False"):
        return "--month-first"
    if argument in ("bad_values", "precision"):
        value = value.strip("'")
    if (argument, value) == ("value", "AMOUNT"):
        return "--nav AMOUNT"
    flag = _FLAGS.get(argument, "--" + argument.replace("_", "-"))
    return flag if value == "True" else f"{flag} {value}"
