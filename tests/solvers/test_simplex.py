import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from covjax.solvers.simplex import solve_simplex

pytestmark = pytest.mark.usefixtures("x64")
solve = jax.jit(solve_simplex)


def problem(seed, spread=0.5):
    rng = np.random.default_rng(seed)
    white = rng.normal(size=30) * np.exp(spread * rng.normal(size=(5, 30)))
    return np.exp(spread * rng.normal(size=(5, 30))), white @ white.T


@pytest.mark.parametrize("spread", [1e-4, 0.5, 3.0])
def test_the_objective_is_as_good_as_cvxpys(spread):
    for seed in range(8):
        linear, quadratic = problem(seed, spread)
        w = cp.Variable(5, nonneg=True)
        objective = cp.quad_form(w, cp.psd_wrap(quadratic)) / 2 - cp.sum(cp.log(linear.T @ w))
        cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1]).solve(cp.CLARABEL)
        w.value = w.value / w.value.sum()
        theirs, solution = objective.value, solve(linear, quadratic)
        w.value = np.asarray(solution.weights)
        assert solution.converged
        assert w.value.sum() == pytest.approx(1, abs=1e-12)
        assert objective.value <= theirs + 1e-9 * abs(theirs)


def test_identical_experts_share_the_weight():
    np.testing.assert_allclose(solve(np.ones((5, 30)), np.full((5, 5), 30.0)).weights, 0.2)


def test_the_implicit_derivative_matches_finite_differences():
    check_grads(jax.jit(lambda a, p: solve(a, (p + p.T) / 2).weights), problem(1), order=1, eps=1e-5)


def test_too_few_steps_are_reported():
    assert not solve_simplex(*problem(0, 3.0), max_steps=1).converged
