"""The optimum under norm penalties and sparsity patterns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covjax.core import linalg
from covjax.predictors.conditional.cone import as_mixture
from covjax.predictors.whitening.problem import (
    Problem,
    Theta,
    diagonal_blocks,
    diagonals,
    lower_part,
    raised,
    upper_root,
    with_diagonals,
)
from covjax.solvers import proximal
from covjax.solvers.consensus import Copies, Number, Split, minimise_split


class Structured(Split):
    """The first copy of Θ meets the constraints, and each of the others has one norm penalty."""

    problem: Problem
    allowed: Bool[Array, "m 1 n"]
    weights: dict[str, Number]

    def model(self, centre: Theta, stiffness: Number) -> Callable[[Theta], Theta]:
        gram, pull, logarithms, _ = self.problem
        (m, q, n), own = centre.shape, diagonals(centre)
        root = upper_root(gram + stiffness * jnp.eye(m * q, dtype=gram.dtype))
        inverse = linalg.inverse_transpose(root, lower=False).T
        gradient, hessian = jax.vmap(logarithms.derivatives)(own)
        # The Hessian of a logarithm times its centre is minus its gradient.
        push = with_diagonals(jnp.zeros_like(centre), raised(-2 * gradient, pull))
        blocks, identity = diagonal_blocks(inverse, centre.shape), jnp.eye(q, dtype=gram.dtype)
        factor = linalg.cholesky(identity + linalg.matmul(blocks, linalg.matmul(hessian, blocks.mT)))
        damping = linalg.solve_factored(factor, identity)

        def solve(target: Theta) -> Theta:
            half = linalg.matmul(inverse, (push + stiffness * target).reshape(m * q, n)).reshape(m, q, n)
            half = with_diagonals(half * lower_part(half.shape), linalg.matvec(damping, diagonals(half)))
            return linalg.matmul(inverse.T, half.reshape(m * q, n)).reshape(m, q, n)

        return solve

    def shrink(self, copies: Copies, stiffness: Number) -> Copies:
        floors = self.problem.floors
        valid = raised(proximal.project_on_cone(raised(diagonals(copies[0]), -floors)), floors)
        pairs = zip(sorted(self.weights), copies[1:], strict=True)
        shrunk = (_SHRINKERS[name](copy, self.weights[name] / stiffness) for name, copy in pairs)
        return jnp.stack([with_diagonals(copies[0] * self.allowed, valid), *shrunk])

    def recentre(self, centre: Theta, copies: Copies) -> Theta:
        columns, masses, _ = self.problem.logarithms
        now, wanted = (linalg.matmul(diagonals(theta), columns) for theta in (centre, copies[0]))
        fall = jnp.where(masses > 0, 1 - wanted / now, 0).max(1)
        return centre + (copies[0] - centre) / jnp.maximum(2 * fall, 1)


def solve_structured(
    problem: Problem, allowed: Bool[Array, "m 1 n"], weights: dict[str, Number]
) -> tuple[Theta, Bool[Array, ""]]:
    """The zeros, the rank and the constraints of the result hold exactly."""
    floors, squares = problem.floors, diagonal_blocks(problem.gram, problem.shape)[:, 0, 0]
    blank = jnp.zeros(problem.shape, squares.dtype)
    start = with_diagonals(blank, raised(diagonals(blank), floors + jax.lax.rsqrt(squares)))
    copies, converged = minimise_split(Structured(problem, allowed, weights), start, 1 + len(weights))
    named = dict(zip(sorted(weights), copies[1:], strict=True))
    theta = named.get("nuclear", copies[0]) * allowed
    for name in {"group_lasso", "row_lasso"} & set(named):
        theta = jnp.where(named[name] == 0, 0, theta)
    own = diagonals(theta)
    least = floors + as_mixture(own)[:, 1:].sum(1)
    return with_diagonals(theta, raised(own, jax.lax.stop_gradient(jax.nn.relu(least - own[:, 0])))), converged


def norm_penalty(theta: Theta, weights: dict[str, Number]) -> Number | float:
    """The value of the two penalties that are smooth wherever their groups are not zero."""
    groups = {"group_lasso": (theta[: theta.shape[2], 1:], (0, 2)), "row_lasso": (theta * _strictly_lower(theta), (1,))}
    return sum(weight * proximal.norms(*groups[name]).sum() for name, weight in weights.items())


def _shrink_features(theta: Theta, weight: Number) -> Theta:
    n = theta.shape[2]
    return theta.at[:n, 1:].set(proximal.shrink_groups(theta[:n, 1:], weight, (0, 2)))


def _shrink_rank(theta: Theta, weight: Number) -> Theta:
    n = theta.shape[2]
    slopes = proximal.shrink_singular_values(theta[:n, 1:].swapaxes(1, 2).reshape(n * n, -1), weight)
    return theta.at[:n, 1:].set(slopes.reshape(n, n, -1).swapaxes(1, 2))


def _shrink_entries(theta: Theta, weight: Number) -> Theta:
    return jnp.where(_strictly_lower(theta), proximal.shrink_groups(theta, weight, (1,)), theta)


def _strictly_lower(theta: Theta) -> Bool[Array, "m 1 n"]:
    m, _, n = theta.shape
    return (jnp.tri(m, n, -1, dtype=bool) & (jnp.arange(m) < n)[:, None])[:, None]


_SHRINKERS = {"group_lasso": _shrink_features, "nuclear": _shrink_rank, "row_lasso": _shrink_entries}
