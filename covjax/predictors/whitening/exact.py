"""The optimum under quadratic penalties: one Cholesky factor eliminates all but the diagonal of L."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.core import linalg
from covjax.predictors.conditional.cone import level_mixture, rays
from covjax.predictors.whitening.problem import (
    Problem,
    Theta,
    diagonal_blocks,
    raised,
    upper_root,
    with_diagonals,
)
from covjax.solvers.interior import argmin_nonnegative
from covjax.solvers.minimum import Point


def solve_exactly(problem: Problem) -> tuple[Theta, Bool[Array, ""]]:
    """With K = U Uᵀ, block j of U's diagonal is the root of the Schur complement that column j's diagonal sees."""
    (m, q, n), dtype = problem.shape, problem.gram.dtype
    root = upper_root(problem.gram)
    blocks = diagonal_blocks(root, problem.shape)

    def derivatives(mixture: Point, data: Any) -> tuple[Point, Float[Array, "d d"]]:
        schur, floor, pull, logarithms = data
        basis = rays(q - 1, dtype)
        own = linalg.matmul(mixture, basis).at[0].add(floor)
        gradient, hessian = logarithms.derivatives(own)
        gradient = (gradient + linalg.matvec(schur, own)).at[0].add(-pull)
        return linalg.matvec(basis, gradient), linalg.matmul(basis, linalg.matmul(hessian + schur, basis.T))

    def solve_column(schur: Float[Array, "q q"], floor: Float[Array, ""]) -> tuple[Point, Bool[Array, ""]]:
        pull = problem.pull
        level = (pull + jnp.sqrt(pull**2 + 4 * schur[0, 0])) / (2 * schur[0, 0])  # the best constant
        start = level * level_mixture(q - 1, dtype)
        return argmin_nonnegative(derivatives, start, (schur, floor, pull, problem.logarithms))

    mixtures, converged = jax.vmap(solve_column)(linalg.matmul(blocks, blocks.mT), problem.floors)
    own = raised(linalg.matmul(mixtures, rays(q - 1, dtype)), problem.floors)
    right = with_diagonals(jnp.zeros(problem.shape, dtype), linalg.matvec(blocks.mT, own))
    theta = linalg.solve(root, right.reshape(m * q, n), lower=False, transpose=True)
    return with_diagonals(theta.reshape(problem.shape), own), converged.all()
