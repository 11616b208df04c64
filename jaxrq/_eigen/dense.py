"""The dense solver of `eigsh`, which computes the whole spectrum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import blocks
from .._core.vectors import add_scaled, matmul, reciprocal
from .._operators.dense import HermitianMatrix
from .complement import Spectral
from .eigenproblem import Eigenproblem, on_free
from .outcome import Controls, Outcome
from .ritz import Ritz, conditioned, evaluate, rayleigh_ritz
from .standard_form import standard_form
from .target import Target

_MAX_REFINEMENTS = 3
# A larger correction would come from an eigenvalue that rounding does not tell from its own.
_MAX_CORRECTION = 0.1


def solve_densely(problem: Eigenproblem, target: Target, k: int, controls: Controls) -> Outcome:
    size, free = problem.space.size, problem.A.free
    matrix, cholesky = standard_form(problem)
    values, vectors = jnp.linalg.eigh(matrix)
    present = jnp.arange(size) < (size if free is None else jnp.sum(free))
    order = target.order(values, present)
    values, present = values[order], present[order]
    vectors = on_free(free, jnp.where(present[None], cholesky.to_vectors(vectors)[:, order], 0))
    rest = Spectral(values[k:], vectors[:, k:])
    X = problem.space.unflatten(vectors[:, :k])
    # For a graded matrix these are far nearer to the small eigenvalues than `values` are.
    image = problem.A(X)
    quotients = blocks.inners(X, image) * reciprocal(blocks.inners(X, problem.weigh(X)))

    # The reduction of an ill-conditioned B loses digits, which Newton's method restores.
    def refine(state: tuple[Ritz, Array]) -> tuple[Ritz, Array]:
        ritz, count = state
        weights = rest.coefficients(problem, ritz.values, ritz.residuals)
        weights = jnp.where(jnp.abs(weights) < _MAX_CORRECTION, weights, 0)
        X = add_scaled(ritz.vectors, -1, problem.space.unflatten(matmul(rest.vectors, weights)))
        return rayleigh_ritz(problem, conditioned(problem, X)), count + 1

    ritz, count = jax.lax.while_loop(
        lambda state: (
            controls.active & ~state[0].excused(problem, 0.5) & (state[1] < _MAX_REFINEMENTS)
        ),
        refine,
        (evaluate(problem, quotients, X, image), jnp.int32(0)),
    )

    local = target.within(values, present)
    following = jnp.min(jnp.where(present, local.rank(values), jnp.inf)[k:], initial=jnp.inf)
    tied = local.rank(ritz.values) + 2 * local.slack(problem, ritz) >= following
    products = (0 if isinstance(problem.A.operator, HermitianMatrix) else size) + k * (count + 1)
    log = controls.record(problem, controls.empty_log(problem), ritz, controls.active)
    log = log._replace(num_steps=jnp.int32(min(1, controls.max_steps)), num_matvecs=products)
    return Outcome(ritz, tied, rest, jnp.array(False), [], log)
