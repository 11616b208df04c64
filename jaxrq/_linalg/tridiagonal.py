"""Shifted solves `(T - t) y = e1` with the leading block of a Lanczos matrix.

Each function is a loop over scalars, which costs O(size) however long the arrays are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.lanes import lane_maximum
from .._core.vectors import Real, select
from .secular import Moments


class Jacobi(NamedTuple):
    """`off_diagonal[j]` joins row j to the next, and so holds the residual of a leading block."""

    diagonal: Float[Array, " rows"]
    off_diagonal: Float[Array, " rows"]


class Resolvent(NamedTuple):
    """`y = (T - t)^-1 e1` and `w = dy/dt`, described without the vectors.

    `first` is `y[0]`. The residual of y in the large problem has length `tail`, and that of w
    has length `tail * tail_rate`.
    """

    first: Real
    moments: Moments
    tail: Real
    tail_rate: Real


def resolvent(matrix: Jacobi, size: Int[Array, ""], shift: Real) -> Resolvent:
    """The moments are the Taylor coefficients in t of the continued fraction `e1'(T - t)^-1 e1`."""
    count = lane_maximum(size)

    def add_row(i: Array, below: Resolvent) -> Resolvent:
        row = count - 1 - i
        beta = matrix.off_diagonal[row]
        m0, (m1, m2, m3, definite) = below.first, below.moments
        pivot = matrix.diagonal[row] - shift - beta**2 * m0
        c1, c2, c3 = 1 + beta**2 * m1, beta**2 * m2, beta**2 * m3
        m0 = 1 / pivot
        m1 = m0 * c1 * m0
        m2 = m0 * (c1 * m1 + c2 * m0)
        m3 = m0 * (c1 * m2 + c2 * m1 + c3 * m0)
        moments = Moments(m1, m2, m3, definite & (pivot > 0))
        above = Resolvent(m0, moments, below.tail * beta * m0, below.tail_rate + c1 * m0)
        return select(row < size, above, below)

    zero = jnp.zeros_like(shift)
    empty = Resolvent(zero, Moments(zero, zero, zero, jnp.array(True)), zero + 1, zero)
    return jax.lax.fori_loop(jnp.int32(0), count, add_row, empty)


def solve_with_derivative(
    matrix: Jacobi, size: Int[Array, ""], shift: Real, first: Real | float = 1.0
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """`y = first (T - t)^-1 e1` and `w = (T - t)^-1 y`, padded with zeros."""
    count = lane_maximum(size)

    def solve(shift: Real) -> Array:
        def eliminate(i: Array, state: tuple) -> tuple:
            row, (below, inverses) = count - 1 - i, state
            pivot = matrix.diagonal[row] - shift - matrix.off_diagonal[row] ** 2 * below
            inverse = jnp.where(row < size, 1 / pivot, 0)
            return inverse, inverses.at[row].set(inverse)

        def substitute(row: Array, state: tuple) -> tuple:
            carried, y = state
            entry = jnp.where(row < size, carried * inverses[row], 0)
            return -matrix.off_diagonal[row] * entry, y.at[row].set(entry)

        zero, zeros = jnp.zeros_like(shift), jnp.zeros_like(matrix.diagonal)
        _, inverses = jax.lax.fori_loop(jnp.int32(0), count, eliminate, (zero, zeros))
        return jax.lax.fori_loop(jnp.int32(0), count, substitute, (zero + first, zeros))[1]

    return jax.jvp(solve, (shift,), (jnp.ones_like(shift),))


class Sturm(NamedTuple):
    """The factorisation of `T - shift` from the top, which grows by a row in O(1).

    While `definite` holds, no Ritz value lies at or below `shift`, and `residual` is that of CG
    on `(A - shift) x = start`. It bounds the component of the start along every eigenvector with
    an eigenvalue at or below `shift`, since CG's polynomial is at least one there.
    """

    shift: Real
    correction: Real
    residual: Real
    definite: Bool[Array, ""]

    @staticmethod
    def at(shift: Real) -> "Sturm":
        return Sturm(shift, jnp.zeros_like(shift), jnp.ones_like(shift), jnp.isfinite(shift))

    def extend(self, alpha: Real, beta: Real) -> "Sturm":
        pivot = alpha - self.shift - self.correction
        ratio = beta / pivot
        return Sturm(self.shift, beta * ratio, self.residual * ratio, self.definite & (pivot > 0))


def sturm_sequence(matrix: Jacobi, size: Int[Array, ""], shift: Real) -> Sturm:
    """The sequence at `shift` for the first `size` rows."""

    def add_row(row: Array, state: Sturm) -> Sturm:
        return select(
            row < size, state.extend(matrix.diagonal[row], matrix.off_diagonal[row]), state
        )

    return jax.lax.fori_loop(jnp.int32(0), lane_maximum(size), add_row, Sturm.at(shift))
