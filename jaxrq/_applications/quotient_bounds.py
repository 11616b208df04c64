"""How well a Rayleigh quotient approximates an eigenvalue, for Hermitian A and definite B.

The equation numbers are those of Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with
applications in gradient methods.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._ground.dtypes import as_numbers, is_traced, working_dtype
from .._ground.operators.pencil import as_pencil
from .._ground.vectors import Real, add_scaled, safe_norm
from .._kernels.proportion import at_unit_size

_KINDS = ("standard", "harmonic", "homogeneous")


def eigenvalue_error(A: Any, u: Any, value: Any, *, B: Any = None, lowest_of_B: Any = None) -> Real:
    """An eigenvalue lies within `|Au - value Bu| / (lowest_of_B |u|)` of `value`.

    `residual_quotient` makes it least. With `B`, `lowest_of_B` is its lowest eigenvalue or a
    positive number below that.
    """
    if (B is None) != (lowest_of_B is None):
        raise ValueError("`B` and `lowest_of_B`, its lowest eigenvalue, must be given together.")
    residual, u, _ = _residual(A, B, u, value)
    lowest = jnp.asarray(1 if B is None else lowest_of_B, residual.dtype)
    return jnp.where(lowest > 0, residual / (lowest * safe_norm(u)), jnp.nan)


def inverse_eigenvalue_error(A: Any, u: Any, value: Any) -> Real:
    """A distance from `1 / value` within which the inverse of an eigenvalue lies.

    It is `|Au / value - u| / |Au|`, which `harmonic_quotient` makes least. Section 2.3 prints the
    numerator as `|u / value - Au|`, which does not vanish at an eigenpair.
    """
    residual, _, image = _residual(A, None, u, value)
    return residual / safe_norm(image) / jnp.abs(jnp.asarray(value)).astype(residual.dtype)


def chordal_error(
    A: Any, u: Any, value: Any, *, B: Any = None, lowest_of_B: Any = None, eigenvalue: Any = 0.0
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


def rayleigh_error(eigenvalues: Any, index: Any, angle: Any) -> Float[Array, "..."]:
    """The most that the standard quotient can differ from `eigenvalues[index]`: (22).

    It holds, and is attained, for vectors at `angle` to the eigenvector.
    """
    others, _, eigenvalue = _spectrum(eigenvalues, index)
    return jnp.max(jnp.abs(others - eigenvalue)) * jnp.sin(jnp.asarray(angle, others.dtype)) ** 2


def quotient_sensitivity(
    eigenvalues: Any, index: Any, kind: str = "standard", *, target: Any = 0.0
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
    lowest: Any, highest: Any, eigenvalue: Any, kind: str = "standard", *, target: Any = 0.0
) -> Real:
    """The upper bound of `quotient_sensitivity` from the ends of the spectrum alone: (24)."""
    given = [as_numbers(x, "eigenvalue") for x in (lowest, highest, eigenvalue)]
    low, high, eigenvalue = (x.astype(working_dtype(*given)) for x in given)
    other_root = jnp.asarray(target, low.dtype) if kind == "harmonic" else -1 / eigenvalue
    points = jnp.stack([low, high, jnp.clip((eigenvalue + other_root) / 2, low, high)])
    return jnp.max(jnp.abs(_relative_error(points, eigenvalue, kind, target)))


def _residual(A: Any, B: Any, u: Any, value: Any) -> tuple[Real, Array, Array]:
    """`|Au - value Bu|`, u and `Au`, for a multiple u of the caller's that is of size one."""
    value = as_numbers(value, "value")
    if value.shape != ():
        raise ValueError(f"`value` must be a scalar, but has shape {value.shape}.")
    pencil, u = as_pencil(A, B, u, value)
    u, _ = at_unit_size(u)
    a, b = pencil.apply(u)
    return safe_norm(add_scaled(a, -value, b)), u, a


def _spectrum(eigenvalues: Any, index: Any) -> tuple[Float[Array, " n"], Bool[Array, " n"], Real]:
    """The eigenvalues, which of them are not the chosen one, and the chosen one."""
    spectrum = as_numbers(eigenvalues, "eigenvalues")
    if spectrum.ndim != 1 or len(spectrum) < 2 or jnp.iscomplexobj(spectrum):
        raise ValueError(f"`eigenvalues` must be two or more reals, but is {spectrum!r}.")
    size = len(spectrum)
    if not is_traced(index) and not -size <= index < size:
        raise ValueError(f"`index` is {index}, which is out of range for {size} eigenvalues.")
    spectrum = spectrum.astype(working_dtype(spectrum))
    chosen = spectrum.at[index].get(mode="fill", fill_value=jnp.nan)
    return spectrum, jnp.ones(size, bool).at[index].set(False), chosen


def _relative_error(
    t: Float[Array, " n"], eigenvalue: Real, kind: str, target: Any
) -> Float[Array, " n"]:
    """What an eigenvector with the eigenvalue t contributes: Table 1, over the eigenvalue."""
    if kind not in _KINDS:
        raise ValueError(f"`kind` must be one of {', '.join(_KINDS)}, but is {kind!r}.")
    standard = (t - eigenvalue) / eigenvalue
    if kind == "standard":
        return standard
    # The homogeneous quotient is the harmonic one with this target (Proposition 3).
    target = jnp.asarray(target, t.dtype) if kind == "harmonic" else -1 / eigenvalue
    return standard * ((t - target) / (eigenvalue - target))
