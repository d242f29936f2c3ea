"""Derivatives that are written by hand, against those of the plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_t

from covjax.core import linalg
from covjax.core.linalg.components import orthonormal
from covjax.core.scores import Scores

pytestmark = pytest.mark.usefixtures("x64")


def by_qr(columns):
    basis, triangle = jnp.linalg.qr(columns)
    return basis * jnp.sign(jnp.diag(triangle))


@pytest.mark.parametrize("derivative", [lambda f: f, jax.jacrev, jax.jacfwd], ids=["value", "reverse", "forward"])
@pytest.mark.parametrize(("ours", "plain"), [(orthonormal, by_qr), (linalg.gram, lambda a: a @ a.T)])
def test_it_has_the_derivatives_of_the_plain_formula(ours, plain, derivative):
    matrix = np.random.default_rng(0).normal(size=(7, 3))
    np.testing.assert_allclose(*(jax.jit(derivative(f))(matrix) for f in (ours, plain)), atol=1e-11)


@pytest.mark.parametrize("dof", [2.001, 3.0, 8.0, 300.0])
@pytest.mark.parametrize("assets", [1, 25, 400])
def test_the_height_of_a_student_t_is_scipys(dof, assets):
    scores = Scores(*jnp.array([0.0, 0.0, assets, dof]), jnp.array(True))
    expected = multivariate_t(shape=np.eye(assets) * (dof - 2) / dof, df=dof).logpdf(np.zeros(assets))
    assert float(scores.log_likelihood) == pytest.approx(expected, rel=1e-12)
