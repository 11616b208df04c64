"""The multiplier as an eigenvalue of a quadratic eigenproblem (Zhou, Bai and Li, section 3.3)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.lanes import any_lane
from .._core.vectors import Real
from .._linalg.tridiagonal import Tridiagonal

MAX_ROWS = 300
"""The dense eigenproblem costs O(rows^3), and its shape is static."""


def leftmost_eigenvalue(matrix: Tridiagonal, size: Int[Array, ""], weight: Real) -> Real:
    """Of `(T - lam)^2 w = weight^2 e1 e1'w`, for the first `size` rows of T. It is real.

    The result is NaN for no rows, for more than `MAX_ROWS`, and off the CPU, where JAX has no
    general eigensolver for every device.
    """
    rows = min(len(matrix.diagonal), MAX_ROWS)
    usable = (size > 0) & (size <= rows)
    kept = (jnp.arange(rows, dtype=jnp.int32) < size) & usable
    # Rows not in use are uncoupled and lie to the right, so that LAPACK sets them aside.
    diagonal = jnp.where(kept, matrix.diagonal[:rows], jnp.abs(matrix.diagonal[0]))
    beside = jnp.where(kept[1:], matrix.off_diagonal[: rows - 1], 0)
    T = jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    corner = jnp.zeros_like(T).at[0, 0].set(weight**2)
    linearised = jnp.block([[T, -corner], [-jnp.diag(kept.astype(T.dtype)), T]])

    def solve(L: Float[Array, "rows rows"]) -> Real:
        return jax.lax.platform_dependent(
            L, cpu=lambda L: jnp.min(jnp.linalg.eigvals(L).real), default=unknown
        )

    def unknown(L: Float[Array, "rows rows"]) -> Real:
        return jnp.full((), jnp.nan, L.dtype)

    return jnp.where(usable, jax.lax.cond(any_lane(usable), solve, unknown, linearised), jnp.nan)
