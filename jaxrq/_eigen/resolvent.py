"""Direct solves with `A - shift B`, for the operators that offer them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.space import Space
from .._core.vectors import scale
from .._linalg.bands import solve_shifted
from .._linalg.householder import Rotation, tridiagonalise
from .._operators.dense import HermitianMatrix
from .eigenproblem import Eigenproblem, Scaled, on_free
from .standard_form import Cholesky, standard_form


class _Reduction(eqx.Module):
    """`A = L Q T Q' L'` and `B = L L'`."""

    cholesky: Cholesky
    rotation: Rotation


class Resolvent(eqx.Module):
    """The bands of A and B, or of what a dense pencil was reduced to."""

    A: Inexact[Array, "bands n"]
    B: Inexact[Array, "bands n"]
    reduction: _Reduction | None
    free: Bool[Array, " n"] | None
    space: Space = eqx.field(static=True)

    def __call__(self, shifts: PerColumn, R: Block, damping: PerColumn | None = None) -> Block:
        """Column j is `(A - shifts[j] B)^-1 r`.

        With a damping `eta`, an eigenvector at a distance `g` from the shift is weighted by
        `g / (g^2 + eta^2)` in place of `1 / g`.
        """
        X = self.space.flatten(R)
        if self.reduction is not None:
            X = self.reduction.rotation.apply(
                self.reduction.cholesky.from_residuals(X), adjoint=True
            )
        if damping is None:
            # An eigenvalue can lie so near a round number that the solution would overflow.
            nudge = 1.6 * epsilon(X.dtype) * jnp.maximum(jnp.abs(shifts), 1)
            X = solve_shifted(self.A, self.B, shifts - nudge, X)
        else:
            poles = jax.lax.complex(shifts, damping)
            above = solve_shifted(self.A, self.B, poles, X.astype(poles.dtype))
            if jnp.iscomplexobj(X):
                X = (above + solve_shifted(self.A, self.B, poles.conj(), X)) / 2
            else:
                X = above.real
        if self.reduction is not None:
            X = self.reduction.cholesky.to_vectors(self.reduction.rotation.apply(X, adjoint=False))
        return self.space.unflatten(on_free(self.free, X))


def band_resolvent(problem: Eigenproblem) -> Resolvent | None:
    """The resolvent, if both A and B are known to be band matrices."""
    identity = jnp.ones((1, problem.space.size), problem.dtype)
    A, B = _bands(problem.A), identity if problem.B is None else _bands(problem.B)
    if A is None or B is None:
        return None
    A, B = (jnp.pad(X, ((0, max(len(A), len(B), 2) - len(X)), (0, 0))) for X in (A, B))
    free = problem.A.free
    if free is not None:
        kept = jax.vmap(jnp.roll, (None, 0))(free, -jnp.arange(len(A))) & free[None]
        A = jnp.where(kept, A, 0).at[0].add((~free).astype(A.dtype))
        B = jnp.where(kept, B, 0)
    return Resolvent(A, B, None, free, problem.space)


def any_resolvent(problem: Eigenproblem) -> Resolvent | None:
    """That of band matrices, or else that of a dense A without a preconditioner, reduced once."""
    is_dense = isinstance(problem.A.operator, HermitianMatrix) and problem.preconditioner is None
    if not is_dense or problem.space.size == 1:
        return band_resolvent(problem)
    matrix, cholesky = standard_form(problem)
    rotation, diagonal, below = tridiagonalise(matrix)
    A = jnp.stack([diagonal, jnp.pad(below, (0, 1))]).astype(problem.dtype)
    reduction = _Reduction(cholesky, rotation)
    return Resolvent(A, jnp.zeros_like(A).at[0].set(1), reduction, problem.A.free, problem.space)


def _bands(scaled: Scaled) -> Inexact[Array, "bands n"] | None:
    bands = scaled.operator._bands()
    return None if bands is None else scale(1 / scaled.unit, bands)
