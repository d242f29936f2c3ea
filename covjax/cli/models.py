"""The predictors that the command line knows by name. Their half-lives are the paper's, for daily rows."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

from covjax.api.inputs import Inputs
from covjax.api.tuning import plan_job, run_job
from covjax.api.verbs import fit_inputs
from covjax.compose.chain import chain
from covjax.core.parameters import row_count
from covjax.core.predictor import Predictor
from covjax.predictors.adaptive.variances import variance_mixture
from covjax.predictors.constant import constant
from covjax.predictors.factors.model import factor
from covjax.predictors.garch.multivariate import bekk, ccc, dcc
from covjax.predictors.garch.orthogonal import go_garch
from covjax.predictors.moving.average import ewma, riskmetrics, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma
from covjax.predictors.moving.shrinkage import ledoit_wolf
from covjax.predictors.whitening.regression import regression
from covjax.tuning.auto import MOST_DENSE, Auto, auto
from covjax.tuning.descent import hand_over


class Preset(NamedTuple):
    build: Callable[[], Predictor]
    tuned: bool = False
    leagues: tuple[str, ...] = ("small",)  # the sizes of universe for which `compare` runs it without being asked
    features: str = "ignored"  # or "read" if there are any, or "needed"


_RANK = 20
PRESETS = {
    "constant": Preset(constant),
    "sma": Preset(lambda: sma(250)),
    "ewma": Preset(lambda: ewma(125)),
    "iewma": Preset(lambda: iewma(63, 125)),
    "tuned-iewma": Preset(lambda: iewma(63, 125), tuned=True),
    "cm-iewma": Preset(lambda: cm_iewma(clip=4.2, loading=0.05)),
    "dcc": Preset(dcc),
    "regression": Preset(lambda: regression(0.01, standardise=True), tuned=True, features="needed"),
    "regression-iewma": Preset(lambda: chain(regression(0.1, standardise=True), iewma(63, 125)), features="needed"),
    "variances": Preset(variance_mixture, leagues=("large",)),
    "factor-iewma": Preset(lambda: factor(iewma(20, 125), _RANK), leagues=("large",)),
    "factor-cm-iewma": Preset(lambda: factor(cm_iewma(((10, 20), (20, 60), (60, 120))), _RANK), leagues=("large",)),
    "auto": Preset(auto, leagues=("small", "large"), features="read"),
    "riskmetrics": Preset(riskmetrics, leagues=()),
    "ledoit-wolf": Preset(lambda: ledoit_wolf(iewma(63, 125), nonlinear=True), leagues=()),
    "ccc": Preset(ccc, leagues=()),
    "bekk": Preset(bekk, leagues=()),
    "go-garch": Preset(go_garch, leagues=()),
}
DEFAULT = "auto"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", choices=PRESETS, help=f"the predictor (default: {DEFAULT})")
    parser.add_argument("--horizon", type=int, metavar="H", help="tune for, and forecast, the sum of H rows")


def choice(options: argparse.Namespace) -> tuple[str, int]:
    """The name and the horizon that those flags give, checked."""
    name = options.model or DEFAULT
    check_features({name: PRESETS[name]}, options.features)
    return name, row_count(1 if options.horizon is None else options.horizon, "--horizon")


def trained(name: str, inputs: Inputs, horizon: int) -> Predictor:
    model = hand_over(PRESETS[name].build(), False, horizon)
    if PRESETS[name].tuned:
        return run_job(plan_job(model, inputs, horizon=horizon), inputs).predictor
    return fit_inputs(model, inputs)


def league_names(has_features: bool, assets: int = 1) -> list[str]:
    """The models that `compare` runs unless told otherwise."""
    size = "small" if assets <= MOST_DENSE else "large"
    return [name for name, p in PRESETS.items() if size in p.leagues and (has_features or p.features != "needed")]


def check_features(presets: dict[str, Preset], file: str | None) -> None:
    """Raise if a model lacks the features that it needs, or if none would read those given."""
    if file is None and (needy := [name for name, preset in presets.items() if preset.features == "needed"]):
        raise ValueError(f"{needy[0]} forecasts from features, so it needs --features FILE.")
    if file is not None and all(preset.features == "ignored" for preset in presets.values()):
        readers = ", ".join(name for name, preset in PRESETS.items() if preset.features != "ignored")
        raise ValueError(f"{', '.join(presets)} would ignore --features. The models that read them are {readers}.")


def learned(name: str, model: Predictor) -> list[str]:
    """Lines that say what fitting or tuning found, if anything."""
    if isinstance(model, Auto):
        return [f"What {name} learned:", model.summary()]
    return [f"{name} is {model!r}."] if name in PRESETS and PRESETS[name].tuned else []
