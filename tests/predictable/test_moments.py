import jax
import jax.numpy as jnp
import numpy as np
import pytest

from covjax.predictable import moments

ROWS, LAGS = 53, 3
WEIGHTS = {
    "equal": np.full(ROWS - LAGS, 0.02),
    "with a gap": np.where(np.arange(ROWS - LAGS) // 4 == 5, 0, 0.02),
    "decaying": 0.9 ** np.arange(ROWS - LAGS)[::-1],
}


@pytest.fixture(params=[2, 10], ids=["chunks shorter than the lags", "a ragged last chunk"])
def y(request, monkeypatch, x64):
    monkeypatch.setattr(moments, "_CHUNK_NUMBERS", 0)
    monkeypatch.setattr(moments, "_LEAST_CHUNK", request.param)
    return np.random.default_rng(0).normal(size=(ROWS, 2))


def outer_products(y):
    windows = np.stack([y[t - LAGS : t + 1][::-1] for t in range(LAGS, ROWS)])
    return np.einsum("tia,tjb->tijab", windows, windows)


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_chunks_add_up_to_the_sum_over_all_windows(y, weights):
    blocks = jax.jit(lambda y, weights: moments.lagged_blocks(y, LAGS, weights, even=True))(y, weights)
    np.testing.assert_allclose(blocks, np.tensordot(weights, outer_products(y), 1), atol=1e-13)


def test_each_weight_gets_the_slope_of_its_own_window(y):
    def total(weights):
        return moments.lagged_blocks(jnp.asarray(y), LAGS, weights, even=False).sum()

    slopes = jax.jit(jax.grad(total))(WEIGHTS["decaying"])
    np.testing.assert_allclose(slopes, outer_products(y).sum((1, 2, 3, 4)), atol=1e-12)
