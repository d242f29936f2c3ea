import jax.numpy as jnp
import numpy as np
import pytest

from covjax.solvers.lbfgs import minimise

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(point):
    return (100 * (point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2).sum()


def test_it_finds_the_minimum_of_rosenbrocks_function():
    best = minimise(rosenbrock, jnp.array([-1.2, 1.0, 0.5]), 500)
    assert best.converged
    np.testing.assert_allclose(best.point, 1, atol=1e-4)


def test_it_says_when_it_ran_out_of_steps_and_is_no_worse_than_its_start():
    start = jnp.array([-1.2, 1.0, 0.5])
    best = minimise(rosenbrock, start, 4)
    assert not best.converged
    assert best.value < rosenbrock(start)


def test_it_backs_away_from_nan():
    best = minimise(lambda point: (20 * point - jnp.log(point)).sum(), jnp.array([0.5]), 100)
    np.testing.assert_allclose(best.point, 0.05, rtol=1e-4)
