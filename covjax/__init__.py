"""Covariance forecasts as pure JAX functions."""

from covjax.core.garbage import rarely_collecting as _rarely_collecting

with _rarely_collecting():
    from covjax import tools
    from covjax.api.allocation import allocate
    from covjax.api.backtest import backtest
    from covjax.api.batches import simulate, sweep
    from covjax.api.checking import check_laws
    from covjax.api.compare import calibration, compare
    from covjax.api.estimates import garch_estimates
    from covjax.api.factors import fit_factors
    from covjax.api.files import read, read_positions
    from covjax.api.fitting import fit
    from covjax.api.forecasting import forecast, loss, predict, score
    from covjax.api.intraday import realized
    from covjax.api.posterior import posterior
    from covjax.api.predictable import most_predictable, stationary_points
    from covjax.api.records import learned_from
    from covjax.api.risk import risk_report
    from covjax.api.saving import load, save
    from covjax.api.search import search_chain, search_order
    from covjax.api.significance import (
        christoffersen_test,
        diebold_mariano,
        kupiec_test,
        model_confidence_set,
        paired_test,
    )
    from covjax.api.tuning import tune
    from covjax.api.updating import live, undo, update
    from covjax.api.walk_forward import walk_forward
    from covjax.auto.dense import adaptive_covariance
    from covjax.auto.large import adaptive_factors
    from covjax.auto.model import auto
    from covjax.auto.per_asset import per_asset
    from covjax.compose.chain import chain
    from covjax.compose.combine import combine
    from covjax.compose.fuse import fuse, orderings
    from covjax.compose.given import given
    from covjax.compose.newey_west import newey_west
    from covjax.compose.permute import permute
    from covjax.compose.smooth import smooth
    from covjax.compose.student_t import gaussian, student_t
    from covjax.compose.with_features import with_features
    from covjax.core.combinator import Wrapper
    from covjax.core.dated_decay import break_decay
    from covjax.core.decays import Decay, halflife_decay, no_decay, sigmoid_decay, window_decay
    from covjax.core.forecast import Forecast
    from covjax.core.learned_decay import CurveDecay, decay
    from covjax.core.long_memory import long_memory_decay
    from covjax.core.parameters import Between, Fixed, NonNegative, Positive, Real
    from covjax.core.predictor import Predictor
    from covjax.core.warnings import ConvergenceWarning, DataWarning, InSampleWarning, RevisionWarning
    from covjax.data.labelled import LabelledForecast
    from covjax.features.base import FeatureMap
    from covjax.features.box import clip_map, minmax_map, quantile_map
    from covjax.features.departures import departures
    from covjax.features.history import lags, past_outcomes, trailing_means
    from covjax.interop.convex import cvxpy_variance
    from covjax.interop.distributions import from_numpyro, to_numpyro
    from covjax.io.example import example_returns
    from covjax.io.stored_names import register
    from covjax.live.model import LiveModel
    from covjax.portfolio.base import Portfolio
    from covjax.portfolio.objective import portfolio_variance
    from covjax.portfolio.rules import (
        equal_weight,
        maximum_diversification,
        mean_variance,
        minimum_variance,
        risk_parity,
    )
    from covjax.predictable.predictor import predictable_mean
    from covjax.predictors.conditional.diagonal import diagonal
    from covjax.predictors.conditional.local import local_covariance
    from covjax.predictors.conditional.log_linear import log_linear
    from covjax.predictors.conditional.mixture import precision_mix
    from covjax.predictors.conditional.neural import neural_cholesky
    from covjax.predictors.conditional.regimes import regimes
    from covjax.predictors.conditional.strata import strata
    from covjax.predictors.constant import constant
    from covjax.predictors.factors.closest import low_rank
    from covjax.predictors.factors.constructor import factor
    from covjax.predictors.functions.features import from_features
    from covjax.predictors.functions.steps import from_steps
    from covjax.predictors.functions.window import from_window
    from covjax.predictors.garch.multivariate import bekk, ccc, dcc
    from covjax.predictors.garch.orthogonal import go_garch
    from covjax.predictors.garch.univariate import garch
    from covjax.predictors.hidden_markov import hidden_markov
    from covjax.predictors.means.arma import arma
    from covjax.predictors.means.linear import linear_mean
    from covjax.predictors.means.moving import moving_mean
    from covjax.predictors.means.regression import moving_regression
    from covjax.predictors.mixture.variances import variance_mixture
    from covjax.predictors.moving.average import ewma, riskmetrics, sma
    from covjax.predictors.moving.iewma import cm_iewma, iewma
    from covjax.predictors.moving.shrinkage import ledoit_wolf
    from covjax.predictors.realized import cm_realized_ewma, realized_ewma
    from covjax.predictors.whitening.regression import regression
    from covjax.predictors.wishart.constructors import inverse_wishart, wishart
    from covjax.predictors.wishart.kernels import Kernel, matern, periodic, rational_quadratic, rbf
    from covjax.report import plots
    from covjax.report.page import write_report
    from covjax.tuning.partition import partition
    from covjax.tuning.space import hyperparameters, with_hyperparameters
    from covjax.tuning.trained import trained

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Between", "ConvergenceWarning", "CurveDecay", "DataWarning", "Decay", "FeatureMap", "Fixed", "Forecast",
    "InSampleWarning", "Kernel", "LabelledForecast", "LiveModel", "NonNegative", "Portfolio", "Positive", "Predictor",
    "Real", "RevisionWarning", "Wrapper", "adaptive_covariance", "adaptive_factors", "allocate", "arma", "auto",
    "backtest", "bekk", "break_decay", "calibration", "ccc", "chain", "check_laws", "christoffersen_test", "clip_map",
    "cm_iewma", "cm_realized_ewma", "combine", "compare", "constant", "cvxpy_variance", "dcc", "decay", "departures",
    "diagonal", "diebold_mariano", "equal_weight", "ewma", "example_returns", "factor", "fit", "fit_factors",
    "forecast", "from_features", "from_numpyro", "from_steps", "from_window", "fuse", "garch", "garch_estimates",
    "gaussian", "given", "go_garch", "halflife_decay", "hidden_markov", "hyperparameters", "iewma", "inverse_wishart",
    "kupiec_test", "lags", "learned_from", "ledoit_wolf", "linear_mean", "live", "load", "local_covariance",
    "log_linear", "long_memory_decay", "loss", "low_rank", "matern", "maximum_diversification", "mean_variance",
    "minimum_variance", "minmax_map", "model_confidence_set", "most_predictable", "moving_mean", "moving_regression",
    "neural_cholesky", "newey_west", "no_decay", "orderings", "paired_test", "partition", "past_outcomes", "per_asset",
    "periodic", "permute", "plots", "portfolio_variance", "posterior", "precision_mix", "predict", "predictable_mean",
    "quantile_map", "rational_quadratic", "rbf", "read", "read_positions", "realized", "realized_ewma", "regimes",
    "register", "regression", "risk_parity", "risk_report", "riskmetrics", "save", "score", "search_chain",
    "search_order", "sigmoid_decay", "simulate", "sma", "smooth", "stationary_points", "strata", "student_t", "sweep",
    "to_numpyro", "tools", "trailing_means", "trained", "tune", "undo", "update", "variance_mixture", "walk_forward",
    "window_decay", "wishart", "with_features", "with_hyperparameters", "write_report",
]
# fmt: on


def __getattr__(name: str) -> type:
    if name == "CovarianceEstimator":  # on request, since it imports scikit-learn
        from covjax.interop.estimator import CovarianceEstimator

        return CovarianceEstimator
    raise AttributeError(f"module 'covjax' has no attribute {name!r}")
