"""The caller's preconditioner, restricted to the null space of the constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._core.results import Failure, Status
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    inner,
    matmul,
    power_of_two,
    reciprocal,
    safe_norm,
    scale,
)
from .._linalg.orthonormal import combination, coordinates
from .._operators.base import LinearMap
from .._operators.measure import Prepared, Probes, symmetry_failure
from .normals import Normals
from .subspace import Subspace

# A preconditioner may well work in a lower precision than the problem.
_ASYMMETRY = 1e-3

INDEFINITE = (
    "`preconditioner` is not positive definite. It should approximate the inverse of a definite "
    "matrix near `A - multiplier * B`, or for `trust_region` near `H + multiplier * B`."
)


class Preconditioner(NamedTuple):
    """M, and `M - MU (U'MU)^-1 U'M` for dense normals U.

    That oblique projection is the exact inverse on the subspace where M is exact on the whole
    space, which `PMP` is not.

    Attributes:
        unit: The signed power of two by which M is divided.
        correction: The rows of `(U'MU)^-1 U'M`, conjugated.
    """

    operator: LinearMap
    unit: Real
    correction: Inexact[Array, "m n"] | None

    def apply(self, subspace: Subspace, r: Vector) -> Vector:
        """The result lies in the subspace once it is projected, which the caller does."""
        z = subspace.mask(scale(1 / self.unit, self.operator._apply(r)))
        if self.correction is None or not isinstance(subspace.normals, Normals):
            return z
        return z - combination(coordinates(subspace.normals.basis, z), self.correction)


def as_preconditioner(
    M: Prepared, subspace: Subspace, probes: Probes
) -> tuple[Preconditioner, list[Failure]]:
    vectors = tuple(subspace.mask(x) for x in probes)
    rows = jax.tree.map(lambda *leaves: jnp.stack(leaves), *vectors)
    normals = subspace.normals
    U = normals.basis if isinstance(normals, Normals) and len(normals.basis) else None
    # One loop compiles the preconditioner once, however many vectors there are.
    products = jax.lax.map(
        lambda x: subspace.mask(M.operator._apply(x)),
        rows if U is None else jnp.concatenate([rows, U]),
    )
    images = tuple(jax.tree.map(lambda leaf, i=i: leaf[i], products) for i in range(2))
    length = safe_norm(vectors[0])
    unit = power_of_two(safe_norm(images[0]) * reciprocal(length))
    energies = jnp.stack([inner(x, y) for x, y in zip(vectors, images, strict=True)])

    correction = None
    if U is not None:
        MU = scale(1 / unit, products[2:])
        gram = jax.vmap(coordinates, (None, 0))(U, MU)
        absent = jnp.diagonal(gram) == 0
        correction = matmul(jnp.linalg.inv(gram + jnp.diag(absent).astype(gram.dtype)), MU)

    failures = [
        Failure(
            ~all_finite(products),
            Status.non_finite,
            "A product with `preconditioner` holds NaN or inf.",
        ),
        symmetry_failure("preconditioner", M, vectors, images, jnp.full_like(unit, _ASYMMETRY)),
        Failure(
            (length > 0) & ~(jnp.prod(jnp.sign(energies)) > 0),
            Status.not_positive_definite,
            INDEFINITE,
        ),
    ]
    return Preconditioner(M.operator, jnp.where(energies[0] < 0, -unit, unit), correction), failures
