"""How fast Lanczos solves `crqopt` in the easy case: section 4 of Zhou, Bai and Li.

`eigenvalues` are those of A on the null space of the constraints, in any order, and `multiplier`
is that of the exact answer. With `n0` the shortest vector that meets the linear constraints,
`radius` is `sqrt(1 - |n0|^2)`, and `coupling` is the length of the part of `A n0` in that space.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.dtypes import as_numbers, working_dtype


class ErrorBounds(NamedTuple):
    """Bounds on the error of `value`, the 2-norm error of `vector`, and that of `multiplier`.

    They are NaN unless the multiplier lies below the eigenvalues.
    """

    value: Float[Array, "..."]
    vector: Float[Array, "..."]
    multiplier: Float[Array, "..."]


def krylov_errors(
    distance: Any, eigenvalues: Any, multiplier: Any, radius: Any, coupling: Any
) -> ErrorBounds:
    """The errors of an iterate whose search space passes within `distance` of the answer: (4.5)."""
    gaps, distance, radius, coupling = _checked(
        eigenvalues, multiplier, distance=distance, radius=radius, coupling=coupling
    )
    value = 4 * gaps[-1] * distance**2
    vector = 2 * jnp.sqrt(gaps[-1] / gaps[0]) * distance
    bounds = value, vector, (value + coupling * vector) / radius**2
    return ErrorBounds(*(jnp.where(gaps[0] > 0, bound, jnp.nan) for bound in bounds))


def lanczos_errors(
    steps: Any,
    eigenvalues: Any,
    multiplier: Any,
    radius: Any,
    coupling: Any,
    *,
    nearly_hard: bool = False,
) -> ErrorBounds:
    """The errors after a number of `steps`, or an array of them, each at least 1: (4.18).

    With `nearly_hard` they are those of (4.29), which start higher but fall at the rate that the
    second eigenvalue sets. That has the factor `(max - min) / (min - multiplier)` squared in the
    value, as its derivation gives. The paper prints it to the first power.

    Example:
        >>> import jaxrq
        >>> print(f"{jaxrq.bounds.lanczos_errors(10, [1.0, 9.0], 0.0, 1.0, 1.0).vector:.4f}")
        0.0117
    """
    gaps, steps, length = _checked(eigenvalues, multiplier, steps=steps, radius=radius)
    distance = length * _chebyshev_decay(steps, gaps[0], gaps[-1])
    if nearly_hard:
        factor, second = (gaps[-1] - gaps[0]) / gaps[0], gaps[min(1, len(gaps) - 1)]
        distance = length * factor * _chebyshev_decay(steps - 1, second, gaps[-1])
    distance = jnp.where(steps >= 1, distance, jnp.nan)
    return krylov_errors(distance, eigenvalues, multiplier, radius, coupling)


def _chebyshev_decay(degree: Array, low: Array, high: Array) -> Array:
    """The least size on `[low, high]` of a polynomial that is 1 at zero."""
    rate = (jnp.sqrt(high) - jnp.sqrt(low)) / (jnp.sqrt(high) + jnp.sqrt(low))
    return 2 * rate**degree / (1 + rate ** (2 * degree))


def _checked(eigenvalues: Any, multiplier: Any, **named: Any) -> list[Array]:
    """The ascending distances from the multiplier to the eigenvalues, then the other arguments."""
    named = {"eigenvalues": eigenvalues, "multiplier": multiplier} | named
    given = [as_numbers(x, name) for name, x in named.items()]
    dtype = working_dtype(*given)
    if given[0].ndim != 1 or len(given[0]) == 0 or given[1].ndim != 0:
        raise ValueError(
            "`eigenvalues` must be a vector and `multiplier` a scalar, but have shapes "
            f"{given[0].shape} and {given[1].shape}."
        )
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"The arguments {', '.join(named)} must be real.")
    eigenvalues, multiplier, *rest = (x.astype(dtype) for x in given)
    return [jnp.sort(eigenvalues) - multiplier, *rest]
