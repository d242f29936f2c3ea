"""Covariance forecasts as pure JAX functions."""

from covjax.api.diagnostics import ConvergenceWarning, DataWarning
from covjax.api.labelled import LabelledForecast
from covjax.api.league import compare
from covjax.api.tuning import tune
from covjax.api.verbs import fit, forecast, loss, predict, score
from covjax.compose.chain import chain
from covjax.compose.combine import combine
from covjax.compose.given import given
from covjax.compose.permute import permute
from covjax.compose.student_t import student_t
from covjax.core.decays import halflife_decay, sigmoid_decay, window_decay
from covjax.core.forecast import Forecast
from covjax.core.parameters import Fixed, Positive, Real
from covjax.core.predictor import Predictor
from covjax.io.example import example_returns
from covjax.io.reading import read
from covjax.predictors.constant import constant
from covjax.predictors.moving.average import ewma, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fixed",
    "Forecast",
    "LabelledForecast",
    "Positive",
    "Predictor",
    "Real",
    "chain",
    "cm_iewma",
    "combine",
    "compare",
    "constant",
    "ewma",
    "example_returns",
    "fit",
    "forecast",
    "given",
    "halflife_decay",
    "iewma",
    "loss",
    "permute",
    "predict",
    "read",
    "score",
    "sigmoid_decay",
    "sma",
    "student_t",
    "tune",
    "window_decay",
]
