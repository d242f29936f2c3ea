"""The linear recursion hₜ₊₁ = shockₜ + memoryₜ · hₜ, by the kernel that suits the device that runs it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.core.contexts import is_for_cpu

State = Float[Array, "*shape"]
Path = Float[Array, "T *shape"]
Step = tuple[Path, ArrayLike]  # shocks, and memory
Switches = Bool[Array, "T *shape"]
Flat = Float[Array, "T k"]


def linear_path(first: State, shocks: Path, memory: Float[Array, "..."]) -> tuple[State, Path]:
    """The state after the last step, and the one before each. `memory` is broadcast against the shocks."""
    if is_for_cpu():
        return in_turn(first, shocks, memory)
    return jax.lax.platform_dependent(first, shocks, memory, cpu=in_turn, default=by_doubling)


def in_turn(first: State, shocks: Path, memory: Float[Array, "..."]) -> tuple[State, Path]:
    """The least arithmetic, in T dependent steps."""
    if memory.ndim < shocks.ndim:
        return jax.lax.scan(lambda now, shock: (shock + memory * now, now), first, shocks)
    return jax.lax.scan(lambda now, step: (step[0] + step[1] * now, now), first, (shocks, memory))


def by_doubling(first: State, shocks: Path, memory: Float[Array, "..."]) -> tuple[State, Path]:
    """An associative scan: a few times the arithmetic, in about 2 log₂ T steps, each of which fills a GPU."""
    memory = jnp.broadcast_to(memory, shocks.shape)
    dtype = jnp.result_type(first, shocks, memory)
    flat = (each.astype(dtype).reshape(len(each), -1) for each in (jnp.asarray(first)[None], shocks, memory))
    before = states_before(*flat).reshape(shocks.shape)
    return shocks[-1] + memory[-1] * before[-1], before


def switching_path(first: State, usual: Step, other: Step, switches: Callable[[Path], Switches]) -> tuple[State, Path]:
    """As `by_doubling`, where an entry takes the `other` step if `switches` says so of the states before the steps.

    It guesses where that is, follows the recursion, and guesses again until nothing changes. Each pass settles
    at least the first wrong guess, so the result is exact; a few passes are usual.
    """

    def follow(flags: Switches) -> tuple[State, Path]:
        return by_doubling(first, *(jnp.where(flags, one, plain) for plain, one in zip(usual, other, strict=True)))

    def guess(flags: tuple[Switches, Switches]) -> tuple[Switches, Switches]:
        return switches(follow(flags[0])[1]), flags[0]

    never = jnp.zeros(usual[0].shape, bool)
    return follow(jax.lax.while_loop(lambda flags: (flags[0] != flags[1]).any(), guess, (never, ~never))[0])


def states_before(first: Float[Array, "1 k"], shocks: Flat, memory: Flat) -> Flat:
    """Join the steps in pairs, solve that shorter recursion, and fill in the states between.

    It takes fewer operations than `jax.lax.associative_scan`.
    """
    steps, width = shocks.shape
    if steps == 1:
        return first
    if steps % 2:
        return states_before(first, *(jnp.pad(each, ((0, 1), (0, 0))) for each in (shocks, memory)))[:steps]
    early, late, kept_early, kept_late = (
        jax.lax.slice(each, (start, 0), (steps, width), (2, 1)) for each in (shocks, memory) for start in (0, 1)
    )
    even = states_before(first, late + kept_late * early, kept_late * kept_early)
    odd = early + kept_early * even
    # Interleaved by `concatenate` and `reshape`, the gradient takes XLA many minutes to compile.
    zero = np.zeros((), even.dtype)
    return jax.lax.pad(even, zero, ((0, 1, 1), (0, 0, 0))) + jax.lax.pad(odd, zero, ((1, 0, 1), (0, 0, 0)))
