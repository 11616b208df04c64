"""Solving the linearised eigenvalue equation, and finding out whether it has one solution.

With P the projector that removes the eigenvector x, all rests on `B = P (A - lam) P`. It is
invertible on the range of P exactly if lam is simple.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from ..._core.dtypes import epsilon
from ..._core.vectors import Real, all_finite, inner, matmul, norm, reciprocal
from ..._linalg.cg import cg
from ..._linalg.proportion import at_unit_size
from ..._operators.dense import Matrix
from .problem import Measured, Problem

DENSE_UP_TO = 512
# An eigenvalue is simple if the rest of the spectrum is this many times as far as it may be off.
# Theory asks for 4. The rest is for the estimate of that distance, and the derivative's accuracy.
_MARGIN = 32
_REFINEMENTS = 4


class Unknowns(NamedTuple):
    """An eigenpair of `Problem.apply`, or its tangent, or a residual of its two equations."""

    vector: Float[Array, " n"]
    value: Real


class Linearisation(eqx.Module):
    """`factors` is the LU factorisation of `B + xx'`, or `None` where B is only applied."""

    problem: Problem
    at: Unknowns
    factors: tuple[Float[Array, "n n"], Int[Array, " n"]] | None
    max_steps: int = eqx.field(static=True)

    def project(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return v - inner(self.at.vector, v) * self.at.vector

    def shifted(self, transpose: bool, v: Float[Array, " n"]) -> Float[Array, " n"]:
        product = self.problem.apply_transpose if transpose else self.problem.apply
        return product(v) - self.at.value * v

    def invert(self, transpose: bool, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of B or its transpose, applied to `P rhs`. It is NaN if the solve fails."""
        rhs, unit = at_unit_size(self.project(rhs))
        if self.factors is None:
            return unit * _by_normal_equations(self, transpose, self.project(rhs))
        return unit * self.project(jax.scipy.linalg.lu_solve(self.factors, rhs, int(transpose)))


def linearise(problem: Problem, solution: Measured, max_steps: int) -> Linearisation:
    x, quotient, _ = solution.point
    factors = None
    if len(x) <= DENSE_UP_TO or isinstance(problem.operator, Matrix):
        identity = jnp.eye(len(x), dtype=x.dtype)
        operator = problem.operator
        A = operator.matrix if isinstance(operator, Matrix) else operator._general_product(identity)
        B = A / problem.unit - quotient * identity
        B -= jnp.outer(matmul(B, x), x)
        factors = jax.scipy.linalg.lu_factor(B - jnp.outer(x, matmul(x, B) - x))
    return Linearisation(problem, Unknowns(x, quotient), factors, max_steps)


def is_simple(
    linearisation: Linearisation, residual_norm: Real, active: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether the eigenvalue is simple, as far as its residual and rounding can tell.

    By Stewart's theorem on invariant subspaces it is, if the residual times the condition number
    of the eigenvalue is small beside the least singular value of B. Near a defective eigenvalue
    the two are alike however small the residual, so a fixed threshold on B would not do.
    """
    problem, (x, value) = linearisation.problem, linearisation.at
    if len(x) == 1:
        return active
    # One step of inverse iteration on B'B, and the left eigenvector less its part along x.
    first = linearisation.invert(False, jnp.where(active, problem.generic, 0))
    first *= reciprocal(norm(first))
    coupling = jnp.where(active, linearisation.shifted(True, x), 0)
    second, left = jax.vmap(functools.partial(linearisation.invert, True))(
        jnp.stack([first, coupling])
    )
    rounding = 4 * epsilon(x.dtype) * (1 + jnp.abs(value) + jnp.abs(problem.shift))
    error = (residual_norm + rounding) * jnp.sqrt(1 + inner(left, left))
    return active & (norm(second) > 0) & (_MARGIN * error * norm(second) < 1)


def solve_linearised(
    linearisation: Linearisation, active: Bool[Array, ""], transpose: bool, rhs: Unknowns
) -> Unknowns:
    """The `(u, mu)` with `(A - lam) u - mu x = rhs.vector` and `-x'u = rhs.value`.

    An inactive lane gives zero. Transposing A transposes the whole system.
    """
    x, shifted = linearisation.at.vector, functools.partial(linearisation.shifted, transpose)
    force, along = (jnp.where(active, part, 0) for part in rhs)
    u = linearisation.invert(transpose, force + along * shifted(x)) - along * x
    solution = Unknowns(u, inner(x, shifted(u) - force))
    return Unknowns(*(jnp.where(active, part, 0) for part in solution))


class _Refinement(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    rounds: Int[Array, ""]


def _by_normal_equations(
    linearisation: Linearisation, transpose: bool, rhs: Float[Array, " n"]
) -> Float[Array, " n"]:
    """CG on `B'B`, with iterative refinement to win back the accuracy that the squaring costs."""
    eps = epsilon(rhs.dtype)

    def product(transpose: bool, v: Array) -> Array:
        return linearisation.project(linearisation.shifted(transpose, v))

    def is_solved(state: _Refinement) -> Bool[Array, ""]:
        # A residual at rounding level counts, unless that is so only because B is singular.
        rounding = 32 * eps * (1 + jnp.abs(linearisation.at.value)) * norm(state.solution)
        allowed = jnp.clip(rounding, eps**0.75 * norm(rhs), eps**0.4 * norm(rhs))
        return norm(state.residual) <= allowed

    def refine(state: _Refinement) -> _Refinement:
        correction, converged = cg(
            lambda v: product(not transpose, product(transpose, v)),
            product(not transpose, state.residual),
            inner=inner,
            project=linearisation.project,
            precondition=None,
            rtol=jnp.asarray(eps**0.75, rhs.dtype),
            backward_tol=jnp.ones((), rhs.dtype),
            singular_below=jnp.zeros((), rhs.dtype),
            max_steps=linearisation.max_steps,
        )
        solution = state.solution + correction
        rounds = jnp.where(converged, state.rounds + 1, _REFINEMENTS)
        return _Refinement(solution, rhs - product(transpose, solution), rounds)

    state = jax.lax.while_loop(
        lambda state: ~is_solved(state) & (state.rounds < _REFINEMENTS) & all_finite(rhs),
        refine,
        _Refinement(jnp.zeros_like(rhs), rhs, jnp.int32(0)),
    )
    return jnp.where(is_solved(state), state.solution, jnp.nan)
