"""Hyper-parameters by gradient descent on the validation loss."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from covjax.core.parameters import Fixed
from covjax.core.predictor import FeatureRows, Predictor, Rows
from covjax.core.trees import cast, is_real
from covjax.solvers.lbfgs import minimise
from covjax.tuning.criterion import validation_loss


class Tuned(NamedTuple):
    free: Any  # the predictor, with None for every leaf that was not tuned
    loss: Float[Array, ""]
    converged: Bool[Array, ""]


def split_free(predictor: Predictor) -> tuple[Any, Any]:
    """The leaves to tune, which are all real ones but the `Fixed`, and the rest."""
    return eqx.partition(predictor, is_real, is_leaf=lambda node: isinstance(node, Fixed))


@eqx.filter_jit
def descend(predictor: Predictor, y: Rows, x: FeatureRows, max_steps: int) -> Tuned:
    """Minimise the validation loss over the free leaves, in at most `max_steps` evaluations."""
    free, rest = split_free(cast(predictor, y.dtype))
    start, unravel = ravel_pytree(free)
    best = minimise(lambda point: validation_loss(join_free(unravel(point), rest), y, x), start, max_steps)
    return Tuned(unravel(best.point), best.value, best.converged)


def join_free(free: Any, rest: Any) -> Predictor:
    """The inverse of `split_free`."""
    return eqx.combine(free, rest, is_leaf=lambda node: isinstance(node, Fixed))


def has_free(predictor: Predictor) -> bool:
    """Whether there is anything to tune."""
    return bool(jax.tree.leaves(split_free(predictor)[0]))
