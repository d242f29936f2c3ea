"""A recursion over a long block of rows, solved as a fixed point, with no loop over rows.

A sweep takes a guess of every row's state, and steps from all of them at once. It splits each step into the part of
the state that is kept and the part that is added, and follows that linear recursion by an associative scan. Whatever
share is said to be kept, the fixed point is the loop's path, and row t is exact after t sweeps. With the true
retention of each average it takes a few dozen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from covjax.core.contexts import sweeping
from covjax.core.linalg.recurrence import states_before
from covjax.core.trees import take

Joined = Float[Array, "T entries"]  # every leaf of each row's state, side by side
Given = tuple[PyTree, PyTree]  # a recursion's inputs, and its first state
Converged = Bool[Array, " T"]

SHORTEST = 512  # rows: on fewer, sweeps save little
MOST_ROUNDS = 8
_TOLERANCE = {"float32": 1e-3, "float64": 1e-5}  # of the relative change that the last sweep made


class Steps(NamedTuple):
    """One step from each row's state. Every leaf has a leading axis of rows."""

    before: PyTree  # the guess, or a state that means the same
    after: PyTree
    kept: PyTree  # the share of each entry that the step keeps, in a tree like the state; its leaves are broadcast
    results: PyTree


class Recursion(NamedTuple):
    """What a predictor tells the driver. Its functions close over no arrays, so that they can be differentiated."""

    steps: Callable[[Any, PyTree], Steps]  # of the inputs, and a guess of the state before each row
    watched: Callable[[PyTree], PyTree]  # positive numbers of one row's state, by which convergence is judged
    sweeps: int  # in a round. One round should do for ordinary data, since the host waits to learn if it did


def is_sweeping(rows: int) -> bool:
    """Whether a block of so many rows is to be solved by sweeps."""
    return sweeping.value and rows >= SHORTEST


@eqx.filter_jit  # so that a derivative, which goes over it more than once, is traced once
def by_sweeps(recursion: Recursion, inputs: PyTree, first: PyTree, rows: int) -> tuple[PyTree, PyTree, Converged]:
    """The state after the last row, each row's results, and whether each row has converged."""
    path, converged, _ = _fixed_point((inputs, first), recursion=recursion, rows=rows)
    steps = recursion.steps(inputs, _split(path, first))
    return take(steps.after, -1), steps.results, converged


@eqx.filter_custom_jvp
def _fixed_point(given: Given, *, recursion: Recursion, rows: int) -> tuple[Joined, Converged, Int[Array, ""]]:
    return _solve(recursion, given, rows)


@_fixed_point.def_jvp
def _derivative(primals: tuple[Given], tangents: tuple[Given], *, recursion: Recursion, rows: int) -> tuple[Any, Any]:
    # The tangent is the fixed point of the last sweep, linearised. So a gradient holds one sweep, and not all.
    (given,) = primals
    path, converged, rounds = _fixed_point(given, recursion=recursion, rows=rows)
    direct = eqx.filter_jvp(lambda given: _sweep(recursion, given, path), primals, tangents)[1]
    feedback = jax.linearize(partial(_sweep, recursion, given), path)[1]

    def solve(operator: Callable[[Joined], Joined], right: Joined) -> Joined:
        def run_round(_: Array, x: Joined) -> Joined:  # of a known length, so that the host does not wait inside it
            return jax.lax.fori_loop(0, recursion.sweeps, lambda _, x: right + (x - operator(x)), x)

        return jax.lax.fori_loop(0, rounds, run_round, right)

    change = jax.lax.custom_linear_solve(lambda x: x - feedback(x), direct, solve, solve)
    return (path, converged, rounds), (change, None, None)


@eqx.filter_jit
def _solve(recursion: Recursion, given: Given, rows: int) -> tuple[Joined, Converged, Int[Array, ""]]:
    """The state before each row, whether that has converged, and the rounds that it took."""

    def watched(path: Joined) -> Joined:
        return _join(jax.vmap(recursion.watched)(_split(path, given[1])))

    def sweep(carry: tuple[Joined, Joined], _: None) -> tuple[tuple[Joined, Joined], None]:
        return (_sweep(recursion, given, carry[0]), watched(carry[0])), None

    def run_round(carry: tuple[Joined, Converged, Array, Array]) -> tuple[Joined, Converged, Array, Array]:
        path, _, rounds, _ = carry
        (path, old), _ = jax.lax.scan(sweep, (path, watched(path)), length=recursion.sweeps)
        new = watched(path)
        # A NaN that stays is the loop's too. One that a poor guess made gives way, by a row or more each sweep.
        moved = (jnp.abs(new - old) > _TOLERANCE[new.dtype.name] * new) | (jnp.isnan(new) != jnp.isnan(old))
        converged = jnp.cumsum(moved.any(1)) == 0
        return path, converged, rounds + 1, ~converged[-1] & (rounds + 1 < MOST_ROUNDS)

    start = _join(take(given[1], None))
    unchanging = jnp.broadcast_to(start, (rows, start.size))
    carry = unchanging, jnp.zeros(rows, bool), jnp.array(0), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[3], run_round, carry)[:3]


@eqx.filter_jit  # so that it is traced once
def _sweep(recursion: Recursion, given: Given, path: Joined) -> Joined:
    """The path on which each row keeps its share of the state, and adds what it added on the path before."""
    inputs, first = given
    steps = recursion.steps(inputs, _split(path, first))
    shares = jax.tree.map(jax.vmap(lambda kept, leaf: jnp.broadcast_to(kept, leaf.shape)), steps.kept, steps.after)
    kept = jax.lax.stop_gradient(_join(shares).astype(path.dtype))  # the fixed point does not depend on it
    added = _join(steps.after) - kept * _join(steps.before)
    return states_before(_join(take(first, None)), added, kept)


def _join(states: PyTree) -> Joined:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)], axis=1)


def _split(path: Joined, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(path, np.cumsum([leaf.size for leaf in leaves[:-1]]), axis=1)
    return jax.tree.unflatten(
        structure, [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    )
