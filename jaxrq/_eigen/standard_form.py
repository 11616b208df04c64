"""A pencil as one dense Hermitian matrix."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

from .eigenproblem import Eigenproblem
from .ritz import set_aside


class Cholesky(eqx.Module):
    """`B = L L'`. For the identity `L` is `None`."""

    L: Inexact[Array, "n n"] | None

    def from_residuals(self, R: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return R if self.L is None else solve_triangular(self.L, R, lower=True)

    def to_vectors(self, Y: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return Y if self.L is None else solve_triangular(self.L, Y, lower=True, trans="C")


def standard_form(problem: Eigenproblem) -> tuple[Inexact[Array, "n n"], Cholesky]:
    """`L^-1 A L^-'`, in which each fixed entry has an eigenvalue above all others to itself."""
    matrix, free, cholesky = problem.matrix(problem.A), problem.A.free, Cholesky(None)
    if problem.B is not None:
        B = problem.matrix(problem.B)
        if free is not None:
            B += jnp.diag(~free).astype(B.dtype)
        cholesky = Cholesky(jnp.linalg.cholesky(B))
        matrix = cholesky.from_residuals(cholesky.from_residuals(matrix).conj().T)
    return matrix if free is None else set_aside(matrix, ~free), cholesky
