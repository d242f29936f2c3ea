"""The programs that a GPU runs, on the CPU, against the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax as cj
from bench.data import simulated
from bench.sweeps import differences, operations
from covjax.core.contexts import sweeping
from covjax.core.linalg.recurrence import switching_path

pytestmark = pytest.mark.usefixtures("x64")

MODELS = {
    "ewma": lambda: cj.ewma(20),
    "clipped": lambda: cj.iewma(10, 40, clip=2.0, mean=True),
    "cm_iewma": lambda: cj.cm_iewma([(10, 21), (63, 125)], clip=4.2),
    "ledoit_wolf": lambda: cj.ledoit_wolf(cj.ewma(30)),
    "factor": lambda: cj.factor(cj.ewma(40), 2),
    "adaptive_factors": lambda: cj.adaptive_factors(2),
    "dcc": cj.dcc,
    "hidden_markov": cj.hidden_markov,
}


def awkward(rows):
    y = simulated(rows, 6).to_numpy().copy()
    y[:150, 1] = np.nan  # a late listing
    y[300:330, 2] = np.nan
    y[200] = np.nan
    y[100:220, 3] = 0
    y[25, 0] = 900.0  # so wild that a moving average starts its lifetime's afresh
    return y


def built(name):
    return cj.fit(MODELS[name](), simulated(300, 6).to_numpy())


@pytest.mark.parametrize("name", MODELS)
def test_long_blocks_give_the_loops_forecasts_state_and_gradient(monkeypatch, name):
    monkeypatch.setattr("covjax.core.rows._LONGEST_BLOCK", 544)
    y = awkward(1088)
    y[25, 0] = 0.2 if name in ("dcc", "hidden_markov") else y[25, 0]
    gaps = differences(built(name), jnp.asarray(y))
    assert max(gaps.values()) < 1e-5, gaps


@pytest.mark.parametrize("name", ["clipped", "adaptive_factors"])
def test_they_take_far_fewer_operations(name):
    y = jnp.asarray(simulated(2048, 6).to_numpy())
    on_gpu, on_cpu = (operations(cj.loss, MODELS[name](), y, platform=platform) for platform in ("cuda", "cpu"))
    assert on_gpu < on_cpu / 10


def test_a_switching_recursion_is_exact():
    shocks = np.random.default_rng(0).normal(size=300) ** 2
    expected = [1.0]
    for shock in shocks:
        expected.append(0.9 * expected[-1] + min(shock, 0.2 * expected[-1]))
    follow = jax.jit(lambda: switching_path(jnp.ones(()), (shocks, 0.9), (0 * shocks, 1.1), lambda h: 0.2 * h < shocks))
    last, before = follow()
    np.testing.assert_allclose([*before, last], expected, rtol=1e-12)


def test_predict_and_update_give_the_same_off_the_cpu():
    y = simulated(600, 6).to_numpy()
    model = cj.factor(cj.ewma(40), 2)
    expected = cj.predict(model, y).covariance
    with sweeping(True):
        np.testing.assert_allclose(cj.predict(model, y).covariance, expected, rtol=1e-4)
        live = cj.update(cj.live(model, y[:-2]), y[-2:])
        np.testing.assert_allclose(cj.predict(live).covariance, expected, rtol=1e-4)
