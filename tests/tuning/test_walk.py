import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax as cj
from tests.samples import OwnVariance, frame, returns

Y = frame(300)


@pytest.mark.parametrize("window", [None, 40])
def test_each_row_is_forecast_from_a_fit_to_the_rows_before_its_month(window):
    result = cj.walk_forward(cj.constant(), Y, start="2020-06-15", every="M", window=window)
    assert [f"{date:%m-%d}" for date in Y.index[result.rows[:3]]] == ["06-15", "07-01", "08-03"]
    assert result.log_likelihood.index.equals(Y.loc["2020-06-15":].index)
    for cut, end in zip(result.rows, [*result.rows[1:], len(Y)], strict=True):
        past = Y.iloc[cut - (window or cut) : cut]
        for date in Y.index[[cut, end - 1]]:
            np.testing.assert_allclose(result.forecast.covariance.loc[date], past.T @ past / len(past), rtol=1e-9)
    table = cj.compare([cj.constant()], Y, test_start="2020-06-15", walk_forward="M", window=window)
    assert table["log_likelihood"].iloc[0] == pytest.approx(result.log_likelihood.mean())


def test_retuning_equals_tuning_the_last_model_on_each_past_alone():
    result = cj.walk_forward(OwnVariance(4.0), Y, start=150, every=75, tune=True)
    assert result.converged.all()
    expected = OwnVariance(4.0)
    for model, cut in zip(result.models, result.rows, strict=True):
        expected = cj.tune(expected, Y[:cut])
        assert model.log_halflife == pytest.approx(expected.log_halflife, abs=2e-3)


def test_a_warm_started_garch_equals_a_fresh_fit():
    y = returns(600)
    last = cj.walk_forward(cj.garch(), y, start=400, every=100).models[-1]
    assert cj.loss(last, y) == pytest.approx(cj.loss(cj.fit(cj.garch(), y[:500]), y), abs=1e-4)


def test_many_series_retune_in_one_vmap_and_find_their_breaks(x64):
    rng, breaks = np.random.default_rng(0), np.array([60, 80, 100])
    x = rng.normal(size=(3, 200, 1))
    y = x * np.where(np.arange(200) < breaks[:, None], 2, -1)[..., None] + 0.3 * rng.normal(size=x.shape)
    model = cj.moving_regression(cj.break_decay(0.2, 50), 1, min_periods=25)
    options = {"objective": "mean_error", "bounds": {"slope": (0.05, 1), "row": (25, 200)}, "starts": 6}

    def last_break(y, x):
        return cj.walk_forward(model, y, x, start=120, every=40, tune=options).models.errors.decay.row.value[-1]

    np.testing.assert_allclose(jax.vmap(last_break)(jnp.asarray(y), jnp.asarray(x)), breaks, atol=12)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"start": 0}, "needs rows before"), ({"every": "X"}, "every must be one of"), ({"tune": {"step": 1}}, "'step'")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.walk_forward(cj.constant(), Y, **options)
