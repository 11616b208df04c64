"""Direct solves with `A - shift B`, for band matrices and for arrays reduced to bands."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.lanes import only_if
from .._core.space import Space
from .._core.vectors import Real, least_entry
from .._linalg.bands import solve_shifted
from .._linalg.cg import Linear
from .._linalg.definite import Cholesky
from .._linalg.householder import Rotation, tridiagonalise
from .._linalg.orthonormal import set_aside
from .._operators.measure import on_free
from .._pencil.pencil import Scaled
from .._pencil.shifted import Shifted, ShiftedSolver
from .reduction import Eigenproblem


class Resolvent(ShiftedSolver):
    """The bands of A and B, or those of T and I where `A = L Q T Q' L'` and `B = L L'`.

    `least` is the scale of the smallest row.
    """

    A: Inexact[Array, "bands n"]
    B: Inexact[Array, "bands n"]
    cholesky: Cholesky | None
    rotation: Rotation | None
    least: Real
    free: Bool[Array, " n"] | None
    space: Space = eqx.field(static=True)

    def preconditioner(self, system: Shifted) -> Linear:
        return functools.partial(self, system.just_below)

    def __call__(self, shifts: PerColumn, R: Block, damping: PerColumn | None = None) -> Block:
        """Column j is `(A - shifts[j] B)^-1 r`.

        With a damping `eta` that is not all zero, an eigenvector at a distance `g` from the shift
        is weighted by `g / (g^2 + eta^2)` in place of `1 / g`.
        """

        def plain(X: Array) -> Array:
            # An eigenvalue can lie so near a round number that the solution would overflow.
            perturbation = 1.6 * epsilon(X.dtype) * jnp.maximum(jnp.abs(shifts), self.least)
            return solve_shifted(self.A, self.B, shifts - perturbation, X)

        def damped(X: Array) -> Array:
            poles = shifts + 1j * damping  # type: ignore[operator]
            if not jnp.iscomplexobj(X):
                return solve_shifted(self.A, self.B, poles, X.astype(poles.dtype)).real
            both = solve_shifted(self.A, self.B, jnp.append(poles, poles.conj()), jnp.tile(X, 2))
            return (both[:, : len(poles)] + both[:, len(poles) :]) / 2

        X = self.space.flatten(R)
        X = X if self.cholesky is None else self.cholesky.from_residuals(X)
        X = X if self.rotation is None else self.rotation.apply(X, adjoint=True)
        if damping is None:
            X = plain(X)
        else:
            X = only_if(jnp.any(damping > 0), damped, only_if(~jnp.any(damping > 0), plain, X))
        X = X if self.rotation is None else self.rotation.apply(X, adjoint=False)
        X = X if self.cholesky is None else self.cholesky.to_vectors(X)
        return self.space.unflatten(on_free(self.free, X))


def band_resolvent(problem: Eigenproblem) -> Resolvent | None:
    """The resolvent, if both A and B are known to be band matrices and there is no C."""
    if problem.subspace.is_constrained:
        return None

    def bands(scaled: Scaled | None) -> Array | None:
        if scaled is None:
            return jnp.ones((1, problem.space.size), problem.dtype)
        found = scaled.operator._bands()
        return None if found is None else found * scaled.factor

    if (A := bands(problem.A)) is None or (B := bands(problem.B)) is None:
        return None
    A, B = (jnp.pad(X, ((0, max(len(A), len(B), 2) - len(X)), (0, 0))) for X in (A, B))
    free = problem.subspace.free
    if free is not None:
        kept = jax.vmap(jnp.roll, (None, 0))(free, -jnp.arange(len(A))) & free
        A, B = jnp.where(kept, A, 0).at[0].add((~free).astype(A.dtype)), jnp.where(kept, B, 0)
    return Resolvent(A, B, None, None, _least(problem), free, problem.space)


def reduces_to_bands(problem: Eigenproblem) -> bool:
    """Whether A is an array that is worth reducing to tridiagonal form."""
    plain = not problem.subspace.is_constrained and problem.preconditioner is None
    return problem.A.operator._is_array and plain and problem.space.size > 1


def any_resolvent(problem: Eigenproblem, active: Bool[Array, ""]) -> Resolvent | None:
    """That of band matrices, or else that of a dense A without a preconditioner, reduced once."""
    if not reduces_to_bands(problem):
        return band_resolvent(problem)
    free = problem.subspace.free
    rotation, diagonal, below = tridiagonalise(set_aside(problem.standard_form(active), free)[0])
    T = jnp.stack([diagonal, jnp.pad(below, (0, 1))]).astype(problem.dtype)
    identity = jnp.zeros_like(T).at[0].set(1)
    return Resolvent(T, identity, problem.cholesky, rotation, _least(problem), free, problem.space)


def _least(problem: Eigenproblem) -> Real:
    return jnp.minimum(least_entry(problem.rows), 1)
