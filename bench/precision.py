"""What float32 costs: the change in log-likelihood from float64, for the same fitted model."""

import jax.numpy as jnp
import numpy as np

import covjax as cj
from bench.data import Library
from bench.timing import header, row

CASES = {
    "25 stocks": {"iewma": cj.iewma(63, 125), "cm_iewma": cj.cm_iewma(), "dcc": cj.dcc(), "auto": cj.auto().inner},
    "23 currencies": {"iewma": cj.iewma(63, 125), "auto": cj.auto().inner},
    "480 stocks": {"auto": cj.adaptive_factors(40)},
}


def run(library: Library) -> None:
    header("data", "predictor", "change in the mean", "median row", "worst row")
    for name, models in CASES.items():
        if (y := library.real(name)) is None:
            continue
        for title, model in models.items():
            fitted = cj.fit(model, y)
            change = (np.asarray(cj.score(fitted, jnp.asarray(y, jnp.float32))) - cj.score(fitted, y.to_numpy()))[250:]
            row(
                name,
                title,
                *(f"{v:.0e}" for v in (np.nanmean(change), np.nanmedian(abs(change)), np.nanmax(abs(change)))),
            )
