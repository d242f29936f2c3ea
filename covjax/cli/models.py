"""The predictors that the command line knows by name. Their half-lives are the paper's, for daily rows."""

from collections.abc import Callable
from typing import NamedTuple

from covjax.compose.chain import chain
from covjax.core.predictor import Predictor
from covjax.predictors.constant import constant
from covjax.predictors.garch.multivariate import bekk, ccc, dcc
from covjax.predictors.garch.orthogonal import go_garch
from covjax.predictors.moving.average import ewma, riskmetrics, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma
from covjax.predictors.moving.shrinkage import ledoit_wolf
from covjax.predictors.whitening.regression import regression
from covjax.tuning.auto import Auto, auto


class Preset(NamedTuple):
    build: Callable[[], Predictor]
    tuned: bool = False
    in_league: bool = True  # whether `compare` runs it without being asked
    features: str = "ignored"  # or "read" if there are any, or "needed"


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
    "auto": Preset(auto, features="read"),
    "riskmetrics": Preset(riskmetrics, in_league=False),
    "ledoit-wolf": Preset(lambda: ledoit_wolf(iewma(63, 125), nonlinear=True), in_league=False),
    "ccc": Preset(ccc, in_league=False),
    "bekk": Preset(bekk, in_league=False),
    "go-garch": Preset(go_garch, in_league=False),
}
DEFAULT = "auto"


def league_names(has_features: bool) -> list[str]:
    """The models that `compare` runs unless told otherwise."""
    return [name for name, p in PRESETS.items() if p.in_league and (has_features or p.features != "needed")]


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
    return [f"{name} is {model!r}."] if PRESETS[name].tuned else []
