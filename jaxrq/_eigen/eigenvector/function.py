"""The eigenvector functions of Kocsor, Dombi and Bálint, in a form that does not cancel.

Each is `|x|^degree` times a function of the direction of x. That one depends only on the Rayleigh
quotient theta and the misfit `|Ax - theta x|^2 / |x|^2`.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from ..._core.dtypes import as_numbers, is_traced, real_dtype
from ..._core.vectors import Real, add_scaled, inner, scale, vdot
from ..._linalg.proportion import at_unit_size
from ..._operators.base import LinearMap
from ..._operators.convert import as_square_operator
from ..._operators.pencil import as_pencil

_SIGNS = {"f": 0, "g+": 1, "g-": -1}


class EigenvectorFunction(eqx.Module):
    """Which function: `sign` is that of the eigenvalues at which it vanishes, and 0 for all."""

    sign: int = eqx.field(static=True)
    weight: Shaped[Array, ""]

    @property
    def degree(self) -> Real:
        """The degree of homogeneity in x."""
        return (2 if self.sign else 4) * (1 - self.weight)

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return (self.weight >= 0) & (self.weight <= 1)

    def in_dtype(self, dtype: np.dtype) -> "EigenvectorFunction":
        return EigenvectorFunction(self.sign, self.weight.astype(real_dtype(dtype)))

    def on_sphere(
        self, quotient: Float[Array, "*points"], misfit: Float[Array, "*points"]
    ) -> Float[Array, "*points"]:
        """The value at a unit vector. For g it is `hypot(theta, residual) - sign theta`."""
        if not self.sign:
            return misfit
        along, square = self.sign * quotient, quotient**2 + misfit
        # At a null vector g is the tip of a cone, and gets the gradient zero.
        length = jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))
        rationalised = misfit / jnp.where(along > 0, length + along, 1)
        return jnp.where(along > 0, rationalised, jnp.where(square <= 0, 0, length - along))


def check_function(kind: Any, weight: Any) -> EigenvectorFunction:
    if not isinstance(kind, str) or kind not in _SIGNS:
        raise ValueError(f'`kind` must be "f", "g+" or "g-", but is {kind!r}.')
    array = as_numbers(weight, "weight")
    if array.shape != () or jnp.iscomplexobj(array):
        raise ValueError(f"`weight` must be a real scalar, but is {weight!r}.")
    if not is_traced(weight) and not 0 <= float(weight) <= 1:
        raise ValueError(f"`weight` must lie between 0 and 1, but is {weight}.")
    return EigenvectorFunction(_SIGNS[kind], array)


def check_operands(A: Any, x: Any, name: str) -> tuple[LinearMap, Inexact[Array, " n"]]:
    """The operator, and the vector called `name` in the working dtype of the two."""
    operator, shape = as_square_operator(A, "A"), as_numbers(x, name).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"`{name}` must be a vector, but has shape {shape}. Use `jax.vmap` for a batch."
        )
    if operator.shape not in (None, 2 * shape):
        raise ValueError(f"`A` has shape {operator.shape}, but `{name}` has {shape[0]} entries.")
    pencil, x = as_pencil(operator, None, x)
    return pencil.A, x


def eigenvector_function(A: Any, x: Any, *, kind: Any = "f", weight: Any = 0.0) -> Real:
    """A function of x that is never negative, and is zero at the eigenvectors of `A`.

    With `weight=0`, and otherwise divided by `|x|^(4 weight)` for f and `|x|^(2 weight)` for g:

        f  = |x|^2 |Ax|^2 - |x'Ax|^2
        g+ = |x| |Ax| - Re x'Ax,  zero for the eigenvalues that are real and not negative
        g- = |x| |Ax| + Re x'Ax,  zero for those that are real and not positive

    They are computed from the residual `Ax - theta x`, so they stay accurate near a zero, where
    the formulas above cancel. At `x = 0` the value is zero, or NaN if `weight` is 1.

    Args:
        A: A square operator, real or complex, in any form that `as_operator` takes. It need not be
            symmetric, and an array stands for itself.
        x: A vector. Use `jax.vmap` for several.
        kind: "f", "g+" or "g-".
        weight: Between 0 and 1. At 1 the length of x does not matter. It may be traced, and then
            gives NaN if it is out of range.

    Example:
        >>> import numpy as np, jaxrq
        >>> A = np.array([[1.0, 1.0], [0.0, 3.0]])
        >>> print(jaxrq.eigenvector_function(A, np.array([1.0, 2.0])))
        0.0
        >>> print(jaxrq.eigenvector_function(A, np.array([0.0, 2.0])))
        16.0

    References:
        Kocsor, Dombi and Bálint, An optimization based algorithm for determining eigenpairs of
        large real matrices, equations (2.1) to (2.4).
    """
    return _evaluate(check_function(kind, weight), *check_operands(A, x, "x"))


@eqx.filter_jit
def _evaluate(function: EigenvectorFunction, A: LinearMap, x: Inexact[Array, " n"]) -> Real:
    function = function.in_dtype(x.dtype)
    x, x_unit = at_unit_size(x)
    at_origin = inner(x, x) == 0
    x = jnp.where(at_origin, 1, x)
    image, image_unit = at_unit_size(A._general_product(x).astype(x.dtype))
    square = inner(x, x)
    quotient = scale(1 / square, vdot(x, image))
    residual = add_scaled(image, -quotient, x)
    misfit = inner(residual, residual) / square
    if function.sign:
        misfit += quotient.imag**2

    # f has two factors of this size and g has one. Its square alone might overflow.
    half = (x_unit * jnp.sqrt(square)) ** (1 - function.weight)
    size = half * image_unit * half
    value = size * function.on_sphere(quotient.real, misfit) * (1 if function.sign else size)
    undefined = ~function.is_valid | (at_origin & (function.weight == 1))
    return jnp.where(undefined, jnp.nan, jnp.where(at_origin, 0, value))
