"""The error and sensitivity bounds of three papers, for Hermitian A and definite B.

- `krylov_errors` and `lanczos_errors` say how fast Lanczos solves `crqopt` in the easy case. Their
  equation numbers are those of Zhou, Bai and Li.
- `eigenvector_function_error`, `complementary_mean` and `eigenvector_error` say what the value of
  an eigenvector function tells of an eigenpair. Theirs are those of Kocsor, Dombi and Bálint, An
  optimization based algorithm for determining eigenpairs of large real matrices.
- The others say how well a Rayleigh quotient approximates an eigenvalue. Theirs are those of
  Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with applications in gradient methods.
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ._core.dtypes import Numbers, RealLike, as_numbers, as_real_scalar, is_traced, working_dtype
from ._core.vectors import Real, inner, safe_norm
from ._linalg.proportion import at_unit_size
from ._operators.convert import OperatorLike, as_matrix_pair
from ._real.eigenvector_function import check_function

__all__ = [
    "ErrorBounds",
    "chordal_error",
    "complementary_mean",
    "eigenvalue_error",
    "eigenvector_error",
    "eigenvector_function_error",
    "inverse_eigenvalue_error",
    "krylov_errors",
    "lanczos_errors",
    "quotient_sensitivity",
    "quotient_sensitivity_limit",
    "rayleigh_error",
]

_Index: TypeAlias = int | np.integer | np.ndarray | Array
_Quotient: TypeAlias = Literal["standard", "harmonic", "homogeneous"]


class ErrorBounds(NamedTuple):
    """Bounds on the error of `value`, the 2-norm error of `vector`, and that of `multiplier`.

    They are NaN unless the multiplier lies below the eigenvalues.
    """

    value: Float[Array, "..."]
    vector: Float[Array, "..."]
    multiplier: Float[Array, "..."]


def krylov_errors(
    distance: Numbers,
    eigenvalues: Numbers,
    multiplier: RealLike,
    radius: RealLike,
    coupling: RealLike,
) -> ErrorBounds:
    """The errors of an iterate whose search space passes within `distance` of the answer: (4.5).

    Args:
        distance: One distance, or an array of them.
        eigenvalues: Those of A on the null space of the constraints, in any order.
        multiplier: That of the exact answer.
        radius: `sqrt(1 - |n0|^2)`, for the shortest vector `n0` that meets the linear constraints.
        coupling: The length of the part of `A n0` in that null space.
    """
    gaps, distance, radius, coupling = _gaps(
        eigenvalues, multiplier, distance=distance, radius=radius, coupling=coupling
    )
    value = 4 * gaps[-1] * distance**2
    vector = 2 * jnp.sqrt(gaps[-1] / gaps[0]) * distance
    bounds = value, vector, (value + coupling * vector) / radius**2
    return ErrorBounds(*(jnp.where(gaps[0] > 0, bound, jnp.nan) for bound in bounds))


def lanczos_errors(
    steps: Numbers,
    eigenvalues: Numbers,
    multiplier: RealLike,
    radius: RealLike,
    coupling: RealLike,
    *,
    nearly_hard: bool = False,
) -> ErrorBounds:
    """The errors after a number of `steps`, or an array of them, each at least 1: (4.18).

    With `nearly_hard` they are those of (4.29), which start higher but fall at the rate that the
    second eigenvalue sets. That has the factor `(max - min) / (min - multiplier)` squared in the
    value, as its derivation gives. The paper prints it to the first power. The other arguments are
    those of `krylov_errors`.

    Example:
        >>> import jaxrq
        >>> print(f"{jaxrq.bounds.lanczos_errors(10, [1.0, 9.0], 0.0, 1.0, 1.0).vector:.4f}")
        0.0117
    """
    gaps, steps, length = _gaps(eigenvalues, multiplier, steps=steps, radius=radius)
    distance = length * _chebyshev_decay(steps, gaps[0], gaps[-1])
    if nearly_hard:
        factor, second = (gaps[-1] - gaps[0]) / gaps[0], gaps[min(1, len(gaps) - 1)]
        distance = length * factor * _chebyshev_decay(steps - 1, second, gaps[-1])
    distance = jnp.where(steps >= 1, distance, jnp.nan)
    return krylov_errors(distance, eigenvalues, multiplier, radius, coupling)


def eigenvalue_error(
    A: OperatorLike,
    u: Numbers,
    value: ArrayLike,
    *,
    B: OperatorLike | None = None,
    lowest_of_B: RealLike | None = None,
) -> Real:
    """An eigenvalue lies within `|Au - value Bu| / (lowest_of_B |u|)` of `value`.

    `residual_quotient` makes it least. With `B`, `lowest_of_B` is its lowest eigenvalue or a
    positive number below that. This is also (2.6) of Kocsor, Dombi and Bálint.
    """
    if (B is None) != (lowest_of_B is None):
        raise ValueError("`B` and `lowest_of_B`, its lowest eigenvalue, must be given together.")
    residual, u, _ = _residual(A, B, u, value)
    lowest = jnp.asarray(1 if B is None else lowest_of_B, residual.dtype)
    return jnp.where(lowest > 0, residual / (lowest * safe_norm(u)), jnp.nan)


def inverse_eigenvalue_error(A: OperatorLike, u: Numbers, value: ArrayLike) -> Real:
    """A distance from `1 / value` within which the inverse of an eigenvalue lies.

    It is `|Au / value - u| / |Au|`, which `harmonic_quotient` makes least. Section 2.3 prints the
    numerator as `|u / value - Au|`, which does not vanish at an eigenpair.
    """
    residual, _, image = _residual(A, None, u, value)
    return residual / safe_norm(image) / jnp.abs(jnp.asarray(value)).astype(residual.dtype)


def chordal_error(
    A: OperatorLike,
    u: Numbers,
    value: ArrayLike,
    *,
    B: OperatorLike | None = None,
    lowest_of_B: RealLike | None = None,
    eigenvalue: RealLike = 0.0,
) -> Real:
    """A bound on the chordal distance from `value` to an eigenvalue: (16), and section 4 with `B`.

    `homogeneous_quotient` makes it least. `eigenvalue` is the eigenvalue nearest to `value`, or a
    number of smaller size: the default always holds. The rest is as in `eigenvalue_error`.
    """
    # The bound has a limit at infinity, which a huge value reaches to rounding.
    value = as_numbers(value, "value")
    value = jnp.where(jnp.isinf(value), jnp.finfo(working_dtype(value)).max ** 0.5, value)
    bound = eigenvalue_error(A, u, value, B=B, lowest_of_B=lowest_of_B)
    for number in (value, eigenvalue):
        bound /= jnp.hypot(1, jnp.abs(jnp.asarray(number)).astype(bound.dtype))
    return bound


def rayleigh_error(eigenvalues: Numbers, index: _Index, angle: Numbers) -> Float[Array, "..."]:
    """The most that the standard quotient can differ from `eigenvalues[index]`: (22).

    It holds, and is attained, for vectors at `angle` to the eigenvector.
    """
    others, _, eigenvalue = _spectrum(eigenvalues, index)
    return jnp.max(jnp.abs(others - eigenvalue)) * jnp.sin(jnp.asarray(angle, others.dtype)) ** 2


def quotient_sensitivity(
    eigenvalues: Numbers, index: _Index, kind: _Quotient = "standard", *, target: RealLike = 0.0
) -> tuple[Real, Real]:
    """Bounds on the relative error of a quotient at `x + e`, as multiples of `|e|^2`.

    x is the unit eigenvector of `eigenvalues[index]`, and e is orthogonal to it. These are
    Propositions 4 and 5, which hold up to terms in `|e|^4`. The printed lower bound overlooks that
    errors of opposite sign cancel; where they can, this one is zero.

    Args:
        eigenvalues: The whole spectrum.
        index: Which eigenvalue is approximated. It must not be zero.
        kind: "standard", "harmonic" or "homogeneous".
        target: The target of the harmonic quotient.

    Returns:
        The lower and the upper bound.
    """
    spectrum, is_other, eigenvalue = _spectrum(eigenvalues, index)
    errors = _relative_error(spectrum, eigenvalue, kind, target)
    least = jnp.min(errors, where=is_other, initial=jnp.inf)
    most = jnp.max(errors, where=is_other, initial=-jnp.inf)
    return jnp.maximum(0, jnp.maximum(least, -most)), jnp.maximum(most, -least)


def quotient_sensitivity_limit(
    lowest: RealLike,
    highest: RealLike,
    eigenvalue: RealLike,
    kind: _Quotient = "standard",
    *,
    target: RealLike = 0.0,
) -> Real:
    """The upper bound of `quotient_sensitivity` from the ends of the spectrum alone: (24)."""
    low, high, chosen = _as_reals(lowest=lowest, highest=highest, eigenvalue=eigenvalue)
    other_root = jnp.asarray(target, low.dtype) if kind == "harmonic" else -1 / chosen
    points = jnp.stack([low, high, jnp.clip((chosen + other_root) / 2, low, high)])
    return jnp.max(jnp.abs(_relative_error(points, chosen, kind, target)))


def eigenvector_function_error(value: RealLike, x: Numbers, *, weight: RealLike = 0.0) -> Real:
    """An eigenvalue lies within `sqrt(value) / |x|^(2 - 2 weight)` of the Rayleigh quotient: (2.7).

    `value` is `eigenvector_function(A, x, weight=weight)`, of the kind "f". By (2.5) the result is
    `|Ax - theta x| / |x|`, for any square A. Only the bound needs A to be Hermitian, or normal.
    """
    value, x = as_real_scalar(value, "value"), as_numbers(x, "x")
    if x.ndim != 1:
        raise ValueError(f"`x` must be a vector, but has shape {x.shape}. Use `jax.vmap`.")
    length = safe_norm(x.astype(working_dtype(value, x)))
    function = check_function("f", weight).in_dtype(length.dtype)
    half = length ** (1 - function.weight)
    bound = jnp.sqrt(value.astype(length.dtype)) / half / half
    return jnp.where(function.is_valid, bound, jnp.nan)


def complementary_mean(eigenvalues: Numbers, index: _Index, coordinates: Numbers) -> Real:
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


def eigenvector_error(error: Numbers, eigenvalue: Numbers, mean: Numbers) -> Float[Array, "..."]:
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
    given = _as_reals(error=error, eigenvalue=eigenvalue, mean=mean)
    error, eigenvalue, mean = jnp.broadcast_arrays(*given)
    gap = jnp.abs(eigenvalue - mean)
    return jnp.where(error >= gap, 1, jnp.sqrt(error / jnp.where(error >= gap, 1, gap)))


def _as_reals(**named: Numbers) -> list[Float[Array, "..."]]:
    """The arguments as arrays in their common precision."""
    given = [as_numbers(x, name) for name, x in named.items()]
    for name, x in zip(named, given, strict=True):
        if jnp.iscomplexobj(x):
            raise ValueError(f"`{name}` must be real, but has dtype {x.dtype}.")
    return [x.astype(working_dtype(*given)) for x in given]


def _gaps(eigenvalues: Numbers, multiplier: RealLike, **others: Numbers) -> list[Array]:
    """The ascending distances from the multiplier to the eigenvalues, then the other arguments."""
    spectrum, shift, *rest = _as_reals(eigenvalues=eigenvalues, multiplier=multiplier, **others)
    if spectrum.ndim != 1 or len(spectrum) == 0 or shift.ndim != 0:
        raise ValueError(
            "`eigenvalues` must be a vector and `multiplier` a scalar, but have shapes "
            f"{spectrum.shape} and {shift.shape}."
        )
    return [jnp.sort(spectrum) - shift, *rest]


def _chebyshev_decay(degree: Array, low: Array, high: Array) -> Array:
    """The least size on `[low, high]` of a polynomial that is 1 at zero."""
    rate = (jnp.sqrt(high) - jnp.sqrt(low)) / (jnp.sqrt(high) + jnp.sqrt(low))
    return 2 * rate**degree / (1 + rate ** (2 * degree))


def _residual(
    A: OperatorLike, B: OperatorLike | None, u: Numbers, value: ArrayLike
) -> tuple[Real, Array, Array]:
    """`|Au - value Bu|`, u and `Au`, for a multiple u of the caller's that is of size one."""
    value = as_numbers(value, "value")
    if value.shape != ():
        raise ValueError(f"`value` must be a scalar, but has shape {value.shape}.")
    pencil, x = as_matrix_pair(A, B, u, value)
    x, _ = at_unit_size(x)
    a, b = pencil.apply(x)
    return safe_norm(a - value.astype(a.dtype) * b), x, a


def _spectrum(
    eigenvalues: Numbers, index: _Index
) -> tuple[Float[Array, " n"], Bool[Array, " n"], Real]:
    """The eigenvalues, which of them are not the chosen one, and the chosen one."""
    (spectrum,) = _as_reals(eigenvalues=eigenvalues)
    if spectrum.ndim != 1 or len(spectrum) < 2:
        raise ValueError(f"`eigenvalues` must be two or more reals, but is {spectrum!r}.")
    size = len(spectrum)
    if not is_traced(index) and not -size <= index < size:
        raise ValueError(f"`index` is {index}, which is out of range for {size} eigenvalues.")
    chosen = spectrum.at[index].get(mode="fill", fill_value=jnp.nan)
    return spectrum, jnp.ones(size, bool).at[index].set(False), chosen


def _relative_error(
    t: Float[Array, " n"], eigenvalue: Real, kind: _Quotient, target: RealLike
) -> Float[Array, " n"]:
    """What an eigenvector with the eigenvalue t contributes: Table 1, over the eigenvalue."""
    if kind not in (kinds := get_args(_Quotient)):
        raise ValueError(f"`kind` must be one of {', '.join(kinds)}, but is {kind!r}.")
    standard = (t - eigenvalue) / eigenvalue
    if kind == "standard":
        return standard
    # The homogeneous quotient is the harmonic one with this target (Proposition 3).
    target = jnp.asarray(target, t.dtype) if kind == "harmonic" else -1 / eigenvalue
    return standard * ((t - target) / (eigenvalue - target))
