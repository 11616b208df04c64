"""The reduction of a Hermitian matrix to a real tridiagonal one, on any device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.precision import matmul
from .._core.vectors import safe_norm, vdot, with_sign


class Rotation(NamedTuple):
    """The Q of `A = Q T Q'` without its first row and column, which are those of the identity.

    On a CPU it stays in the form of reflections. Elsewhere `entries` is the matrix itself, with
    which an accelerator multiplies faster.
    """

    entries: Inexact[Array, "m m"]
    factors: Inexact[Array, " m"]

    def apply(self, X: Inexact[Array, "n k"], *, adjoint: bool) -> Inexact[Array, "n k"]:
        rest = jax.lax.platform_dependent(
            X[1:],
            cpu=lambda X: jax.lax.linalg.ormqr(*self, X, transpose=adjoint),
            default=lambda X: matmul(self.entries.conj().T if adjoint else self.entries, X),
        )
        return jnp.concatenate([X[:1], rest])


def tridiagonalise(
    matrix: Inexact[Array, "n n"],
) -> tuple[Rotation, Float[Array, " n"], Float[Array, " m"]]:
    """Q, and the diagonal and the subdiagonal of T."""

    def on_cpu(matrix: Array) -> tuple[Rotation, Array, Array]:
        packed, diagonal, below, factors = jax.lax.linalg.tridiagonal(matrix)
        return Rotation(packed[1:, :-1], factors), diagonal, below

    def on_gpu(matrix: Array) -> tuple[Rotation, Array, Array]:
        reflections, diagonal, below = on_cpu(matrix)
        Q = jax.lax.linalg.householder_product(*reflections)
        return Rotation(Q, reflections.factors), diagonal, below

    return jax.lax.platform_dependent(
        matrix, cpu=on_cpu, cuda=on_gpu, rocm=on_gpu, default=_by_reflections
    )


def _by_reflections(matrix: Inexact[Array, "n n"]) -> tuple[Rotation, Array, Array]:
    """One reflection `I - tau v v'` for each column. JAX has no such reduction for a TPU."""
    rows = jnp.arange(len(matrix), dtype=jnp.int32)

    def reflect(A: Array, j: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        x, head = jnp.where(rows > j, A[:, j], 0), A[j + 1, j]
        beta = -with_sign(safe_norm(x), head.real)
        pivot, empty = head - beta.astype(A.dtype), beta == 0
        tau = jnp.where(empty, 0, -pivot / beta.astype(A.dtype))
        v = jnp.where(rows == j + 1, 1, x / jnp.where(empty, 1, pivot))
        w = tau * matmul(A, v)
        w -= tau * vdot(w, v) / 2 * v
        return A - jnp.outer(v, w.conj()) - jnp.outer(w, v.conj()), (v, beta, tau)

    reduced, steps = jax.lax.scan(reflect, matrix, rows[:-1])
    vectors, below, taus = steps
    Q = jax.lax.linalg.householder_product(vectors.T[1:], taus)
    return Rotation(Q, taus), jnp.diagonal(reduced).real, below
