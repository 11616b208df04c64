"""Problems for `crqopt` with a prescribed reduced form: section 5.1 of Zhou, Bai and Li."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.dtypes import as_numbers, is_traced, working_dtype
from .._ground.operators.dense import matmul
from .._ground.options import check_key, static_count
from .._ground.vectors import inner, normalise, reciprocal


class ConstrainedProblem(NamedTuple):
    """`jaxrq.crqopt(*problem)` solves it."""

    A: Float[Array, "n n"]
    C: Float[Array, "n m"]
    b: Float[Array, " m"]


def chebyshev_nodes(low: Any, high: Any, count: Any) -> Float[Array, " count"]:
    """The extreme points of a Chebyshev polynomial, from `high` down to `low`.

    As a spectrum they make Lanczos about as slow as its bounds allow.
    """
    angles = jnp.linspace(0, jnp.pi, static_count(count, "count"), dtype=working_dtype(low, high))
    return (high + low) / 2 + (high - low) / 2 * jnp.cos(angles)


def constrained_problem(
    eigenvalues: Any, g: Any = None, *, num_constraints: Any = 100, zeta: Any = 0.9, key: Any = None
) -> ConstrainedProblem:
    """A dense problem that reduces to `y' diag(eigenvalues) y + 2 g'y` on `|y|^2 = 1 - zeta^2`.

    Args:
        eigenvalues: Those of A on the null space of the constraints. If they are positive, A is
            positive semidefinite.
        g: One entry for each eigenvalue. The default is ones.
        num_constraints: The number of random columns of C.
        zeta: The length of the shortest vector that meets them, between 0 and 1.
        key: The key for C. The multiplier and the errors of Lanczos do not depend on it.

    Example:
        >>> import jaxrq
        >>> problem = jaxrq.gallery.constrained_problem(jaxrq.gallery.chebyshev_nodes(1, 100, 1000))
        >>> print(f"{jaxrq.crqopt(*problem).multiplier:.2f}")
        -42.60
    """
    check_key(key)
    d, m = as_numbers(eigenvalues, "eigenvalues"), static_count(num_constraints, "num_constraints")
    g = jnp.ones_like(d) if g is None else as_numbers(g, "g")
    dtype = working_dtype(d, g)
    if d.ndim != 1 or g.shape != d.shape or jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            "`eigenvalues` and `g` must be real vectors of one length, but are "
            f"{jax.typeof(d)} and {jax.typeof(g)}."
        )
    if m == 0 or (not is_traced(zeta) and not 0 < zeta < 1):
        raise ValueError("`num_constraints` must be at least 1, and `zeta` between 0 and 1.")
    d, g, zeta = d.astype(dtype), g.astype(dtype), jnp.asarray(zeta, dtype)

    keys = jax.random.split(jax.random.key(0) if key is None else key)
    C = jax.random.normal(keys[0], (len(d) + m, m), dtype)
    direction = normalise(jax.random.normal(keys[1], (m,), dtype))
    Q, R = jnp.linalg.qr(C, mode="complete")
    border = jnp.outer(g, direction) / zeta
    corner = inner(g, g * reciprocal(jnp.abs(d))) / zeta**2 * jnp.eye(m, dtype=dtype)
    A = matmul(Q, matmul(jnp.block([[corner, border.T], [border, jnp.diag(d)]]), Q.T))
    return ConstrainedProblem((A + A.T) / 2, C, zeta * matmul(direction, R[:m]))
