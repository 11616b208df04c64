"""The derivative of a simple eigenpair of a real matrix, by the implicit function theorem.

The pair is a zero of `(A x - lam x, (1 - x'x) / 2)`, whichever eigenvector function found it. With
P the projector that removes x, all rests on `B = P (A - lam) P`. It is invertible on the range of P
exactly if lam is simple.
"""

import functools
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.dtypes import epsilon
from .._core.implicit import (
    Linearisation,
    attach_derivative,
    filter_custom_jvp,
    linear_solve,
    partial_jvp,
    stop_gradient,
)
from .._core.precision import matmul
from .._core.vectors import Real, all_finite, inner, norm, normalise, select, zeros_like
from .._linalg.cg import cg, refine
from .._linalg.proportion import at_unit_size
from .._operators.base import LinearMap
from .eigenvector_function import RealEigenproblem

DENSE_UP_TO = 512
# An eigenvalue is simple if the rest of the spectrum is this many times as far as it may be off.
# Theory asks for 4. The rest is for the estimate of that distance, and the derivative's accuracy.
_MARGIN = 32
_REFINEMENTS = 4
# The largest row of `RealEigenproblem.apply` is within a factor of two of this size.
_ROW = 2

Pair: TypeAlias = tuple[Float[Array, " n"], Real]
"""An eigenvector and eigenvalue of `RealEigenproblem.apply`, their tangents, or their residuals."""


@filter_custom_jvp
def with_derivative(
    A: LinearMap,
    problem: RealEigenproblem,
    pair: Pair,
    residual_norm: Real,
    failed: Bool[Array, ""],
    *,
    max_steps: int,
) -> Pair:
    """`pair`, which was computed without gradients, as a function of `problem`'s operator A."""
    return pair


@with_derivative.def_jvp
def _(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple[Pair, Pair]:
    # This rule only prepares the implicit one, so that a solve alone inverts and checks nothing.
    problem, pair, residual_norm, failed = stop_gradient(primals[1:])
    B = _Deflated(problem, pair, max_steps)
    undefined = ~B.is_invertible(residual_norm, ~failed)
    at = _SimpleEigenpair(B, jnp.where(undefined, 1, problem.unit), ~undefined)
    return partial_jvp(
        lambda A: attach_derivative(A, pair, at, undefined, undefined), primals[0], tangents[0]
    )


class _Deflated(eqx.Module):
    """The matrix B. `inverse` is that of `B + xx'`, or `None` where B is only applied.

    Factors would leave a LAPACK call in each solve. Higher derivatives have independent solves, and
    two such calls can wait for each other for ever under `vmap`.
    """

    problem: RealEigenproblem
    x: Float[Array, " n"]
    value: Real
    inverse: Float[Array, "n n"] | None
    max_steps: int = eqx.field(static=True)

    def __init__(self, problem: RealEigenproblem, pair: Pair, max_steps: int):
        x, value = pair
        self.problem, self.x, self.value, self.max_steps = problem, x, value, max_steps
        self.inverse = None
        if len(x) <= DENSE_UP_TO or problem.operator._is_array:
            identity = jnp.eye(len(x), dtype=x.dtype)
            B = problem.operator._general_product(identity) / problem.unit - value * identity
            B -= jnp.outer(matmul(B, x), x)
            self.inverse = jnp.linalg.inv(B - jnp.outer(x, matmul(x, B) - x))

    def project(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return v - inner(self.x, v) * self.x

    def shifted(self, transpose: bool, v: Float[Array, " n"]) -> Float[Array, " n"]:
        product = self.problem.apply_transpose if transpose else self.problem.apply
        return product(v) - self.value * v

    def apply(self, transpose: bool, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.project(self.shifted(transpose, v))

    def solve(self, transpose: bool, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of B or its transpose, applied to `P rhs`. It is NaN if the solve fails."""
        if self.inverse is None:
            rhs, unit = at_unit_size(self.project(rhs))
            return unit * self._by_normal_equations(transpose, self.project(rhs))
        rhs = self.project(rhs)
        return self.project(matmul(rhs, self.inverse) if transpose else matmul(self.inverse, rhs))

    def _by_normal_equations(self, transpose: bool, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        """CG on `B'B`, with refinement to win back the accuracy that the squaring costs."""
        eps, zeros = epsilon(rhs.dtype), jnp.zeros_like(rhs)

        def correction(rest: Array, _: Array) -> tuple[Array, Array]:
            return cg(
                lambda v: self.apply(not transpose, self.apply(transpose, v)),
                self.apply(not transpose, rest),
                project=self.project,
                rtol=eps**0.75,
                backward_tol=jnp.ones_like(self.value),
                max_steps=self.max_steps,
            )

        def is_unsolved(u: Array, rest: Array) -> Array:
            # A residual at rounding level counts, unless that is so only because B is singular.
            rounding = 32 * eps * (_ROW + jnp.abs(self.value)) * norm(u)
            return ~(norm(rest) <= jnp.clip(rounding, eps**0.75 * norm(rhs), eps**0.4 * norm(rhs)))

        def remainder(u: Array, *_: Array) -> tuple[Array, Array]:
            rest = rhs - self.apply(transpose, u)
            return rest, is_unsolved(u, rest)

        needed = all_finite(rhs) & is_unsolved(zeros, rhs)
        end = refine(correction, remainder, zeros, rhs, max_passes=_REFINEMENTS, needed=needed)
        return jnp.where(is_unsolved(end.x, end.rest), jnp.nan, end.x)

    def is_invertible(self, residual_norm: Real, active: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the eigenvalue is simple, as far as its residual and rounding can tell.

        By Stewart's theorem on invariant subspaces it is, if the residual times the condition
        number of the eigenvalue is small beside the least singular value of B. Near a defective
        eigenvalue the two are alike however small the residual, so a fixed threshold would not do.
        """
        if len(self.x) == 1:
            return active
        # One step of inverse iteration on B'B, and the left eigenvector less its part along x.
        first = normalise(self.solve(False, jnp.where(active, self.problem.generic, 0)))
        both = jnp.stack([first, jnp.where(active, self.shifted(True, self.x), 0)])
        second, left = jax.vmap(functools.partial(self.solve, True))(both)
        size = _ROW + jnp.abs(self.value) + jnp.abs(self.problem.shift)
        error = (residual_norm + 4 * epsilon(size.dtype) * size) * jnp.sqrt(1 + inner(left, left))
        return active & (norm(second) > 0) & (_MARGIN * error * norm(second) < 1)


class _SimpleEigenpair(Linearisation[LinearMap, Pair]):
    B: _Deflated
    unit: Real
    active: Bool[Array, ""]

    def equations(self, A: LinearMap, pair: Pair) -> Float[Array, " n"]:
        return A._general_product(pair[0]) / self.unit

    def tangent(self, A: LinearMap, pair: Pair, change: Float[Array, " n"]) -> Pair:
        x, value = pair

        def linearised(step: Pair) -> Pair:
            u, mu = step
            return self.equations(A, step) - value * u - mu * x, -inner(x, u)

        solves = (functools.partial(self._solve, transpose) for transpose in (False, True))
        return linear_solve(linearised, (-change, jnp.zeros_like(value)), *solves)

    def _solve(self, transpose: bool, rhs: Pair) -> Pair:
        """The `(u, mu)` for which `(A - lam) u - mu x` and `-x'u` are `rhs`.

        An inactive lane gives zero. Transposing A transposes the whole system.
        """
        B, (top, along) = self.B, select(self.active, rhs, zeros_like(rhs))
        reduced = top + along * B.shifted(transpose, B.x)
        u = B.solve(transpose, reduced)
        if B.inverse is not None:  # One correction makes it as accurate as a solve with factors.
            u += B.solve(transpose, reduced - B.shifted(transpose, u))
        u -= along * B.x
        return select(self.active, (u, inner(B.x, B.shifted(transpose, u) - top)), zeros_like(rhs))
