"""The predictors that the command line knows by name. Their half-lives are the paper's, for daily rows."""

from collections.abc import Callable
from typing import NamedTuple

from covjax.core.predictor import Predictor
from covjax.predictors.constant import constant
from covjax.predictors.garch.multivariate import bekk, ccc, dcc
from covjax.predictors.garch.orthogonal import go_garch
from covjax.predictors.moving.average import ewma, riskmetrics, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma
from covjax.predictors.moving.shrinkage import ledoit_wolf
from covjax.tuning.auto import Auto, auto


class Preset(NamedTuple):
    build: Callable[[], Predictor]
    tuned: bool = False
    in_league: bool = True  # whether `compare` runs it without being asked


PRESETS = {
    "constant": Preset(constant),
    "sma": Preset(lambda: sma(250)),
    "ewma": Preset(lambda: ewma(125)),
    "iewma": Preset(lambda: iewma(63, 125)),
    "tuned-iewma": Preset(lambda: iewma(63, 125), tuned=True),
    "cm-iewma": Preset(lambda: cm_iewma(clip=4.2, loading=0.05)),
    "dcc": Preset(dcc),
    "auto": Preset(auto),
    "riskmetrics": Preset(riskmetrics, in_league=False),
    "ledoit-wolf": Preset(lambda: ledoit_wolf(iewma(63, 125), nonlinear=True), in_league=False),
    "ccc": Preset(ccc, in_league=False),
    "bekk": Preset(bekk, in_league=False),
    "go-garch": Preset(go_garch, in_league=False),
}
LEAGUE = [name for name, preset in PRESETS.items() if preset.in_league]
DEFAULT = "auto"


def learned(name: str, model: Predictor) -> list[str]:
    """Lines that say what fitting or tuning found, if anything."""
    if isinstance(model, Auto):
        return [f"What {name} learned:", model.summary()]
    return [f"{name} is {model!r}."] if PRESETS[name].tuned else []
