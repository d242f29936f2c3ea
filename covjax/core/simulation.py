"""Draw rows from a predictor, each of which it then takes in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from covjax.core.predictor import FeatureRow, FeatureRows, Predictor, Row, Rows
from covjax.core.sharding import spread_map
from covjax.core.trees import cast


@eqx.filter_jit
def simulate_paths(
    predictor: Predictor, y: Rows, x: FeatureRows, future: FeatureRows, key: PRNGKeyArray, rows: int, paths: int
) -> Float[Array, "paths rows n"]:
    """Paths that continue y, under the `future` features. An asset that is not ready gets NaN."""
    predictor = cast(predictor, y.dtype)
    start = predictor.advance(cast(predictor.init(y.shape[1]), y.dtype), y, x)

    def step(state: Any, turn: tuple[PRNGKeyArray, FeatureRow]) -> tuple[Any, Row]:
        law = cast(predictor.predict(state, turn[1]), y.dtype)
        outcome = jnp.where(law.ready, law.sample(turn[0]), jnp.nan)
        return cast(predictor.update(state, outcome, turn[1]), y.dtype), outcome

    def path(number: Array) -> Rows:
        return jax.lax.scan(
            step, start, (jax.random.split(jax.random.fold_in(key, number), rows), cast(future, y.dtype))
        )[1]

    return spread_map(path, jnp.arange(paths))
