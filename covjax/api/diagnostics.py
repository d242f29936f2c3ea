"""Tell the user what makes a forecast less trustworthy than it looks."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from covjax.api.labels import listing
from covjax.api.tables import Table
from covjax.core.decays import Sigmoid
from covjax.core.predictor import Predictor
from covjax.core.trees import is_traced, nodes
from covjax.predictors.factors.model import FactorModel
from covjax.predictors.moving.correlations import MovingCorrelation
from covjax.predictors.whitening.regression import Regression
from covjax.predictors.wishart.process import WishartProcess

_EXACT = 1e-10  # the unexplained share of a column's variance below which it is redundant
_GONE_ROWS = 21
_MOST_COMPARED = 600  # columns; looking for redundant ones takes an n × n matrix


class DataWarning(UserWarning):
    """The data cannot support part of the forecast, which is still positive definite."""


class InSampleWarning(DataWarning):
    """Some of the results are for rows that the model was fitted on."""


class RevisionWarning(DataWarning):
    """A row that a live model has taken in has since changed."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before its optimum."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("covjax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_about_data(y: Table) -> None:
    """Warn about empty, constant and redundant columns, and about too few rows."""
    for message in _data_problems(y):
        warn(message)


def warn_about_memory(predictor: Predictor, y: Table) -> None:
    """Warn if a predictor remembers fewer rows than there are assets."""
    assets = y.values.shape[1]
    of_factors = {id(part) for model in nodes(predictor, FactorModel) for part in nodes(model, MovingCorrelation)}
    for part in nodes(predictor, MovingCorrelation):
        if (
            id(part) not in of_factors
            and not is_traced(part)
            and (span := float(part.decay.span)) < assets <= len(y.values)
        ):
            warn(
                f"A correlation estimate remembers about {span:.0f} rows, fewer than the {assets} assets "
                f"({listing(y.labels.columns)}), so it is shrunk towards zero. Use a longer window or half-life."
            )
            return


def warn_about_overfitting(predictor: Predictor, y: Table) -> None:
    """Warn if a fitted regression has few rows for its coefficients, and no penalty to speak of."""
    for part in nodes(predictor, Regression):
        if not is_traced(part) and part.is_unrestrained:
            assets, terms, _ = part.coefficients.theta.shape
            if len(y.values) < 2 * assets * terms:
                warn(
                    f"{part!r} fits up to {assets * terms} coefficients for an asset on {len(y.values)} rows, so it "
                    "will forecast badly. Raise ridge, or let tune set it."
                )


def warn_about_cutoffs(predictor: Predictor) -> None:
    """Warn if a sigmoid decay has been tuned past the rows that it keeps."""
    for decay in nodes(predictor, Sigmoid):
        if (span := float(decay.natural_span)) > decay.length:
            warn(
                f"{decay!r} still has weight at {span:.0f} rows, but keeps only {decay.length}. "
                "Pass a larger length to sigmoid_decay and tune again.",
                ConvergenceWarning,
            )


def warn_about_next(y: Table, ready: Bool[np.ndarray, " n"], seen_before: Any = False) -> None:
    """Warn about assets whose next forecast rests on little or old data."""
    seen = ~np.isnan(np.asarray(y.values))
    gone = (seen.any(0) | seen_before) & ~seen[-_GONE_ROWS:].any(0)
    if (young := ~ready & ~gone).any():
        warn(
            f"Too little history to forecast {listing(y.names(young))} well. Their forecasts are provisional, "
            "and have ready=False. Give more rows, or leave them out."
        )
    if gone.any():
        warn(
            f"No value in the last {_GONE_ROWS} rows for {listing(y.names(gone))}, so their forecasts come from "
            "older rows. Leave them out if they no longer trade."
        )


def warn_if_unconverged(converged: Bool[np.ndarray, "..."]) -> None:
    """Warn about rows on which a forecast's inner solver stopped short."""
    if failed := int((~converged).sum()):
        warn(
            f"A solver did not converge for {failed} of {converged.size} forecasts, which are valid but not optimal. "
            "For combine, raise max_steps. For a fitted model, call fit on it again, or give it more rows.",
            ConvergenceWarning,
        )


def require_no_divergence(predictor: Predictor) -> None:
    """Raise if a stochastic fit blew up."""
    for part in nodes(predictor, WishartProcess):
        if not is_traced(part) and np.any(part.fitted.diverged):
            raise FloatingPointError(
                f"The fit of {part!r} diverged within {np.max(part.fitted.steps)} steps. Lower learning_rate"
                f"{'' if part.form.noise else ', or use noise=True'}."
            )


def warn_if_in_sample(predictor: Predictor, y: Table) -> None:
    """Warn about rows that a posterior over time has seen, along with their future."""
    for part in nodes(predictor, WishartProcess):
        if not is_traced(part) and part.form.inputs == "time":
            rows = min(int(part.fitted.units.rows), len(y.values))
            warn(
                f"{part!r} counts time from y's first row, and was fitted up to {y.row_name(rows - 1)}, so its results "
                "up to there are in sample. Use only the later rows, or compare or walk_forward.",
                InSampleWarning,
            )
            return


def warn_if_before_the_end(predictor: Predictor, y: Table) -> None:
    """Warn if the row after y's last is, by its position, one of a posterior's training rows."""
    for part in nodes(predictor, WishartProcess):
        if not is_traced(part) and part.form.inputs == "time" and (rows := int(part.fitted.units.rows)) > len(y.values):
            warn(
                f"{part!r} counts time from y's first row, and was fitted on {rows} rows, but y has {len(y.values)}. "
                "Give all rows from the first training row on.",
                InSampleWarning,
            )


def require_finite(finite: Bool[np.ndarray, " T"], y: Table | None) -> None:
    """Raise if a forecast came out as NaN or infinite."""
    if not finite.all():
        place = "the next row" if y is None else y.row_name(int(finite.argmin()))
        raise ValueError(
            f"The predictor's forecast for {place} is not finite and positive definite. If the predictor is your "
            "own, make it skip NaN in update, and return ready=False until it has seen enough rows."
        )


def _data_problems(y: Table) -> Iterator[str]:
    values = np.asarray(y.values, np.float64)
    assets = values.shape[1]
    last_few = slice(-2 * assets - 10, None)
    if _plainly_sound(values[last_few]):
        return
    seen = ~np.isnan(values)
    counts, rows = seen.sum(0), int(seen.any(1).sum())
    constant = (counts > 1) & (np.fmax.reduce(values) == np.fmin.reduce(values))
    if (counts == 0).any():
        yield f"These columns are empty, so they get a placeholder and no score: {listing(y.names(counts == 0))}."
    if constant.any():
        yield (
            f"These columns are constant, so their variance and correlations mean little: "
            f"{listing(y.names(constant))}. Consider dropping them."
        )
    if rows < assets:
        yield (
            f"There are more assets ({assets}: {listing(y.labels.columns)}) than rows ({rows}), "
            "so correlations are shrunk towards zero. Give more rows or fewer assets."
        )
    if assets > _MOST_COMPARED:
        return
    varying = np.flatnonzero((counts > 2) & ~constant)
    if _plainly_independent(values[np.ix_(np.flatnonzero(seen.all(1))[last_few], varying)]):
        return
    for kind, positions in _redundant(values[:, varying], seen[:, varying]):
        yield (
            f"These columns are {kind}: {listing(y.names(varying[positions]))}. Each keeps a sliver of variance of "
            "its own, which inflates likelihoods and can mislead an optimiser. Drop the redundant ones."
        )


def _plainly_sound(last: Float[np.ndarray, "rows n"]) -> bool:
    """Whether the last few rows alone rule out every problem, as they do for most data."""
    rows, assets = last.shape
    varying = bool((last.max(0) > last.min(0)).all())  # false at any gap
    return varying and assets <= min(rows, _MOST_COMPARED) and _plainly_independent(last)


def _plainly_independent(sample: Float[np.ndarray, "rows n"]) -> bool:
    """A quick test on a few complete rows. It stays clear of NumPy's BLAS threads, whose spinning slows JAX."""
    products = np.einsum("ti,tj->ij", sample, sample)
    try:
        return bool((np.diag(np.linalg.cholesky(products)) ** 2 > 1e-6 * np.diag(products)).all())
    except np.linalg.LinAlgError:
        return False


def _redundant(values: Float[np.ndarray, "T n"], seen: Bool[np.ndarray, "T n"]) -> Iterator[tuple[str, Any]]:
    filled = values if seen.all() else np.where(seen, values, 0)
    products = filled.T @ filled
    squares = np.diag(products)[:, None] if seen.all() else (filled**2).T @ seen
    shared = len(seen) if seen.all() else seen.T.astype(float) @ seen
    twins = np.triu((products**2 > (1 - _EXACT) * squares * squares.T) & (shared > 2), 1)
    copies = twins.any(0)
    if copies.any():
        yield "duplicates or multiples of one another", copies | twins.any(1)

    if not seen.all():
        complete = filled[seen.all(1)]
        products, shared = complete.T @ complete, len(complete)
    kept = np.flatnonzero(~copies & (np.diag(products) > 0))
    if len(kept) > 2 and shared > len(kept) + 1:
        scale = np.sqrt(np.diag(products)[kept])
        spread, directions = np.linalg.eigh(products[np.ix_(kept, kept)] / np.outer(scale, scale))
        if (involved := (np.abs(directions[:, spread < _EXACT]) > 1e-4).any(1)).any():
            yield "collinear (one is a weighted sum of the others)", kept[involved]
