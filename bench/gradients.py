"""The gradient of `loss` in every hyper-parameter against `loss` alone, both jitted, in float64, on 3,272 rows."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

import covjax as cj
from bench.data import SHAPES, Library
from bench.timing import header, row, seconds, warm


def run(library: Library) -> None:
    header("data", "predictor", "cold gradient, s", "warm loss, ms", "warm gradient, ms", "forward passes")
    forward, gradient = eqx.filter_jit(cj.loss), eqx.filter_jit(eqx.filter_grad(cj.loss))
    for name in SHAPES:
        label, frame = library.for_timing(name)
        with jax.enable_x64(True):
            y = jnp.asarray(frame.to_numpy()[-3272:])
            for title, predictor in {"iewma": cj.iewma(63, 125), "cm_iewma": cj.cm_iewma()}.items():
                cold = seconds(partial(gradient, predictor, y))
                one, both = warm(partial(forward, predictor, y), partial(gradient, predictor, y), repeats=7)
                row(label, title, f"{cold:.1f}", f"{1e3 * one:.1f}", f"{1e3 * both:.1f}", f"{both / one:.1f}")
