"""Principal components by subspace iteration, with no n × n matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core import linalg
from covjax.core.contexts import sweeping
from covjax.core.linalg import Matrices
from covjax.core.linalg.spectra import eigh

Basis = Float[Array, "n k"]


def principal_loadings(rows: Float[Array, "T n"], rank: int, steps: int = 30) -> Basis:
    """B, strongest column first, with B Bᵀ the nearest matrix of this rank to rowsᵀ rows."""

    def power_step(basis: Basis, _: None) -> tuple[Basis, None]:
        return orthonormal(linalg.matmul(rows.T, linalg.matmul(rows, basis)) + 1e-6 * basis), None

    basis = jax.lax.scan(power_step, arbitrary_basis(rows.shape[1], rank).astype(rows.dtype), length=steps)[0]
    values, vectors = eigh(linalg.gram(linalg.matmul(rows, basis).T))
    return (linalg.matmul(basis, vectors) * jnp.sqrt(jnp.maximum(values, jnp.finfo(rows.dtype).tiny)))[:, ::-1]


def leading_columns(columns: Float[Array, "n m"], rank: int) -> Basis:
    """B, strongest column first, with B Bᵀ the nearest matrix of this rank to columns columnsᵀ. For a small m."""
    vectors = eigh(linalg.gram(columns.T))[1]
    return linalg.matmul(columns, vectors[:, ::-1][:, :rank])


def arbitrary_basis(n: int, rank: int) -> Basis:
    """Nearly orthonormal columns, the same on every call."""
    return jnp.asarray(np.random.default_rng(0).normal(size=(n, rank)) / n**0.5)


def orthonormal(columns: Basis) -> Basis:
    """Gram-Schmidt, by a Cholesky factor. A column that the earlier ones nearly span comes out shorter."""
    gram = linalg.gram(columns.T)
    limits = jnp.finfo(gram.dtype)
    jittered = linalg.with_diagonal(gram, linalg.diagonal(gram) * (1 + 10 * len(gram) * limits.eps) + limits.tiny)
    if sweeping.value:
        return linalg.solve(linalg.cholesky(jittered), columns.T, lower=True).T
    # BLAS starts its threads to solve for so many rows, which takes far longer than this product.
    return linalg.matmul(columns, _unmixing(jittered))


@jax.custom_jvp
def _unmixing(gram: Matrices) -> Matrices:
    """The upper triangular U with Uᵀ gram U = I."""
    return linalg.inverse_transpose(linalg.cholesky(gram), lower=True)


@_unmixing.defjvps
def _unmixing_derivative(change: Matrices, upper: Matrices, _: Matrices) -> Matrices:
    """U⁻¹ dU is minus the upper half of Uᵀ dgram U, which needs no solve."""
    inner = linalg.sandwich(upper.T, change)
    return -linalg.matmul(upper, jnp.triu(inner) + jnp.triu(inner, 1)) / 2
