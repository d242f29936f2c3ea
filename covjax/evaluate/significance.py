"""Whether one series of losses is really below another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float


class PairedTest(NamedTuple):
    difference: Any  # the mean of the first less the second
    standard_error: Any
    p_value: Any  # one-sided: small if the first is lower


def paired(first: Float[Array, "T m"], second: Float[Array, "T m"], lags: int | None = None) -> PairedTest:
    """The test of Bengio and Dugas: a normal mean, with Bartlett weights 1 − k / lags on the autocovariances.

    Several series are averaged at each date first, so that their correlation counts too. NaN pairs are skipped.
    """
    differences = jnp.nanmean(first - second, axis=1)
    seen = ~jnp.isnan(differences)
    count, mean = seen.sum(dtype=differences.dtype), jnp.nanmean(differences)
    centred = jnp.where(seen, differences - mean, 0)
    steps = jnp.arange(int(len(centred) ** 0.5) + 1 if lags is None else min(lags, len(centred)))
    weights = jnp.maximum(1 - steps / (jnp.sqrt(count) if lags is None else lags), 0) * jnp.where(steps > 0, 2, 1)
    later = jnp.arange(len(centred))
    products = jax.vmap(lambda lag: jnp.where(later >= lag, centred * jnp.roll(centred, lag), 0).sum())(steps)
    error = jnp.sqrt((weights * products).sum()) / count
    return PairedTest(mean, error, ndtr(jnp.where(mean == 0, 0, mean / error)))
