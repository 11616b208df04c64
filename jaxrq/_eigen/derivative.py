"""The derivative of an invariant subspace, by the implicit function theorem.

With `A X = B X H` and `X'BX = I`, the tangent of X that does not turn within the subspace solves a
Sylvester equation on the complement. The equation holds the full H, which only its solver takes
to be diagonal, so higher orders are right at repeated eigenvalues too.

One rule serves two uses. For `basis`, all columns form one subspace. For `eigenvectors`, each
cluster of equal eigenvalues is a subspace of its own, and H is block diagonal. A simple eigenpair
then depends on no other, whatever repeats or is cut through elsewhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core import blocks
from .._core.blocks import Block, Small
from .._core.implicit import (
    filter_custom_jvp,
    harmless,
    hermitian_solve,
    partial_jvp,
    substitute,
    undefined_derivative,
)
from .._core.vectors import add_scaled, matmul, reciprocal, scale
from .complement import Complement, Iterative
from .eigenproblem import Eigenproblem, Scaled, on_free
from .ritz import Ritz

Groups = Bool[Array, "k k"]


class Operators(NamedTuple):
    A: Scaled
    B: Scaled | None

    def apply(self, X: Block) -> tuple[Block, Block]:
        return self.A(X, hermitian=True), self.weigh(X)

    def weigh(self, X: Block) -> Block:
        return X if self.B is None else self.B(X, hermitian=True)


class Subspace(NamedTuple):
    basis: Block
    projected: Small


class Linearisation(NamedTuple):
    """The answer, ascending, and what solves with it. None of it is differentiated."""

    problem: Eigenproblem
    ritz: Ritz
    complement: Complement
    tied: Bool[Array, " k"] | None
    failed: Bool[Array, ""]
    key: PRNGKeyArray


def attach_derivative(operators: Operators, at: Linearisation) -> tuple[Subspace, Subspace]:
    """The answer as a function of the operators: cluster by cluster, and as a whole."""
    values, clusters = at.ritz.values, at.ritz.clusters(at.problem)
    answer = Subspace(at.ritz.vectors, jnp.diag(values).astype(at.problem.dtype))
    tied = at.tied
    if tied is None:
        # The compiler drops this unless a derivative is taken.
        assert isinstance(at.complement, Iterative)
        tied = at.complement.meets(at.problem, at.ritz, ~at.failed, at.key)

    def by(groups: Groups) -> Subspace:
        undefined = at.failed | jnp.any(groups & tied[None], axis=1)
        return undefined_derivative(undefined, _implicit(operators, answer, groups, undefined, at))

    return by(clusters), by(jnp.ones_like(clusters))


@filter_custom_jvp
def _implicit(
    operators: Operators,
    answer: Subspace,
    groups: Groups,
    undefined: Bool[Array, " k"],
    at: Linearisation,
) -> Subspace:
    return answer


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Subspace, Subspace]:
    operators, _, groups, undefined, at = primals
    answer = _implicit(*primals)

    # Where there is no derivative, any finite and generic numbers will do.
    operators, generic = harmless(at.failed, operators), at.problem.random(at.key, len(groups))
    X = jax.tree.map(
        lambda other, x: substitute(jax.lax.broadcast_to_rank(undefined, x.ndim), other, x),
        generic,
        answer.basis,
    )
    H = substitute(
        undefined[None], jnp.eye(len(groups), dtype=answer.projected.dtype), answer.projected
    )
    BX = operators.weigh(X)

    def within(Y: Block, Z: Block) -> Small:
        return jnp.where(groups, blocks.gram(Y, Z), 0)

    def linearised(Z: Block) -> Block:
        along = within(BX, Z)
        AZ, BZ = operators.apply(add_scaled(Z, -1, blocks.mix(X, along)))
        force = add_scaled(AZ, -1, blocks.mix(BZ, H))
        return add_scaled(force, 1, blocks.mix(BX, along - within(X, force)))

    def residual(operators: Operators) -> tuple[Block, Block]:
        AX, BX = operators.apply(X)
        return add_scaled(AX, -1, blocks.mix(BX, H)), BX

    _, (d_residual, d_BX) = partial_jvp(residual, operators, tangents[0])
    inside = within(X, d_residual)
    rhs = add_scaled(blocks.mix(BX, inside), -1, d_residual)
    d_X = hermitian_solve(linearised, rhs, lambda rhs: _solve(at, groups, undefined, rhs))
    if operators.B is not None:
        stretch = blocks.hermitian_part(within(X, d_BX))
        d_X = add_scaled(d_X, -0.5, blocks.mix(X, stretch))
        inside += (matmul(stretch, H) - matmul(H, stretch)) / 2

    # Columns without a derivative are tied to the inputs that spoil them.
    d_X = add_scaled(d_X, jnp.where(undefined, jnp.diagonal(inside), 0), generic)
    return answer, Subspace(d_X, blocks.hermitian_part(inside))


def _solve(at: Linearisation, groups: Groups, undefined: Bool[Array, " k"], rhs: Block) -> Block:
    """The inverse of the linearised equation: on the Ritz vectors, and on their complement."""
    # A cotangent is arbitrary, on the fixed entries too.
    ritz, rhs = at.ritz, on_free(at.problem.A.free, rhs)
    rhs = blocks.select_columns(undefined, jax.tree.map(jnp.zeros_like, rhs), rhs)
    inverse_gaps = jnp.where(groups, 1, reciprocal(ritz.values[:, None] - ritz.values[None]))
    along = blocks.gram(ritz.vectors, rhs)
    outside, solved = at.complement.solve(at.problem, ritz, rhs)
    Z = add_scaled(outside, 1, blocks.mix(ritz.vectors, along * inverse_gaps.astype(along.dtype)))
    Z = scale(jnp.where(solved, 1, jnp.nan), Z)
    return blocks.select_columns(undefined, rhs, Z)
