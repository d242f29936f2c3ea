"""Values that no forecast should be built on."""

from typing import Any

import numpy as np
from jaxtyping import Float

from covjax.api.labels import listing
from covjax.api.tables import Table
from covjax.compose.given import Given
from covjax.core.predictor import Predictor
from covjax.core.trees import nodes
from covjax.predictors.factors.exposures import GivenExposures

_LARGEST = 1e150  # the square of anything much larger overflows


def check_finite(table: Table, name: str) -> None:
    """Raise on an infinity."""
    bad = np.abs(np.asarray(table.values, np.float64)) > _LARGEST
    if bad.any():
        raise ValueError(
            f"{name} has infinite values in {listing(table.names(bad.any(0)))}, first at "
            f"{table.row_name(int(bad.any(1).argmax()))}. A price of zero is the usual cause. "
            "Replace them with NaN, which means not observed."
        )


def check_not_prices(table: Table) -> None:
    """Raise if columns look like prices, or like 1 + return."""
    values = np.asarray(table.values, np.float64)
    candidates = np.flatnonzero(~(values <= 0).any(0))
    columns = {i: column[~np.isnan(column)] for i, column in zip(candidates, values.T[candidates], strict=True)}
    levels = [i for i, column in columns.items() if _is_level(column)]
    # A lone column of small positive numbers is more likely an interest rate.
    if 2 * len(levels) > values.shape[1] or any(columns[i].max() > 0.5 for i in levels):
        raise ValueError(
            f"These columns look like prices, not returns: {listing(table.names(np.array(levels)))}. They are always "
            "positive and change little from row to row. Convert them, as with prices.pct_change(fill_method=None). "
            "If they really are the outcomes to forecast, pass allow_levels=True."
        )


def looks_like_percent(table: Table) -> bool:
    """Whether the typical move is too large for a return as a fraction."""
    sizes = np.abs(np.asarray(table.values))
    return bool((sizes > 0).any() and np.median(sizes[sizes > 0]) > 0.15)


def check_fractions(table: Table) -> None:
    """Raise unless the values could be simple returns, as fractions."""
    if looks_like_percent(table):
        raise ValueError("y looks like percentages, but returns can compound only as fractions. Divide it by 100.")
    if (impossible := table.values < -1).any():
        raise ValueError(
            f"y has a loss of over 100% for {listing(table.names(impossible.any(0)))}, first at "
            f"{table.row_name(int(impossible.any(1).argmax()))}. Give simple returns as fractions, not logs or percent."
        )


def check_feature_timing(predictors: Any) -> None:
    """Raise if one part takes x to come with its row, and another would read it before that row."""
    late = [part for part in nodes(predictors, Predictor) if part.has_late_features]
    shielded = {id(inner) for part in late for inner in nodes(part, Predictor)}
    early = [part for part in nodes(predictors, Predictor) if part.reads_features and id(part) not in shielded]
    if late and early:
        raise ValueError(
            f"{late[0]!r} takes each row of x to be from the same day as y's, so {early[0]!r} would see the day "
            "that it forecasts. Fit and score that one apart, without this x."
        )


def check_given_rows(predictor: Predictor, rows: int) -> None:
    """Raise if an array of covariances ends before the forecasts that are needed."""
    for source in nodes(predictor, GivenExposures):
        if 1 < (given := len(source.values.value)) < rows:
            raise ValueError(
                f"Exposures are needed for {rows} rows, but are given for {given}. predict needs one more than y has."
            )
    for expert in nodes(predictor, Given):
        if expert.rows < rows:
            raise ValueError(
                f"{rows} forecasts are needed, but only {expert.rows} covariances were given. "
                "Give one for each row of y and, for predict, one more for the row after."
            )


def _is_level(column: Float[np.ndarray, " T"]) -> bool:
    if len(column) < 3 or np.ptp(column) == 0:
        return False
    changes = np.diff(column)
    small_moves = np.median(np.abs(changes) / column[:-1]) < 0.15
    wanders = len(column) < 30 or np.mean(changes**2) < 0.7 * column.var()  # 2 for independent rows
    return bool(small_moves and (wanders or abs(np.median(column) - 1) < 0.02))
