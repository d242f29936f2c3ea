"""The verb `fit_factors`."""

from typing import Any

import jax
import numpy as np

from covjax.api import diagnostics
from covjax.api.labelled import LabelledForecast
from covjax.api.running import in_float64, to_numpy
from covjax.api.tables import as_table
from covjax.api.verbs import Where
from covjax.compose.given import check_covariance
from covjax.core.devices import pick_device
from covjax.core.parameters import row_count
from covjax.predictors.factors.closest import nearest_factors


def fit_factors(covariance: Any, rank: int, *, device: Where = None) -> Any:
    """The law of this rank plus a diagonal that is nearest to a covariance in Kullback-Leibler divergence.

    It is a forecast, with `loadings` and `specific_volatility`. EM finds a local optimum.
    """
    if isinstance(covariance, jax.Array):
        return nearest_factors(covariance, row_count(rank, "rank"))
    table = as_table(covariance, "covariance")
    if table.values.shape[0] != table.values.shape[1] or not (np.diag(table.values) > 0).all():
        raise ValueError(f"covariance must be square with positive variances. Its shape is {table.values.shape}.")
    check_covariance(table.values, "covariance")
    with in_float64(pick_device(device)):
        law = to_numpy(nearest_factors(table.values, row_count(rank, "rank")))
    diagnostics.warn_if_unconverged(np.asarray(law.converged))
    return LabelledForecast(law, table.labels, pick_device(device))
