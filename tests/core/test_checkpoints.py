import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax as cj
from covjax.core.checkpoints import checkpointed_scan
from covjax.core.predictor import score_path
from tests.samples import returns

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_checkpointed_scan_has_the_derivatives_of_a_plain_scan(derivative):
    rows = jnp.asarray(np.random.default_rng(0).normal(size=(6, 30)))

    def total(scan, rates):
        def step(state, row):
            count, level, products = state
            level = jnp.tanh(rates[0] * level + row)
            products = rates[1] * products + jnp.outer(level, row)
            return (count + 1, level, products), jnp.sin(products).sum() / count

        return scan(step, (jnp.array(1), jnp.zeros(30), jnp.eye(30)), rows)[1].sum()

    ours, plain = (derivative(total, 1)(scan, jnp.array([0.7, 0.9])) for scan in (checkpointed_scan, jax.lax.scan))
    np.testing.assert_allclose(ours, plain, rtol=1e-10)


def test_skipping_the_blocks_after_the_last_row_changes_no_loss_and_no_gradient():
    y = np.vstack([returns(70), np.full((58, 4), np.nan)])
    y[32:64] = np.nan  # a block with no rows that must not be skipped
    model = cj.student_t(cj.variance_mixture())
    with jax.default_device("cpu"):
        slopes = eqx.filter_jit(eqx.filter_value_and_grad(lambda model, again: score_path(model, y, None, again).loss))
        skipping, plain = (jax.tree.leaves(slopes(model, again)) for again in (False, True))
    np.testing.assert_allclose(np.hstack(skipping), np.hstack(plain), rtol=1e-9, atol=1e-13)
