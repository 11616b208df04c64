"""The mass matrix B: its diagonal, the test that it is definite, and its Cholesky factor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon
from .._core.options import krylov_step_limit
from .._core.results import Failure, Status
from .._core.space import Seed, Space
from .._core.vectors import Vector, magnitude
from .._operators.base import Columns, LinearMap
from .._operators.measure import on_free, random_signs
from .cg import probe_curvature

Square = Inexact[Array, "n n"]

DENSE_UP_TO = 256
"""Up to this size, any operator may be made dense."""

MAX_MATERIALISED_SIZE = 2048
"""Up to this size it may where that is asked for, or where an iteration has failed."""

MARGIN = 4
"""B must stay definite without this many `eps` of its diagonal, or it is so only by rounding."""


class Cholesky(NamedTuple):
    """`B = L L'`, and the change of variables `y = L'x`, in which B is the identity."""

    L: Square

    @staticmethod
    def of(matrix: Square) -> "Cholesky":
        """The factor is NaN if the matrix is not definite."""
        return Cholesky(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))

    def from_residuals(self, R: Columns) -> Columns:
        """`L^-1 R`."""
        return jax.lax.linalg.triangular_solve(self.L, R, left_side=True, lower=True)

    def to_vectors(self, Y: Columns) -> Columns:
        """`L^-' Y`."""
        return jax.lax.linalg.triangular_solve(
            self.L, Y, left_side=True, lower=True, transpose_a=True, conjugate_a=True
        )

    def solve(self, R: Columns) -> Columns:
        return self.to_vectors(self.from_residuals(R))

    def standard_form(self, A: Square) -> Square:
        """`L^-1 A L^-'`, which has the eigenvalues of the pencil."""
        return jax.lax.linalg.triangular_solve(
            self.L, self.from_residuals(A), lower=True, transpose_a=True, conjugate_a=True
        )


def diagonal_sizes(
    B: LinearMap, space: Space, dtype: np.dtype, free: Bool[Array, " n"] | None, seed: Seed
) -> Vector:
    """Positive numbers near the diagonal of B. For a function they are exact if B is diagonal."""
    if (diagonal := B._diagonal()) is not None:
        sizes = abs(space.unflatten(diagonal))
    else:
        # The row sums of a mass matrix stand in for its diagonal. Random signs serve any other.
        signs = [jax.tree.map(jnp.sign, random_signs(space, seed + i, dtype)) for i in (0, 1)]
        images = [
            abs(B._apply(on_free(free, x))) for x in (jax.tree.map(jnp.ones_like, signs[0]), *signs)
        ]
        sizes = jax.tree.map(lambda a, b, c: jnp.maximum(jnp.maximum(a, b), c), *images)
    sizes = on_free(free, sizes)
    fallback = magnitude(sizes)
    return jax.tree.map(lambda x: jnp.where((x > 0) & (x < jnp.inf), x, fallback), sizes)


def factorise_mass(
    matrix: Square, free: Bool[Array, " n"] | None, restrict: Callable[[Square], Square] | None
) -> tuple[Cholesky, list[Failure]]:
    """The factor of B, with the identity on the fixed entries, and whether B is definite.

    With `restrict`, the factor is that of `restrict(B)`.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if free is not None:
        matrix = jnp.where(free[:, None] & free[None], matrix, identity)
    lowered = matrix * (1 - MARGIN * epsilon(matrix.dtype) * identity)
    # One call: on a CPU, two batched LAPACK calls that run at once can wait for each other forever.
    both = jnp.stack([lowered, matrix if restrict is None else restrict(matrix)])
    test, factor = jax.lax.linalg.cholesky(both, symmetrize_input=False)
    definite = jnp.isfinite(test[-1, -1])
    return Cholesky(factor), _failures(definite, ~definite)


def probe_mass(
    apply: Callable[[Vector], Vector],
    sizes: Vector | None,
    start: Vector,
    active: Bool[Array, ""],
) -> list[Failure]:
    """Whether B is definite, from products alone.

    `apply` and the `Space.random` vector `start` keep to the free entries. `sizes` are those of
    `diagonal_sizes`, or `None` where they are one.
    """
    space, margin = Space.of(start), MARGIN * epsilon(jax.tree.leaves(start)[0].dtype)
    test = probe_curvature(
        lambda x: apply(x) - margin * (x if sizes is None else sizes * x),
        start,
        precondition=None if sizes is None else lambda r: r / sizes,
        active=active,
        max_steps=krylov_step_limit(space.size),
    )
    return _failures(test.definite, test.refuted)


def _failures(definite: Bool[Array, ""], refuted: Bool[Array, ""]) -> list[Failure]:
    return [
        Failure(
            refuted,
            Status.not_positive_definite,
            "`B` is not positive definite to working precision. `eigsh` takes a semidefinite or "
            'indefinite one where it can factorise, which "LM" and the other methods cannot. '
            "Elsewhere, entries on which it vanishes can be held with `fixed`.",
        ),
        Failure(
            ~definite,
            Status.unverified,
            "`B` is too ill-conditioned to be shown positive definite. For a few thousand "
            "unknowns, pass it as a dense array.",
        ),
    ]
