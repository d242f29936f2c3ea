"""What `auto` asks of a GPU, counted in its program for CUDA; and how far its sweeps are from the CPU's loop."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import covjax as cj
from bench.data import Library, simulated
from bench.timing import header, row
from covjax.core.contexts import sweeping
from covjax.core.rows import run_rows

ROWS = 4096
PANELS = ("5 factors", "18 ETFs", "25 stocks", "23 currencies")


def operations(function: Callable[..., Any], *arguments: Any, platform: str = "cuda") -> int:
    """The operations in a lowered program, with a loop's body counted once a trip.

    A loop that has no fixed length counts once: that is a round of sweeps, of which ordinary data needs one.
    """
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {each.name.value: each for each in module.body.operations if each.OPERATION_NAME == "func.func"}

    def inside(region: Any) -> int:
        return sum(count(operation.operation) for block in region.blocks for operation in block.operations)

    def count(operation: Any) -> int:
        if operation.name == "func.call":
            return inside(functions[operation.attributes["callee"].value].body)
        if operation.name == "stablehlo.while":
            return _trips(operation.regions[0]) * inside(operation.regions[1])
        if operation.name == "stablehlo.case":
            return max(map(inside, operation.regions))
        return operation.name not in ("stablehlo.constant", "stablehlo.return", "func.return")

    return inside(functions["main"].body)


def _trips(condition: Any) -> int:
    """The constant with which a scan compares its counter."""
    constants = (each for each in condition.blocks[0].operations if each.operation.name == "stablehlo.constant")
    values = " ".join(str(each.attributes["value"]) for each in constants)
    return max(map(int, re.findall(r"dense<(\d+)>", values)), default=1)


def _everything(model: cj.Predictor, y: jax.Array) -> tuple[tuple[jax.Array, Any], cj.Predictor]:
    def loss(model: cj.Predictor) -> tuple[jax.Array, Any]:
        state, forecasts = run_rows(model, type(model).sweep, (y, None))
        return forecasts.scores(y).loss, (state, forecasts.covariance, forecasts.converged)

    return jax.value_and_grad(loss, has_aux=True)(model)


def differences(model: cj.Predictor, y: jax.Array) -> dict[str, float]:
    """How far sweeps are from the loop: in loss, and relatively in the rest. The rows must fill blocks of 32."""
    with jax.default_device(jax.devices("cpu")[0]):
        (loss, (state, covariance, _)), gradient = jax.jit(_everything)(model, y)
        with sweeping(True):
            (our_loss, (our_state, our_covariance, converged)), our_gradient = jax.jit(_everything)(model, y)
    volatility = np.sqrt(np.einsum("tii->ti", covariance))
    return {
        "loss": abs(float(our_loss - loss)),
        "covariance": float(np.max(abs(our_covariance - covariance) / volatility[:, None] / volatility[..., None])),
        "last state": max(jax.tree.leaves(jax.tree.map(_relative, our_state, state))),
        "gradient": _relative(ravel_pytree(our_gradient)[0], ravel_pytree(gradient)[0]),
        "unconverged rows": int((~converged).sum()),
    }


def _relative(ours: jax.Array, theirs: jax.Array) -> float:
    ours, theirs = (np.ravel(each).astype(float) for each in (ours, theirs))
    return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) + 1e-30))


def run(library: Library) -> None:
    y = jnp.asarray(simulated(ROWS, 25).to_numpy())
    header(f"operations a row, {ROWS} × 25", "CPU", "CUDA")
    for name, function in (("loss", cj.loss), ("gradient", jax.grad(cj.loss))):
        counts = (operations(function, cj.auto(), y, platform=platform) for platform in ("cpu", "cuda"))
        row(name, *(f"{count / ROWS:.1f}" for count in counts))

    header("first half of", "precision", "loss", "covariance", "last state", "gradient", "unconverged rows")
    panels = {name: frame for name in PANELS if (frame := library.real(name)) is not None}
    for name, frame in (panels or {"simulated": simulated(ROWS, 25)}).items():
        half = frame.to_numpy()[: min(len(frame) // 64 * 32, ROWS)]
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                *gaps, unconverged = differences(cj.auto(), jnp.asarray(half, dtype)).values()
            row(name, dtype, *(f"{gap:.0e}" for gap in gaps), unconverged)
