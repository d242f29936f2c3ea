import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax as cj
from bench.data import simulated
from bench.sweeps import differences, operations
from covjax.core.contexts import sweeping
from covjax.core.rows import long_block_rows, run_rows
from covjax.core.sweeps import Recursion, Steps, by_sweeps

pytestmark = pytest.mark.usefixtures("x64")


def awkward(rows):
    y = simulated(rows, 4).to_numpy().copy()
    y[:150, 1] = np.nan  # a late listing
    y[300:330, 2] = np.nan
    y[200] = np.nan
    y[100:220, 3] = 0
    y[400, 0] = 9.0
    return jnp.asarray(y)


def _steps(inputs, before):
    (rate, gain), shocks = inputs
    after = rate * before + gain * jnp.tanh(before) + shocks
    return Steps(before, after, jnp.full_like(before, rate), before)


def _watched(state):
    return jnp.exp(state / 10)


def _toy(numbers, shocks, sweeps):
    return by_sweeps(Recursion(_steps, _watched, sweeps), (numbers, shocks), jnp.ones(()), len(shocks))


def _toy_loop(numbers, shocks):
    return jax.lax.scan(lambda now, shock: (numbers[0] * now + numbers[1] * jnp.tanh(now) + shock, now), 1.0, shocks)


SHOCKS = np.random.default_rng(0).normal(size=75)
NUMBERS = np.array([0.8, 0.15])


def test_further_rounds_finish_the_path_and_its_gradient():
    def ours(numbers):
        last, path, converged = _toy(numbers, SHOCKS, 4)
        return last + (path**2).sum(), (path, converged)

    def theirs(numbers):
        last, path = _toy_loop(numbers, SHOCKS)
        return last + (path**2).sum(), path

    gradient, (path, converged) = jax.jit(jax.grad(ours, has_aux=True))(NUMBERS)
    expected_gradient, expected = jax.jit(jax.grad(theirs, has_aux=True))(NUMBERS)
    assert converged.all()
    np.testing.assert_allclose(path, expected, atol=1e-4)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-4)


def test_rows_that_have_not_converged_are_marked():
    _, path, converged = _toy(NUMBERS, SHOCKS, 1)
    errors = np.abs(path - _toy_loop(NUMBERS, SHOCKS)[1])
    assert converged[:8].all()
    assert errors[converged].max() < 1e-4 < errors[~converged].max()


def test_auto_needs_under_25_operations_a_row_on_a_gpu():
    y = jnp.asarray(simulated(4096, 25).to_numpy())
    assert 5 < operations(cj.loss, cj.auto(), y) / len(y) < 25
    assert operations(cj.loss, cj.auto(), y, platform="cpu") / len(y) > 500


def test_a_predictor_without_sweeps_keeps_its_blocks():
    lengths = set()

    def kernel(model, state, y):
        lengths.add(len(y))
        return state, y

    for model, expected in ((cj.student_t(cj.variance_mixture()), 600), (cj.student_t(cj.sma(9)), 32)):
        lengths.clear()
        with sweeping(True):
            jax.eval_shape(lambda y, model=model: run_rows(model, kernel, (y,)), np.zeros((600, 2)))
        assert lengths == {expected}


@pytest.mark.parametrize(
    ("total", "n", "expected"),
    [(4096, 25, 4096), (5001, 25, 2501), (4096, 50, 1024), (4128, 25, 2064), (511, 25, None), (4096, 100, None)],
)
def test_long_blocks_are_even_and_follow_the_devices_memory(monkeypatch, total, n, expected):
    monkeypatch.setattr("covjax.core.rows._device_memory", lambda: 4 * 2**30)
    assert long_block_rows(cj.ewma(9), total, n, np.float64) == expected


def test_sweeps_give_the_loops_scores():
    y = np.asarray(awkward(512))
    scores = jax.jit(lambda y: cj.score(cj.auto(), y, bad_values="keep"))
    with jax.default_device("cpu"):
        expected = scores(y)
        with sweeping(True):
            np.testing.assert_allclose(scores(y), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 5e-3)])
def test_sweeps_give_the_loops_forecasts_state_and_gradient_over_two_blocks(monkeypatch, dtype, tolerance):
    monkeypatch.setattr("covjax.core.rows._LONGEST_BLOCK", 544)
    with jax.enable_x64(dtype == "float64"):
        gaps = differences(cj.auto(), awkward(1088))
    assert max(gaps.values()) < tolerance, gaps
