"""Run any composition under draws from the posteriors of the Wishart processes in it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from covjax.core.blocks import scan_blocks
from covjax.core.predictor import FeatureRows, Predictor, Rows, forecast_path
from covjax.core.trees import cast, map_nodes, take
from covjax.predictors.wishart.process import Draw, WishartProcess

Draws = list[Draw]  # one for each process, with the draws on a leading axis


@eqx.filter_jit
def summarise_draws(
    predictor: Predictor, y: Rows, x: FeatureRows, key: PRNGKeyArray, count: int, what: str, levels: Any
) -> Float[Array, "T levels ..."]:
    """Quantiles of a member of each row's forecast, or with no levels its mean, a block of rows at a time."""
    predictor = cast(predictor, y.dtype)
    draws = _draws(predictor, key, count, None, x)

    def kernel(states: Any, y: Rows, x: FeatureRows) -> tuple[Any, Any]:
        states, laws = jax.vmap(lambda own, state: _under(predictor, own).sweep(state, y, x))(draws, states)
        values = getattr(laws, what)
        return states, values.mean(0) if levels is None else jnp.quantile(values, levels, 0).swapaxes(0, 1)

    return scan_blocks(kernel, jax.vmap(lambda: predictor.init(y.shape[1]), axis_size=count)(), y, x)


@eqx.filter_jit
def sample_paths(
    predictor: Predictor, y: Rows, x: FeatureRows, key: PRNGKeyArray, count: int
) -> Float[Array, "count T n n"]:
    """Covariance paths, each one draw of all rows together."""
    predictor = cast(predictor, y.dtype)
    return _each(
        lambda model: forecast_path(model, y, x).covariance, predictor, _draws(predictor, key, count, len(y), x)
    )


@eqx.filter_jit
def predictive_densities(
    predictor: Predictor, y: Rows, x: FeatureRows, future: Rows, x_future: FeatureRows, key: PRNGKeyArray, count: int
) -> Float[Array, " H"]:
    """The log of each future row's mean density over the draws, given the rows of y alone."""
    predictor = cast(predictor, y.dtype)

    def densities(model: Predictor) -> Float[Array, " H"]:
        def step(state: Any, row: Array) -> tuple[Any, Float[Array, ""]]:
            return cast(model.drift(state), y.dtype), model.predict(state, take(x_future, row)).log_likelihood(
                future[row]
            )

        state = model.advance(cast(model.init(y.shape[1]), y.dtype), y, x)
        return jax.lax.scan(step, state, jnp.arange(len(future)))[1]

    return jax.nn.logsumexp(_each(densities, predictor, _draws(predictor, key, count, None, x)), 0) - jnp.log(count)


def _draws(predictor: Predictor, key: PRNGKeyArray, count: int, rows: int | None, x: FeatureRows) -> Draws:
    """Jointly over so many rows; or with None, right for each row on its own."""
    draws: Draws = []

    def draw(part: WishartProcess) -> None:
        (first, second), (parameters, posterior, *_) = (
            jax.random.split(jax.random.fold_in(key, len(draws))),
            part.fitted,
        )
        if rows is None:
            shocks = jax.random.normal(first, (count, 1, posterior.weights.shape[1]), posterior.weights.dtype)
        else:
            shocks = posterior.joint_shocks(first, part.inputs(jnp.arange(rows), x), count)
        draws.append(
            Draw(shocks, None if parameters.noise is None else parameters.noise.sample_variance(second, count))
        )

    map_nodes(draw, predictor, WishartProcess)
    return draws


def _each(function: Callable[[Predictor], Array], predictor: Predictor, draws: Draws) -> Array:
    return jax.lax.map(lambda own: function(_under(predictor, own)), draws)


def _under(predictor: Predictor, draws: Draws) -> Predictor:
    remaining = iter(draws)
    return map_nodes(lambda part: dataclasses.replace(part, draw=next(remaining)), predictor, WishartProcess)
