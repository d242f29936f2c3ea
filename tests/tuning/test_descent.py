import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import covjax as cj
from covjax.tuning.criterion import validation_loss
from tests.samples import OwnVariance, returns

Y = returns(600)


def test_a_halflife_reaches_scipys_optimum():
    best = optimize.minimize_scalar(lambda h: cj.loss(cj.ewma(h), Y), bounds=(3, 300), options={"xatol": 1e-4})
    tuned = cj.tune(cj.ewma(100), Y)
    assert float(tuned.decay.halflife.value) == pytest.approx(best.x, rel=1e-3)


def test_the_balanced_loss_is_its_formula():
    y = Y.copy()
    y[400] *= 100
    model = cj.student_t(cj.ewma(30))
    path = cj.forecast(model, y, bad_values="keep")
    heavy, gaussian = (cj.score(each, y, bad_values="keep") for each in (model, model.inner))
    distance, limit = np.einsum("ti,tij,tj->t", y, path.precision, y), 20 * (4 + 4)
    excess = np.maximum(distance - limit, 0)
    assert excess[400] > 1000
    tamed = gaussian + (excess - limit * excess / (limit + excess)) / 2
    scored, weights = ~np.isnan(heavy), np.minimum(np.arange(1, 601) / 250, 1) ** 2
    expected = -np.average((heavy + tamed)[scored] / 2, weights=weights[scored])
    with jax.enable_x64(True):
        assert validation_loss(model, jnp.array(y), None, "balanced") == pytest.approx(expected, rel=1e-9)


def test_every_hyperparameter_moves_unless_it_is_frozen():
    start = cj.iewma(cj.sigmoid_decay(0.1, 40, length=128), 125, loading=0.01, clip=3)
    with warnings.catch_warnings(action="ignore"):
        tuned = cj.tune(start, Y, frozen="correlation_halflife", max_steps=20)
    before, after = cj.hyperparameters(start), cj.hyperparameters(tuned)
    assert [name for name in before if before[name] == after[name]] == ["correlation_halflife"]
    assert len(before) == 5
    assert cj.loss(tuned, Y) < cj.loss(start, Y) - 0.01


def test_tail_weight_is_recovered_through_a_fit():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4000, 4)) / np.sqrt(rng.chisquare(6, (4000, 1)))
    tuned = cj.tune(cj.student_t(cj.constant(), 20), y)
    assert float(tuned.dof.value) == pytest.approx(6, abs=0.7)
    np.testing.assert_allclose(cj.predict(tuned, y).covariance, y.T @ y / len(y), rtol=1e-9)


def test_a_users_float_is_tuned_and_a_short_run_warns():
    best = optimize.minimize_scalar(lambda log_halflife: cj.loss(OwnVariance(log_halflife), Y), bounds=(0, 6))
    assert cj.tune(OwnVariance(5.0), Y).log_halflife == pytest.approx(best.x, abs=1e-3)
    with pytest.warns(cj.ConvergenceWarning, match="max_steps"):
        cj.tune(OwnVariance(5.0), Y, max_steps=2)


def test_too_few_rows_are_an_error():
    with pytest.raises(ValueError, match="more rows"):
        cj.tune(OwnVariance(5.0), Y[:3, :2])


def variances(halflife):
    return cj.variance_mixture([halflife], [1], asymmetry=0.0, clip=100, pooling=1e-9)


def halflife_of(model):
    return model.memories.halflives.value.item()


def test_bounds_hold_and_the_curve_ends_at_the_loss():
    result = cj.tune(variances(90), Y, free="halflife", bounds={"halflife": (30, None)}, full_output=True)
    assert halflife_of(result.predictor) == pytest.approx(30)
    assert result.converged
    assert (np.diff(result.losses) <= 0).all()
    np.testing.assert_allclose(result.losses[[0, -1]], [cj.loss(variances(90), Y), cj.loss(result.predictor, Y)])


def test_adam_reaches_the_same_optimum():
    adam = cj.tune(OwnVariance(5.0), Y, optimizer=optax.adam(0.1), max_steps=500)
    assert adam.log_halflife == pytest.approx(cj.tune(OwnVariance(5.0), Y).log_halflife, abs=0.02)


def test_several_starts_escape_a_local_minimum():
    def two_wells(forecast, y):
        position = jnp.log(forecast.dof - 2)
        return (position**2 - 0.25) ** 2 + 0.02 * position

    model = cj.student_t(cj.constant(np.eye(4)), 2 + np.exp(0.5))
    assert cj.tune(model, Y, objective=two_wells).dof.value > 3
    assert cj.tune(model, Y, objective=two_wells, starts=8).dof.value < 3


@pytest.mark.parametrize("horizon", [1, 12])
def test_squared_error_at_a_horizon_reaches_numpys_optimum(horizon):
    def error(log_halflife):
        path = cj.forecast(OwnVariance(log_halflife), Y)
        covariance, origins = path.covariance, [t for t in range(0, len(Y), -(-horizon // 3)) if path.ready[t].all()]
        return np.mean([((np.outer(y, y) - covariance[t]) ** 2).sum() for t in origins for y in Y[t : t + horizon]])

    tuned = cj.tune(OwnVariance(3.0), Y, objective="squared_error", horizon=horizon, full_output=True)
    assert tuned.losses[-1] == pytest.approx(error(tuned.predictor.log_halflife), rel=1e-9)
    assert tuned.losses[-1] <= min(error(guess) for guess in (2.0, 2.5, 3.5, 4.0, 6.0))


def test_the_gradient_through_an_inner_fit_matches_finite_differences(x64):
    @jax.jit
    def loss(log_halflife):
        return validation_loss(cj.chain(OwnVariance(log_halflife), cj.garch()), Y, None)

    np.testing.assert_allclose(jax.grad(loss)(5.0), (loss(5.01) - loss(4.99)) / 0.02, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "slope"}, "No hyper-parameter matches 'slope'.*halflife, loading"),
        ({"free": "loading"}, "start it above 0"),
        ({"bounds": {"halflife": (50, 10)}}, "lowest, highest"),
        ({"bounds": {"halflife": (None, -1)}}, "cannot take any value"),
        ({"objective": "mse"}, "objective must be one of"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"horizon": 0}, "horizon must be a whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.tune(cj.ewma(20), Y, **options)


def test_an_option_that_is_off_stays_off_under_several_starts():
    assert cj.hyperparameters(cj.tune(cj.ewma(2), returns(), bounds={"halflife": (1, 2)}, starts=4))["loading"] == 0
