import numpy as np
import pytest
from arch.univariate import RiskMetrics2006, ZeroMean
from nonlinshrink import shrink_cov
from sklearn.covariance import ledoit_wolf

import covjax as cj
from tests.samples import returns

pytestmark = pytest.mark.filterwarnings("ignore::covjax.DataWarning")


@pytest.mark.parametrize("assets", [10, 45])
def test_a_window_matches_scikit_learn_and_the_analytical_formula(assets):
    y = returns(100, assets)
    linear, nonlinear = (cj.predict(cj.ledoit_wolf(cj.sma(30), nonlinear=flag), y).covariance for flag in (False, True))
    np.testing.assert_allclose(linear, ledoit_wolf(y[-30:], assume_centered=True)[0], rtol=1e-8)
    np.testing.assert_allclose(nonlinear, shrink_cov(y[-30:], k=0), rtol=1e-5, atol=1e-9)


def test_an_iterated_estimate_keeps_its_volatilities_and_narrows_its_spectrum():
    y, model = returns(100, 10), cj.iewma(10, 15)
    plain, shrunk = cj.predict(model, y), cj.predict(cj.ledoit_wolf(model, nonlinear=True), y)
    np.testing.assert_allclose(shrunk.volatility, plain.volatility, rtol=1e-9)
    assert np.linalg.cond(shrunk.correlation) < np.linalg.cond(plain.correlation) / 1.5


def test_riskmetrics_matches_arch_and_reverts():
    y = returns(4000, 1)
    theirs = (
        ZeroMean(y[:, 0], volatility=RiskMetrics2006(), rescale=False).fit(disp="off").forecast(horizon=21).variance
    )
    assert cj.predict(cj.riskmetrics(), y).covariance.item() == pytest.approx(theirs.iloc[-1, 0], rel=1e-4)
    assert cj.predict(cj.riskmetrics(), y, horizon=21).covariance.item() == pytest.approx(
        theirs.iloc[-1].sum(), rel=1e-4
    )
