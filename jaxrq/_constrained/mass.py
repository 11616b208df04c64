"""The matrix B on the null space of the constraints: its check, and solves with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon
from .._core.options import krylov_step_limit
from .._core.results import Failure, Status, any_failure
from .._core.space import Space
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    all_finite,
    dtype_of,
    inner,
    norm,
    reciprocal,
    select,
    size_of,
    zeros_like,
)
from .._linalg.cg import cg, probe_curvature
from .._linalg.definite import MARGIN, is_definite, mass_failures
from .._operators.base import LinearMap
from .._operators.dense import HermitianMatrix
from .._operators.measure import Prepared, Probes, symmetry_failure
from .subspace import Subspace

_FACTORISED_UP_TO = 256


class Mass(NamedTuple):
    """B with a diagonal of about one.

    Attributes:
        norm: A lower bound on its norm.
        factor: The Cholesky factor of `PBP + I - P`, where B is an array or small.
        sound: Whether it passed its checks. Otherwise no solve takes a step.
    """

    operator: LinearMap
    norm: Real
    factor: Inexact[Array, "n n"] | None
    sound: Bool[Array, ""]

    def solve(self, subspace: Subspace, rhs: Vector) -> Vector:
        """The x in the subspace with `P B x = P rhs`, to rounding."""
        factor, rhs = self.factor, subspace.project_twice(rhs)

        def by_factor(x: Array) -> Array:
            assert factor is not None
            return jax.scipy.linalg.cho_solve((factor, True), x)

        return cg(
            self.operator._apply,
            select(self.sound, rhs, zeros_like(rhs)),
            inner=inner,
            project=subspace.project,
            precondition=None if factor is None else by_factor,
            rtol=jnp.full_like(self.norm, epsilon(self.norm.dtype)),
            backward_tol=jnp.full_like(self.norm, jnp.inf),
            singular_below=jnp.zeros_like(self.norm),
            max_steps=krylov_step_limit(size_of(rhs)),
        )[0]


def as_mass(
    B: Prepared, subspace: Subspace, probes: Probes, rtol: Real
) -> tuple[Mass, list[Failure]]:
    operator, space, dtype = B.operator, Space.of(probes.uniform), dtype_of(probes.uniform)
    vectors = (probes.uniform, subspace.mask(probes.scrambled))
    images = tuple(operator._apply(x) for x in vectors)
    failures = [
        Failure(~all_finite(images), Status.non_finite, "A product with `B` holds NaN or inf."),
        symmetry_failure("B", B, vectors, images, rtol),
    ]

    factor = None
    if space.is_flat and (isinstance(operator, HermitianMatrix) or space.size <= _FACTORISED_UP_TO):
        matrix = operator._matrix(space.size, dtype)
        definite = is_definite(matrix, subspace.free)
        refuted = ~definite
        factor = jnp.linalg.cholesky(subspace.compress(matrix, jnp.ones_like(rtol)))
    else:
        definite, refuted, *_ = probe_curvature(
            lambda x: add_scaled(operator._apply(x), -MARGIN * epsilon(dtype), x),
            subspace.mask(probes.uniform),
            inner=inner,
            project=subspace.mask,
            precondition=None,
            active=~any_failure(failures),
            max_steps=krylov_step_limit(space.size),
        )
    failures += mass_failures(definite, refuted)
    size = norm(subspace.mask(images[1])) * reciprocal(norm(vectors[1]))
    return Mass(operator, size, factor, ~any_failure(failures)), failures
