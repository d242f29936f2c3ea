"""Batched triangular algebra. A root is an upper triangular U with Σ = U Uᵀ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covjax.core.linalg.lapack import cholesky as cholesky
from covjax.core.linalg.lapack import invert
from covjax.core.linalg.lapack import matmul as matmul
from covjax.core.linalg.lapack import solve as solve

Tensor = Float[Array, "..."]
Numbers = Float[Array, " *batch"]
Vectors = Float[Array, "*batch n"]
Matrices = Float[Array, "*batch n n"]
Flags = Bool[Array, "*batch n"]
Whitened = tuple[Vectors, Vectors]  # whitened vectors, and the diagonal of the triangle that whitened them


def matvec(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors[..., None, :]).sum(-1)


def outer(vectors: Vectors) -> Matrices:
    return vectors[..., :, None] * vectors[..., None, :]


@jax.custom_jvp
def gram(rows: Float[Array, "*batch n k"]) -> Matrices:
    """rows · rowsᵀ."""
    return matmul(rows, rows.mT)


@gram.defjvps
def _gram_derivative(change: Tensor, _: Matrices, rows: Tensor) -> Matrices:
    half = matmul(rows, change.mT)  # the other is its transpose, which spares a product
    return half + half.mT


def sandwich(outside: Matrices, middle: Matrices) -> Matrices:
    """outside · middle · outsideᵀ."""
    return matmul(matmul(outside, middle), outside.mT)


def along(values: Float[Array, " K"], like: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    """The values, shaped to broadcast along the leading axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def both(flags: Flags) -> Bool[Array, "*batch n n"]:
    return flags[..., :, None] & flags[..., None, :]


def diagonal(matrices: Matrices) -> Vectors:
    n = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], n * n)[..., :: n + 1]


def with_diagonal(matrices: Matrices | float, values: Vectors) -> Matrices:
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], matrices)


def pair_places(k: int) -> Int[np.ndarray, "k k"]:
    """Where each entry of a symmetric matrix is in the list of its upper triangle, row by row."""
    upper = np.triu_indices(k)
    places = np.zeros((k, k), int)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places


def restrict(matrices: Matrices, kept: Flags) -> Matrices:
    """Replace the rows and columns that are not kept by the identity's."""
    return jnp.where(both(kept), matrices, jnp.eye(kept.shape[-1], dtype=matrices.dtype))


def divide(top: Tensor, bottom: Tensor, valid: Bool[Array, "..."]) -> Tensor:
    """top / bottom where valid and zero elsewhere, with no NaN in the gradient."""
    return jnp.where(valid, top / jnp.where(valid, bottom, 1), 0)


def largest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Their maximum. The gradient of `max` is NaN if the compiler works them out twice, and rounds them otherwise."""
    return values[values.argmax()]


def solve_upper(triangles: Matrices, vectors: Vectors) -> Vectors:
    return solve(triangles, vectors[..., None], lower=False)[..., 0]


def solve_factored(factor: Matrices, right: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    """(factor factorᵀ)⁻¹ right, for a lower triangular factor."""
    return solve(factor, solve(factor, right, lower=True), lower=True, transpose=True)


def inverse_transpose(triangles: Matrices, *, lower: bool) -> Matrices:
    """Turn a root into its whitener, or a whitener (`lower`) into its root."""
    return invert(triangles).mT if lower else invert(triangles.mT)
