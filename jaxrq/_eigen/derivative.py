"""The derivative of an invariant subspace, and of the eigenpairs in it.

With `A X = B X H` and `X'BX = I`, the tangent of X that does not turn within the subspace solves a
Sylvester equation on the complement. The eigenvectors are `X Q`, where `H Q = Q L` and L has one
diagonal block for each cluster of equal eigenvalues. Both equations hold the full matrices, which
only their solvers take to be diagonal, so higher orders are right at repeated eigenvalues too.

A cluster that is cut through stays out of the subspace, and so spoils no other eigenpair. With an
indefinite B, the vectors with `x'Bx = -1` are likewise a subspace of their own.

With constraints the equations are `A X = B X H + C M` and `C'X = 0`, and M is a further unknown.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core import blocks
from .._core.accuracy import MOST_ERROR, Accuracy, rounding_level
from .._core.blocks import Block, PerColumn, Small
from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.implicit import (
    Linearisation,
    attach_derivative,
    filter_custom_jvp,
    hermitian_solve,
    partial_jvp,
)
from .._core.precision import matmul
from .._core.vectors import power_of_two, reciprocal, zeros_like
from .._linalg.cg import solve_until_accurate
from .._pencil.constraints import Constraints
from .._pencil.pencil import Scaled
from .._pencil.shifted import ShiftedSolver
from .._pencil.subspace import Constrained
from .clusters import Clusters, Splitting
from .reduction import Eigenproblem
from .ritz import Ritz

Products: TypeAlias = Callable[[Block], tuple[Block, Block]]


class Operators(NamedTuple):
    """A, B and C with their gradients."""

    A: Scaled
    B: Scaled | None
    constraints: Constraints | None

    def apply(self, X: Block) -> tuple[Block, Block]:
        return self.A(X, hermitian=True), X if self.B is None else self.B(X, hermitian=True)

    def combine(self, M: Small) -> Block:
        """`C M` on the free entries."""
        assert self.constraints is not None
        subspace = self.A.subspace
        return subspace.space.unflatten(subspace.mask(self.constraints.combine(M)))

    def left_sides(self, X: Block) -> Small:
        """`C'X` over the free entries."""
        assert self.constraints is not None
        subspace = self.A.subspace
        return self.constraints.left_sides(subspace.mask(subspace.space.flatten(X)))


class Invariant(NamedTuple):
    """The unknowns of the equations, and the fields of the result that follow from them."""

    X: Block
    H: Small
    Q: Small
    L: Small
    eigenvalues: PerColumn
    eigenvectors: Block
    basis: Block
    projected: Small
    M: Small | None
    multipliers: Small | None


def differentiable(
    pencil: Operators,
    problem: Eigenproblem,
    ritz: Ritz,
    solver: ShiftedSolver,
    tied: Bool[Array, " k"] | None,
    failed: Bool[Array, ""],
) -> Invariant:
    """The ascending pairs `ritz` as a function of `pencil`."""
    if tied is None:
        return _with_unknown_ties(pencil, problem, ritz, solver, failed)
    clusters = ritz.clusters
    each = failed | jnp.any(clusters & tied, axis=1)
    whole = jnp.any(each)
    undefined = Invariant(each, each, each, each, each, each, whole, whole, each, each)
    negative = blocks.inners(ritz.vectors, problem.mass(ritz.vectors)) < 0
    at = _Invariance(problem, ritz, solver, clusters, ~each, negative)
    return attach_derivative(pencil, _as_subspace(problem, ritz), at, failed, undefined)


def _as_subspace(problem: Eigenproblem, ritz: Ritz) -> Invariant:
    X, Q = ritz.vectors, jnp.eye(len(ritz.values), dtype=problem.dtype)
    H = jnp.where(Q != 0, ritz.values, 0).astype(problem.dtype)
    subspace, M = problem.subspace, None
    if isinstance(subspace, Constrained):
        image = problem.shifted(ritz.values, X)
        M = subspace.multipliers(image - problem.balanced(problem.project(image)))
    return Invariant(X, H, Q, H, ritz.values, X, X, H, M, M)


@filter_custom_jvp
def _with_unknown_ties(
    pencil: Operators, problem: Eigenproblem, ritz: Ritz, solver: ShiftedSolver, failed: Array
) -> Invariant:
    """Finding the ties takes solves, which are traced only if a derivative is taken."""
    return _as_subspace(problem, ritz)


@_with_unknown_ties.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Invariant, Invariant]:
    pencil, problem, ritz, solver, failed = primals
    tied = _ties(problem, ritz, solver, ~failed)
    return partial_jvp(
        lambda pencil: differentiable(pencil, problem, ritz, solver, tied, failed),
        pencil,
        tangents[0],
    )


def _ties(
    problem: Eigenproblem, ritz: Ritz, solver: ShiftedSolver, active: Bool[Array, ""]
) -> Bool[Array, " k"]:
    """Which Ritz values the rest of the spectrum may share, by inverse iteration."""
    level, backward = ritz.resolution, ritz.slack * reciprocal(ritz.sizes**2) / 2

    def goal(given: PerColumn, found: PerColumn) -> PerColumn:
        return jnp.maximum(1e-3 * given / problem.space.size**0.5, backward * found)

    def invert(_: Array, state: tuple[Block, PerColumn]) -> tuple[Block, PerColumn]:
        rhs = problem.mass(state[0]) * reciprocal(state[1])
        Z, solved, _ = solver.solve(ritz.beside(problem), rhs, goal)
        sizes = jnp.sqrt(blocks.inners(Z, problem.mass(Z)))
        return Z, jnp.where(solved, sizes, jnp.nan)

    # The first solve takes its start at any length.
    start = problem.random(0, len(level)), active * jnp.ones_like(level)
    return ~(level * jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), invert, start)[1] < 1)


class _Invariance(Linearisation[Operators, Invariant]):
    """The equations above, for the columns that are `defined`."""

    problem: Eigenproblem
    ritz: Ritz
    solver: ShiftedSolver
    clusters: Bool[Array, "k k"]
    defined: Bool[Array, " k"]
    negative: Bool[Array, " k"]

    def equations(self, data: Operators, answer: Invariant) -> tuple[Block, Block, Small | None]:
        # At second order, the tangents of the other columns are NaN.
        def defined(X: Block) -> Block:
            return blocks.select_columns(self.defined, X, jax.lax.stop_gradient(X))

        X = defined(answer.X)
        AX, BX = data.apply(X)
        if data.constraints is None:
            return AX, BX, None
        return AX - data.combine(defined(answer.M)), BX, data.left_sides(X)

    def tangent(
        self, data: Operators, answer: Invariant, change: tuple[Block, Block, Small | None]
    ) -> Invariant:
        X, H, Q, L, M, d_AX, d_BX, d_sides = map(self._masked, (*answer[:4], answer.M, *change))
        BX = X if data.B is None else data.B(X, hermitian=True) * self._signs()

        def linearised(Z: Block, products: Products = data.apply) -> Block:
            along = self._within(blocks.gram(BX, Z))
            AZ, BZ = products(Z - blocks.mix(X, along))
            image = AZ - blocks.mix(BZ, H)
            return image + blocks.mix(
                BX, along * self._levels() - self._within(blocks.gram(X, image))
            )

        d_residual = d_AX if data.B is None else d_AX - blocks.mix(d_BX, H)
        d_H = self._within(blocks.gram(X, d_residual))
        rhs = blocks.mix(BX, d_H) - d_residual
        if M is None:
            d_X, d_M = hermitian_solve(linearised, rhs, self._solve), None
        else:
            d_X, d_M = self._constrained_solve(data, linearised, rhs, -d_sides)
            d_H -= self._within(blocks.gram(M, d_sides))
        # All that lies along X is the rounding of the right side, which may be far above the rest.
        d_X -= blocks.mix(X, self._within(blocks.gram(BX, d_X)))
        if data.B is not None:
            stretch = blocks.hermitian_part(self._within(blocks.gram(X, d_BX))) * self._signs()
            d_X -= blocks.mix(X, stretch / 2)
            d_M = None if M is None or d_M is None else d_M - matmul(M, stretch / 2)
            d_H = d_H * self._signs() + (matmul(stretch, H) - matmul(H, stretch)) / 2
        d_H = blocks.hermitian_part(d_H)

        turned = matmul(Q.conj().T, matmul(d_H, Q))
        d_L, d_Q = jnp.where(self.clusters, turned, 0), jnp.zeros_like(Q)
        d_V = blocks.mix(d_X, Q)
        if len(Q) > 1:
            turn = hermitian_solve(
                lambda W: matmul(L, W) - matmul(W, L),
                d_L - turned,
                lambda W: jnp.where(self._between(self.clusters), W * self._inverse_gaps(), 0),
            )
            d_Q = matmul(Q, turn)
            d_V += blocks.mix(X, d_Q)
        d_N = None if M is None or d_M is None else matmul(d_M, Q) + matmul(M, d_Q)

        problem, clusters = self.problem, Clusters(self.clusters, self.problem.tolerance.rtol)
        probe = problem.space.random(problem.seed + 7, problem.dtype, 1)
        split = Splitting(d_L, blocks.gram(probe, d_residual)[0] * self.ritz.sizes)
        d_values = clusters.checked_values(jnp.diagonal(d_L).real, split, data)
        vectors = jax.lax.stop_gradient((X, M))
        d_V, d_N = clusters.checked_vectors((d_V, d_N), vectors, split, data)
        return Invariant(d_X, d_H, d_Q, d_L, d_values, d_V, d_X, d_H, d_M, d_N)

    def _constrained_solve(
        self, data: Operators, linearised: Callable[..., Block], rhs: Block, sides: Small
    ) -> tuple[Block, Small]:
        """Z and M with `linearised(Z) - C M = rhs` and `C'Z = sides`."""
        problem, subspace = self.problem, self.problem.subspace
        assert isinstance(subspace, Constrained)

        def apply(both: tuple[Block, Small]) -> tuple[Block, Small]:
            return linearised(both[0]) - data.combine(both[1]), -data.left_sides(both[0])

        def still(Z: Block) -> Block:
            return linearised(Z, lambda Z: (problem.A(Z), problem.mass(Z)))

        def solve(both: tuple[Block, Small]) -> tuple[Block, Small]:
            rhs, negated = self._masked(both)
            rhs, Z = subspace.mask(rhs), subspace.shortest_solution(-negated)
            Z += self._solve(rhs - still(Z))
            return self._masked((Z, subspace.multipliers(still(Z) - rhs)))

        return hermitian_solve(apply, (rhs, -sides), with_numpy_promotion(solve))

    def _levels(self) -> PerColumn:
        """What the linearised equation is along the vectors: the size of their own rows.

        The norm in its place would magnify the rounding of a first derivative in the second.
        """
        condition = self.ritz.accuracy.condition
        return jnp.where(self.defined & (condition > 0), condition, 1)

    def _signs(self) -> PerColumn:
        return jnp.where(self.negative, -1, 1).astype(self.ritz.values.dtype)

    def _within(self, matrix: Small, otherwise: Small | int = 0) -> Small:
        """The entries between vectors of one sign."""
        if self.problem.B is None:
            return matrix
        return jnp.where(self.negative[:, None] == self.negative, matrix, otherwise)

    def _masked(self, X: Block) -> Block:
        return blocks.select_columns(self.defined, X, zeros_like(X))

    def _between(self, groups: Bool[Array, "k k"]) -> Bool[Array, "k k"]:
        return ~groups & self.defined & self.defined[:, None]

    def _inverse_gaps(self) -> Small:
        return reciprocal(self.ritz.values[:, None] - self.ritz.values)

    def _solve(self, rhs: Block) -> Block:
        """The inverse of the linearised equation: on the Ritz vectors, and on their complement."""
        problem, ritz = self.problem, self.ritz
        # A cotangent is arbitrary, on the fixed entries too.
        rhs = self._masked(problem.project(rhs))
        outside = self._inverse_gaps() * self._signs()[:, None]
        weights = self._within(
            jnp.where(self.defined[:, None], 1 / self._levels(), outside), outside
        )
        Z = blocks.mix(ritz.vectors, weights * blocks.gram(ritz.vectors, rhs))
        return self._masked(Z + self._solve_on_complement(rhs))

    def _solve_on_complement(self, rhs: Block) -> Block:
        """Refined until it passes the test of an answer. A column that never does is NaN."""
        problem, ritz = self.problem.measured()[0], self.ritz
        project = ritz.beside(problem).project_residuals

        # At unit size, a cotangent of 1e-200 does not underflow.
        unit = power_of_two(blocks.peaks(rhs))
        rhs = jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(2), lambda _, R: project(R), rhs * (1 / unit)
        )
        rhs = self._masked(rhs * ~(blocks.peaks(rhs) <= 4 * epsilon(problem.dtype)))
        given = blocks.lengths(rhs)

        def judge(Z: Block) -> tuple[Block, Accuracy]:
            R = self._masked(project(rhs - problem.shifted(ritz.values, Z)))
            return R, problem.accuracy(Z, R, ritz.values, jnp.abs(blocks.inners(Z, rhs)))

        Z, accuracy, passed = solve_until_accurate(
            lambda R: self._masked(self._correction(problem, R)),
            judge,
            rhs,
            given,
            problem.tolerance.rtol,
        )
        # The length of the solution shows the gap to the eigenvalues that matter.
        passed &= accuracy._replace(size=given * blocks.lengths(Z)).is_resolved()
        return Z * jnp.where(passed, unit, jnp.nan)

    def _correction(self, problem: Eigenproblem, rhs: Block) -> Block:
        ritz = self.ritz
        rounding = rounding_level(ritz.accuracy.condition) * reciprocal(ritz.sizes**2)
        backward = jnp.maximum(ritz.requested * reciprocal(ritz.sizes), rounding)

        # The second bound keeps the large eigenvalues of a stiff A, which dominate the right-hand
        # side, from excusing an error in the small.
        def goal(given: PerColumn, found: PerColumn) -> PerColumn:
            requested = jnp.minimum(problem.tolerance.rtol * given, backward * found)
            return jnp.minimum(jnp.maximum(requested, rounding / 4 * found), MOST_ERROR / 4 * given)

        return self.solver.solve(ritz.beside(problem), rhs, goal).x
