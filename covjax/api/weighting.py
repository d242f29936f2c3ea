"""Sample weights, which a predictor carries for the length of one fit."""

import dataclasses
from typing import Any

import numpy as np

from covjax.api.alignment import matched_by_date
from covjax.api.streaming import pad_rows
from covjax.api.tables import Table
from covjax.core.parameters import Fixed
from covjax.core.predictor import Predictor
from covjax.core.trees import is_traced, map_nodes, nodes
from covjax.predictors.conditional.sample import Sampling


def with_weights(predictor: Predictor, weights: Any, y: Table) -> Any:
    """The predictor, with these weights on every part that fits coefficients."""
    own = (part for part in nodes(predictor, Predictor) if len(list(nodes(part, Predictor))) == 1)
    deaf = [part for part in own if part.has_coefficients and not any(nodes(part, Sampling))]
    if deaf or not any(nodes(predictor, Sampling)):
        raise ValueError(
            f"{(deaf or [predictor])[0]!r} cannot take sample weights. They are for the feature models, "
            "such as regression() and diagonal()."
        )
    values = matched_by_date(weights, y, "weights")
    if not is_traced(values):
        if (bad := ~(np.isfinite(values) & (np.asarray(values) >= 0))).any():
            raise ValueError(f"weights must be finite and at least 0, but not at {y.row_name(int(bad.argmax()))}.")
        if not np.any(values):
            raise ValueError("All weights are 0. Give some rows a positive weight.")
    return _set(predictor, Fixed(values))


def padded_weights(predictor: Predictor, rows: int) -> Any:
    """With its weights, if it has any, made up to so many rows by zeros."""
    given = next((part.weights for part in nodes(predictor, Sampling) if part.weights is not None), None)
    return predictor if given is None else _set(predictor, Fixed(pad_rows(np.asarray(given.value), rows, 0)))


def without_weights(predictor: Predictor) -> Any:
    return _set(predictor, None)


def _set(predictor: Predictor, weights: Fixed | None) -> Any:
    return map_nodes(lambda sampling: dataclasses.replace(sampling, weights=weights), predictor, Sampling)
