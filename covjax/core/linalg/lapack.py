"""Batched Cholesky factors and triangular solves that cannot hang a CPU.

jaxlib spreads a large LAPACK batch over XLA's thread pool and blocks a thread of that pool until it
is done. When a program has as many independent batches as the machine has cores, every thread
waits for the others for ever; two cores and two predictors are enough. So on a CPU these
primitives feed LAPACK pieces too small to be spread. They are primitives because the pieces must be
cut last, after every `vmap` and derivative. Other devices get JAX's own operations.
JAX 0.11.2 no longer hangs, so this can go once that is the oldest version supported: `scripts/bench hangs` tells.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from covjax.core.contexts import hurrying

Batch = Float[Array, "*batch n k"]

_SPREAD_AT = 200_000  # the operation count at which jaxlib starts to spread a batch; a test checks it


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product at full precision: a GPU's default rounds float32 inputs to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def cholesky(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower Cholesky factor of symmetric matrices, read from the lower triangle alone."""
    return _cholesky.bind(matrices)


def solve(triangles: Float[Array, "*#batch n n"], right: Batch, *, lower: bool, transpose: bool = False) -> Batch:
    """triangles⁻¹ right, or triangles⁻ᵀ right, broadcast over the batch."""
    dtype = jnp.result_type(triangles, right)
    triangles, right = (operand.astype(dtype) for operand in (triangles, right))
    if triangles.ndim == 2 and right.ndim > 2:  # one matrix: the batch is only more columns
        columns = jnp.moveaxis(right, -2, 0)
        solved = solve(triangles, columns.reshape(len(columns), -1), lower=lower, transpose=transpose)
        return jnp.moveaxis(solved.reshape(columns.shape), 0, -2)
    batch = jnp.broadcast_shapes(triangles.shape[:-2], right.shape[:-2])
    operands = (jnp.broadcast_to(operand, batch + operand.shape[-2:]) for operand in (triangles, right))
    return _solve.bind(*operands, lower=lower, transpose=transpose)


def invert(lower: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of lower triangular matrices."""
    return _invert.bind(lower)


def _primitive(name: str, operation: Callable[..., Batch], on_cpu: Callable[..., Batch]) -> Primitive:
    """An operation whose result has the shape of its last operand."""
    primitive = Primitive(name)
    primitive.def_impl(jax.jit(primitive.bind, static_argnames=("lower", "transpose")))
    primitive.def_abstract_eval(lambda *operands, **options: operands[-1].update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(operation, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return primitive


def _in_pieces(operation: Callable[..., Batch], share: float, *operands: Batch, **options: bool) -> Batch:
    """Run an operation that costs `share` n² k for each n × k result."""
    *batch, n, k = operands[-1].shape
    count = math.prod(batch)
    most = max(int(_SPREAD_AT / max(share * n * n * k, 1)), 1)
    if count <= most:
        return operation(*operands, **options)
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    pieces = [operand.reshape(-1, size, *operand.shape[-2:]).mT for operand in operands]
    # Transposed on both sides of the loop, so that inside it all is in LAPACK's memory order.
    result = jax.lax.map(lambda piece: operation(*(part.mT for part in piece), **options).mT, pieces)
    return result.mT.reshape(operands[-1].shape)


def _invert_by_halves(lower: Batch, levels: int = 2) -> Batch:
    """Most of the work goes to matrix products, which use every core and are faster than LAPACK's solve."""
    half = lower.shape[-1] // 2
    if levels == 0 or half < 8 or hurrying.value:
        return solve(lower, jnp.eye(lower.shape[-1], dtype=lower.dtype), lower=True)
    first = _invert_by_halves(lower[..., :half, :half], levels - 1)
    second = _invert_by_halves(lower[..., half:, half:], levels - 1)
    corner = -matmul(second, matmul(lower[..., half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, second]])


def _plain_cholesky(matrices: Batch) -> Batch:
    return jax.lax.linalg.cholesky(matrices, symmetrize_input=False)


def _plain_solve(triangles: Batch, right: Batch, *, lower: bool, transpose: bool) -> Batch:
    return jax.lax.linalg.triangular_solve(triangles, right, left_side=True, lower=lower, transpose_a=transpose)


def _cholesky_tangent(change: Batch, factor: Batch, matrices: Batch) -> Batch:
    # With Σ = C Cᵀ, C⁻¹ dC is the lower half of C⁻¹ dΣ C⁻ᵀ.
    inner = solve(factor, solve(factor, change, lower=True).mT, lower=True)
    n = factor.shape[-1]
    return matmul(factor, inner * (jnp.tri(n, dtype=factor.dtype) - jnp.eye(n, dtype=factor.dtype) / 2))


def _triangle_tangent(
    change: Batch, solved: Batch, triangles: Batch, _: Batch, *, lower: bool, transpose: bool
) -> Batch:
    change = jnp.tril(change) if lower else jnp.triu(change)
    return -solve(triangles, matmul(change.mT if transpose else change, solved), lower=lower, transpose=transpose)


def _right_tangent(change: Batch, _: Batch, triangles: Batch, __: Batch, **options: bool) -> Batch:
    return solve(triangles, change, **options)


def _solve_transposed(cotangent: Any, triangles: Batch, _: Any, *, lower: bool, transpose: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, cotangent]
    return [None, solve(triangles, cotangent, lower=lower, transpose=not transpose)]


def _batched(function: Callable[..., Batch], _: Any, operands: Any, axes: Any, **options: bool) -> tuple[Batch, Any]:
    moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes, strict=True)]
    return function(*moved, **options), None if all(axis is None for axis in axes) else 0


_cholesky = _primitive("covjax_cholesky", _plain_cholesky, partial(_in_pieces, _plain_cholesky, 1 / 3))
_solve = _primitive("covjax_solve", _plain_solve, partial(_in_pieces, _plain_solve, 1))
_invert = _primitive("covjax_invert", partial(_invert_by_halves, levels=0), _invert_by_halves)
ad.defjvp2(_cholesky, _cholesky_tangent)
ad.defjvp2(_solve, _triangle_tangent, _right_tangent)
ad.defjvp2(_invert, lambda change, inverse, _: -matmul(inverse, matmul(jnp.tril(change), inverse)))
ad.primitive_transposes[_solve] = _solve_transposed
batching.fancy_primitive_batchers[_cholesky] = partial(_batched, cholesky)
batching.fancy_primitive_batchers[_solve] = partial(_batched, solve)
batching.fancy_primitive_batchers[_invert] = partial(_batched, invert)
