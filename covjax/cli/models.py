"""The predictors that the command line knows by name. Their half-lives are the paper's, for daily rows."""

from collections.abc import Callable
from typing import NamedTuple

from covjax.core.predictor import Predictor
from covjax.predictors.constant import constant
from covjax.predictors.moving.average import ewma, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma


class Preset(NamedTuple):
    build: Callable[[], Predictor]
    tuned: bool = False


PRESETS = {
    "constant": Preset(constant),
    "sma": Preset(lambda: sma(250)),
    "ewma": Preset(lambda: ewma(125)),
    "iewma": Preset(lambda: iewma(63, 125)),
    "tuned-iewma": Preset(lambda: iewma(63, 125), tuned=True),
    "cm-iewma": Preset(lambda: cm_iewma(clip=4.2, loading=0.05)),
}
DEFAULT = "cm-iewma"
