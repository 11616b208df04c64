"""Whether a mass matrix B is positive definite, to working precision."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon
from .._core.results import Failure, Status
from .._core.vectors import all_finite

MARGIN = 4
"""B must stay definite without this many `eps` of its diagonal, or it is so only by rounding."""


def is_definite(matrix: Inexact[Array, "n n"], free: Bool[Array, " n"] | None) -> Bool[Array, ""]:
    """Whether the rows and columns in `free` form a positive definite matrix."""
    if free is not None:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        matrix = jnp.where(free[:, None] & free[None], matrix, identity)
    margin = MARGIN * epsilon(matrix.dtype) * jnp.diagonal(matrix)
    return all_finite(jnp.linalg.cholesky(matrix - jnp.diag(margin)))


def mass_failures(definite: Bool[Array, ""], refuted: Bool[Array, ""]) -> list[Failure]:
    return [
        Failure(
            refuted,
            Status.not_positive_definite,
            "`B` is not positive definite to working precision. Entries on which it vanishes can "
            "be held with `fixed`, where the solver takes that.",
        ),
        Failure(
            ~definite,
            Status.unverified,
            "`B` is too ill-conditioned to be shown positive definite. For a few thousand "
            "unknowns, pass it as a dense array.",
        ),
    ]
