"""Make room in a predictor's state for assets that were not there when it started."""

from typing import Any

import jax
import numpy as np

from covjax.api.history import History
from covjax.api.running import Runner
from covjax.api.streaming import advance
from covjax.core.predictor import Predictor
from covjax.core.trees import map_nodes
from covjax.predictors.adaptive.response import FeatureResponse
from covjax.tuning.auto import Auto


def with_fixed_form(predictor: Predictor) -> Predictor:
    """With the same state, but no part that would choose its form by the number of assets."""
    return map_nodes(lambda part: part.inner, predictor, Auto)


def widen(
    runner: Runner, predictor: Predictor, state: Any, history: History, n: int, features: int | None
) -> tuple[Predictor, Any] | None:
    """The predictor and state for n assets, of which the history's come first. None if its coefficients forbid that.

    The new assets' part is what they would have after the latest rows, unobserved. Call this in float64.
    """
    before, predictor = history.values.shape[1], map_nodes(lambda part: part.widened(n), predictor, FeatureResponse)
    rows = history.widened(n).values
    try:
        blank = advance(
            runner, with_fixed_form(predictor), rows, None if features is None else np.zeros((len(rows), features))
        )
    except (ValueError, TypeError):  # as `init` says of a width that it was not fitted on, or as shapes fail to match
        return None
    pairs = list(zip(jax.tree.leaves(state), jax.tree.leaves(blank), strict=True))
    if any(a != b and (a, b) != (before, n) for old, new in pairs for a, b in zip(old.shape, new.shape, strict=True)):
        return None

    def merged(old: Any, new: Any) -> np.ndarray:
        whole = np.array(new)
        whole[tuple(map(slice, old.shape))] = old
        return whole

    return predictor, jax.tree.map(merged, state, blank)
