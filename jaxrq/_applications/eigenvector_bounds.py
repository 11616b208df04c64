"""What the value of an eigenvector function says about an eigenpair, for Hermitian A.

The equation numbers are those of Kocsor, Dombi and Bálint, An optimization based algorithm for
determining eigenpairs of large real matrices. Their (2.6) is `eigenvalue_error`.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.dtypes import as_numbers, working_dtype
from .._ground.vectors import Real, inner, safe_norm
from .._kernels.proportion import at_unit_size
from .._problems.eigenvector.function import check_function
from .quotient_bounds import _spectrum


def eigenvector_function_error(value: Any, x: Any, *, weight: Any = 0.0) -> Real:
    """An eigenvalue lies within `sqrt(value) / |x|^(2 - 2 weight)` of the Rayleigh quotient: (2.7).

    `value` is `eigenvector_function(A, x, weight=weight)`, of the kind "f". By (2.5) the result is
    `|Ax - theta x| / |x|`, for any square A. Only the bound needs A to be Hermitian, or normal.
    """
    value, x = as_numbers(value, "value"), as_numbers(x, "x")
    if value.shape != () or jnp.iscomplexobj(value) or x.ndim != 1:
        raise ValueError(
            f"`value` must be a real scalar and `x` a vector, but have shapes {value.shape} and "
            f"{x.shape}. Use `jax.vmap` for a batch."
        )
    length = safe_norm(x.astype(working_dtype(value, x)))
    function = check_function("f", weight).in_dtype(length.dtype)
    half = length ** (1 - function.weight)
    bound = jnp.sqrt(value.astype(length.dtype)) / half / half
    return jnp.where(function.is_valid, bound, jnp.nan)


def complementary_mean(eigenvalues: Any, index: Any, coordinates: Any) -> Real:
    """The mean of the eigenvalues other than `eigenvalues[index]`, as x weights them: (2.9).

    `coordinates` are those of x in the orthonormal eigenvectors, or any multiple of them. The mean
    is the Rayleigh quotient of the part of x orthogonal to the chosen one, and NaN without any.
    """
    spectrum, is_other, chosen = _spectrum(eigenvalues, index)
    coordinates = as_numbers(coordinates, "coordinates")
    if coordinates.shape != spectrum.shape:
        raise ValueError(
            f"`coordinates` must have one entry for each of the {len(spectrum)} eigenvalues, but "
            f"has shape {coordinates.shape}."
        )
    sizes = jnp.abs(coordinates.astype(working_dtype(spectrum, coordinates)))
    sizes, _ = at_unit_size(jnp.where(is_other, sizes, 0))
    mean = inner(sizes, spectrum.astype(sizes.dtype) * sizes) / inner(sizes, sizes)
    return jnp.where(jnp.isnan(chosen), jnp.nan, mean)


def eigenvector_error(error: Any, eigenvalue: Any, mean: Any) -> Float[Array, "..."]:
    """A bound on the sine of the angle from x to an eigenvector: Proposition 2.6.

    It is `sqrt(error / |eigenvalue - mean|)` from (2.10), and at most 1. The printed (2.8) is the
    same for `abs(eigenvalue)` and `abs(mean)`, which is never sharper. Arrays broadcast.

    Args:
        error: A bound on the distance from the Rayleigh quotient of x to `eigenvalue`, such as
            `eigenvector_function_error`. With that distance itself the bound is attained.
        eigenvalue: The eigenvalue nearest to the Rayleigh quotient.
        mean: The `complementary_mean`, or a number between it and `eigenvalue`. At an end of the
            spectrum, the next eigenvalue is one.
    """
    named = {"error": error, "eigenvalue": eigenvalue, "mean": mean}
    given = [as_numbers(x, name) for name, x in named.items()]
    dtype = working_dtype(*given)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError("`error`, `eigenvalue` and `mean` must be real.")
    error, eigenvalue, mean = jnp.broadcast_arrays(*(x.astype(dtype) for x in given))
    gap = jnp.abs(eigenvalue - mean)
    return jnp.where(error >= gap, 1, jnp.sqrt(error / jnp.where(error >= gap, 1, gap)))
