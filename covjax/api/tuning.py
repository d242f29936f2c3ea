"""The verb `tune`."""

from typing import Any

import numpy as np

from covjax.api import diagnostics
from covjax.api.inputs import Inputs, prepare
from covjax.api.verbs import Model, Where, fit_inputs
from covjax.core.parameters import row_count
from covjax.core.trees import is_traced
from covjax.tuning.descent import descend, has_free, join_free, split_free

MAX_STEPS = 200


def tune(
    p: Model,
    y: Any,
    x: Any = None,
    *,
    max_steps: int = MAX_STEPS,
    device: Where = None,
    allow_levels: bool = False,
) -> Model:
    """A copy of the predictor with hyper-parameters that minimise its out-of-sample loss on these rows, then fitted.

    Tunes every half-life, sigmoid slope and midpoint and tail weight, and every float of a predictor
    of your own, by L-BFGS from their present values, in at most `max_steps` gradient evaluations.
    """
    return tune_inputs(p, prepare(y, x, device, allow_levels, p), row_count(max_steps, "max_steps"))


def tune_inputs(predictor: Any, inputs: Inputs, max_steps: int = MAX_STEPS) -> Any:
    """`tune` on prepared inputs."""
    inputs.admit(predictor, "tune")
    if not has_free(predictor):
        return fit_inputs(predictor, inputs)
    result = inputs.run(descend, predictor, max_steps)
    tuned = join_free(result.free, split_free(predictor)[1])
    if not is_traced(result):
        if not np.isfinite(result.loss):
            raise ValueError(
                f"Cannot tune on these {len(inputs.y.values)} rows: the loss or its gradient is not finite at the "
                "start. Usually the predictor is still warming up at the last row, so give more rows."
            )
        if not result.converged:
            message = f"tune stopped after {max_steps} steps, short of the optimum. Raise max_steps, or tune again."
            diagnostics.warn(message, diagnostics.ConvergenceWarning)
        diagnostics.warn_about_cutoffs(tuned)
    return fit_inputs(tuned, inputs)
