import numpy as np
import pytest

import covjax as cj
from tests.samples import returns

ROWS = 1200
Y = returns(ROWS)


def test_fitting_helps_out_of_sample_and_is_explained():
    model = cj.fit(cj.auto(), Y[: ROWS // 2])
    later = {name: cj.score(p, Y)[ROWS // 2 :].mean() for name, p in {"before": cj.auto(), "after": model}.items()}
    assert later["after"] > later["before"] > cj.score(cj.student_t(cj.ewma(20)), Y)[ROWS // 2 :].mean()
    assert f"{model.inner.dof.value:.1f} degrees of freedom" in str(model)


def test_a_month_ahead_reverts_from_a_shock():
    y = Y.copy()
    y[-3:] = -5 * Y.std(0)
    day, month = cj.predict(cj.auto(), y), cj.predict(cj.auto(), y, horizon=21)
    assert (month.volatility < 0.9 * 21**0.5 * day.volatility).all()
    assert (month.volatility > 21**0.5 * Y.std(0)).all()


def test_tuning_for_a_horizon_improves_it_and_is_remembered():
    result = cj.tune(cj.auto(), Y[:300], horizon=10, free="weights", full_output=True)
    assert result.losses[-1] < result.losses[0]
    assert repr(result.predictor) == "auto(horizon=10)"
    assert result.predictor.has_coefficients


def test_young_stale_and_pegged_assets_keep_their_scale_and_correlation():
    y = np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.6 + 0.4 * np.eye(4), ROWS) * [
        0.05,
        1e-7,
        0.01,
        0.01,
    ]
    y[np.arange(ROWS) % 10 != 0, 2] = 0
    y[:-150, 3] = np.nan
    path = cj.forecast(cj.auto(), y)[-100:]
    np.testing.assert_allclose(np.sqrt((path.volatility**2).mean(0) / np.nanmean(y**2, axis=0)), 1, atol=0.3)
    assert path.correlation[:, 0, 3].mean() == pytest.approx(0.6, abs=0.15)


def test_a_quarterly_surprise_raises_that_assets_next_forecast():
    y = np.random.default_rng(0).normal(size=(ROWS, 4))
    y[60::63, 0] = 8
    volatility = cj.forecast(cj.auto(), y).volatility[:, 0]
    assert volatility[1131] > 1.2 * volatility[1120]


def test_it_learns_each_assets_response_to_a_feature():
    x = np.random.default_rng(0).normal(size=(600, 1))
    y = returns(600) * np.exp(x * [0.5, 0.3, -0.4, 0])
    model = cj.fit(cj.auto(), y[:400], 20 + 5 * x[:400])
    low, high = (cj.predict(model, y, 20 + 5 * x, [value]).volatility for value in (15, 25))
    np.testing.assert_allclose(np.log(high / low) / 2, [0.5, 0.3, -0.4, 0], atol=0.15)
    assert "Features:" in str(model)
    with pytest.raises(ValueError, match="reads features"):
        cj.predict(model, y)
