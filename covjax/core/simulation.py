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
    predictor: Predictor, start: Any, future: FeatureRows, key: PRNGKeyArray, rows: int, paths: int, dtype: Any
) -> Float[Array, "paths rows n"]:
    """Paths from a state, under the `future` features. An asset that is not ready gets NaN."""
    predictor, future = cast((predictor, future), dtype)

    def step(state: Any, turn: tuple[PRNGKeyArray, FeatureRow]) -> tuple[Any, Row]:
        law = cast(predictor.predict(state, turn[1]), dtype)
        outcome = jnp.where(law.ready, law.sample(turn[0]), jnp.nan)
        return cast(predictor.update(state, outcome, turn[1]), dtype), outcome

    def path(number: Array) -> Rows:
        return jax.lax.scan(step, start, (jax.random.split(jax.random.fold_in(key, number), rows), future))[1]

    return spread_map(path, jnp.arange(paths))
