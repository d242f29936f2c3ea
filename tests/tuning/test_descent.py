import jax
import numpy as np
import pytest
from scipy import optimize

import covjax as cj
from tests.samples import OwnVariance, returns

Y = returns(600)


def test_a_halflife_reaches_scipys_optimum():
    best = optimize.minimize_scalar(lambda h: cj.loss(cj.ewma(h), Y), bounds=(3, 300), options={"xatol": 1e-4})
    tuned = cj.tune(cj.ewma(100), Y)
    assert float(tuned.decay.halflife.value) == pytest.approx(best.x, rel=1e-3)


def test_every_sigmoid_parameter_and_halflife_moves_and_options_stay():
    start = cj.iewma(cj.sigmoid_decay(0.1, 40, length=256), 125, loading=0.01)
    tuned = cj.tune(start, Y)
    moved = [not np.array_equal(a, b) for a, b in zip(jax.tree.leaves(start), jax.tree.leaves(tuned), strict=True)]
    assert sum(moved) == 3
    assert tuned.correlation.loading.value == 0.01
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
