"""The constructors of CCC, DCC and BEKK."""

from covjax.compose.chain import Chain, chain
from covjax.core.parameters import one_of
from covjax.core.predictor import Predictor
from covjax.predictors.garch.recursion import Form, Recursion
from covjax.predictors.garch.univariate import garch


def ccc(variances: Predictor | None = None, *, tails: str = "gaussian", shrink: bool | None = None) -> Chain:
    """Bollerslev's constant conditional correlation. The options are those of `dcc`."""
    return _correlations(variances, Form("constant", True, _heavy(tails), False, shrink))


def dcc(
    variances: Predictor | None = None,
    *,
    tails: str = "gaussian",
    composite: bool | None = None,
    shrink: bool | None = None,
) -> Chain:
    """Engle's dynamic conditional correlation, fitted in two steps.

    Args:
        variances: the first step; by default `garch(backcast="early")`.
        tails: "gaussian", or "t" for a multivariate Student-t whose degrees of freedom are fitted too.
        composite: fit on neighbouring pairs of assets, not on all at once. By default, above 50 assets.
        shrink: shrink the long-run correlations nonlinearly (Engle, Ledoit and Wolf). By default, above 50 assets.
    """
    return _correlations(variances, Form("scalar", True, _heavy(tails), composite, shrink))


def bekk(form: str = "scalar", *, tails: str = "gaussian") -> Recursion:
    """Engle and Kroner's BEKK(1, 1) with variance targeting: "scalar", or "diagonal" for two weights an asset."""
    return Recursion(None, Form(one_of(form, "form", ("scalar", "diagonal")), False, _heavy(tails)))


def _correlations(variances: Predictor | None, form: Form) -> Chain:
    return chain(garch(backcast="early") if variances is None else variances, Recursion(None, form))


def _heavy(tails: str) -> bool:
    return one_of(tails, "tails", ("gaussian", "t")) == "t"
