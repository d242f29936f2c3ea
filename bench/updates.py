"""Three ways to an EWMA's likelihoods, warm, in microseconds a row, on 3,200 simulated rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import covjax as cj
from bench.data import Library, simulated
from bench.timing import header, row, warm

_HALFLIFE, _ROWS = 125.0, 3200


def run(library: Library) -> None:
    header("assets", "a Cholesky factor a row, batched", "a rank-one update a row", "one update a block (ours)")
    for assets in (5, 25, 49, 100):
        with jax.enable_x64(True):
            y, score = jnp.asarray(simulated(_ROWS, assets).to_numpy()), jax.jit(cj.score)
            # Any loading takes a predictor off the block update.
            batched, blocks = (partial(score, cj.ewma(_HALFLIFE, loading=share), y) for share in (1e-14, 0))
            np.testing.assert_allclose(_rank_one(y)[-100:], blocks()[-100:], rtol=1e-4)
            row(assets, *(f"{1e6 * time / _ROWS:.1f}" for time in warm(batched, partial(_rank_one, y), blocks)))


@jax.jit
def _rank_one(y: Float[Array, "T n"]) -> Float[Array, " T"]:
    """Carry the inverse factor W. The factor of I + z zᵀ is known in closed form, so a row costs O(n²)."""
    beta, n = 0.5 ** (1 / _HALFLIFE), y.shape[1]

    def step(carry: tuple[Array, Array], outcome: Array) -> tuple[tuple[Array, Array], Array]:
        inverse, weight = carry
        z = inverse @ outcome
        score = jnp.log(jnp.diag(inverse)).sum() - (weight * z @ z + n * jnp.log(2 * jnp.pi / weight)) / 2
        after = beta + jnp.cumsum(z**2)
        before = after - z**2
        earlier = jnp.tri(n, k=-1) @ (z[:, None] * inverse) if n < 50 else _exclusive_sum(z[:, None] * inverse)
        inverse = jnp.sqrt(before / after / beta)[:, None] * (inverse - (z / before)[:, None] * earlier)
        return (inverse, beta * weight + 1), score

    return jax.lax.scan(step, (jnp.diag(1 / y.std(0)), jnp.ones(())), y)[1]


def _exclusive_sum(rows: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.cumsum(rows, axis=0) - rows
