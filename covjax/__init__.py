"""Covariance forecasts as pure JAX functions."""

from covjax.api.diagnostics import ConvergenceWarning, DataWarning
from covjax.api.inference import garch_estimates, paired_test
from covjax.api.labelled import LabelledForecast
from covjax.api.league import compare
from covjax.api.tuning import tune
from covjax.api.verbs import fit, forecast, loss, predict, score
from covjax.api.walking import walk_forward
from covjax.compose.chain import chain
from covjax.compose.combine import combine
from covjax.compose.given import given
from covjax.compose.permute import permute
from covjax.compose.student_t import student_t
from covjax.core.dated_decay import break_decay
from covjax.core.decays import halflife_decay, no_decay, sigmoid_decay, window_decay
from covjax.core.forecast import Forecast
from covjax.core.long_memory import long_memory_decay
from covjax.core.parameters import Between, Fixed, NonNegative, Positive, Real
from covjax.core.predictor import Predictor
from covjax.io.example import example_returns
from covjax.io.reading import read
from covjax.predictors.adaptive.covariance import adaptive_covariance
from covjax.predictors.adaptive.variances import variance_mixture
from covjax.predictors.constant import constant
from covjax.predictors.garch.multivariate import bekk, ccc, dcc
from covjax.predictors.garch.orthogonal import go_garch
from covjax.predictors.garch.univariate import garch
from covjax.predictors.means.arma import arma
from covjax.predictors.means.regression import moving_regression
from covjax.predictors.moving.average import ewma, riskmetrics, sma
from covjax.predictors.moving.iewma import cm_iewma, iewma
from covjax.predictors.moving.shrinkage import ledoit_wolf
from covjax.tuning.auto import auto
from covjax.tuning.space import hyperparameters

__version__ = "0.1.0"

__all__ = [
    "Between",
    "ConvergenceWarning",
    "DataWarning",
    "Fixed",
    "Forecast",
    "LabelledForecast",
    "NonNegative",
    "Positive",
    "Predictor",
    "Real",
    "adaptive_covariance",
    "arma",
    "auto",
    "bekk",
    "break_decay",
    "ccc",
    "chain",
    "cm_iewma",
    "combine",
    "compare",
    "constant",
    "dcc",
    "ewma",
    "example_returns",
    "fit",
    "forecast",
    "garch",
    "garch_estimates",
    "given",
    "go_garch",
    "halflife_decay",
    "hyperparameters",
    "iewma",
    "ledoit_wolf",
    "long_memory_decay",
    "loss",
    "moving_regression",
    "no_decay",
    "paired_test",
    "permute",
    "predict",
    "read",
    "riskmetrics",
    "score",
    "sigmoid_decay",
    "sma",
    "student_t",
    "tune",
    "variance_mixture",
    "walk_forward",
    "window_decay",
]
