"""The eigenvector functions of Kocsor, Dombi and Bálint, in a form that does not cancel.

Each is `|x|^degree` times a function of the direction of x. That one depends only on the Rayleigh
quotient theta and the misfit `|Ax - theta x|^2 / |x|^2`.
"""

from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._core.accuracy import MOST_ERROR, Accuracy, rounding_level
from .._core.dtypes import (
    Numbers,
    RealLike,
    as_numbers,
    as_real_scalar,
    epsilon,
    is_traced,
    real_dtype,
)
from .._core.options import Tolerance
from .._core.stages import as_stage
from .._core.vectors import Real, inner, largest_entry, normalise, safe_norm, vdot
from .._linalg.proportion import at_unit_size
from .._operators.base import LinearMap
from .._operators.convert import OperatorLike, as_matrix_pair, as_square_operator

FunctionKind: TypeAlias = Literal["f", "g+", "g-"]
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


def check_function(kind: object, weight: RealLike) -> EigenvectorFunction:
    if not isinstance(kind, str) or kind not in _SIGNS:
        raise ValueError(f'`kind` must be "f", "g+" or "g-", but is {kind!r}.')
    array = as_real_scalar(weight, "weight")
    if not is_traced(weight) and not 0 <= float(np.asarray(weight)) <= 1:
        raise ValueError(f"`weight` must lie between 0 and 1, but is {weight}.")
    return EigenvectorFunction(_SIGNS[kind], array)


def check_operands(
    A: OperatorLike, x: Numbers, name: str
) -> tuple[LinearMap, Inexact[Array, " n"]]:
    """The operator, and the vector called `name` in the working dtype of the two."""
    operator, shape = as_square_operator(A, "A"), as_numbers(x, name).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"`{name}` must be a vector, but has shape {shape}. Use `jax.vmap` for a batch."
        )
    if operator.shape not in (None, 2 * shape):
        raise ValueError(f"`A` has shape {operator.shape}, but `{name}` has {shape[0]} entries.")
    pencil, x = as_matrix_pair(operator, None, x)
    return pencil.A, x


def eigenvector_function(
    A: OperatorLike, x: Numbers, *, kind: FunctionKind = "f", weight: RealLike = 0.0
) -> Real:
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


@as_stage
def _evaluate(function: EigenvectorFunction, A: LinearMap, x: Inexact[Array, " n"]) -> Real:
    function = function.in_dtype(x.dtype)
    x, x_unit = at_unit_size(x)
    at_origin = inner(x, x) == 0
    x = jnp.where(at_origin, 1, x)
    image, image_unit = at_unit_size(A._general_product(x).astype(x.dtype))
    square = inner(x, x)
    quotient = vdot(x, image) / square
    residual = image - quotient * x
    misfit = inner(residual, residual) / square
    if function.sign:
        misfit += quotient.imag**2

    # f has two factors of this size and g has one. Its square alone might overflow.
    half = (x_unit * jnp.sqrt(square)) ** (1 - function.weight)
    size = half * image_unit * half
    value = size * function.on_sphere(quotient.real, misfit) * (1 if function.sign else size)
    undefined = ~function.is_valid | (at_origin & (function.weight == 1))
    return jnp.where(undefined, jnp.nan, jnp.where(at_origin, 0, value))


class RitzPair(NamedTuple):
    """A unit vector, its Rayleigh quotient, and `A x - quotient x`."""

    vector: Float[Array, " n"]
    quotient: Real
    residual: Float[Array, " n"]

    @staticmethod
    def at(x: Float[Array, " n"], guess: Real, residual: Float[Array, " n"]) -> "RitzPair":
        """The pair at a unit vector x, given `A x - guess x`."""
        for _ in range(2):  # The second pass removes the rounding error of the first.
            correction = inner(x, residual)
            guess, residual = guess + correction, residual - correction * x
        return RitzPair(x, guess, residual)


class CheckedPair(NamedTuple):
    """A pair whose residual comes from a product of its own, with the rounding level there."""

    pair: RitzPair
    residual_norm: Real
    rounding: Real


class RealEigenproblem(eqx.Module):
    """The caller's matrix is `unit * (apply + shift I)`, and the other fields are in that unit.

    Attributes:
        generic: A random vector whose entries are of size 1/2 to 1.
        width: A lower bound on the diameter of the field of values, which for a symmetric matrix
            is the width of the spectrum.
        least_row: The size of the smallest row that is not zero, and at most one.
        least_column: Likewise.
    """

    operator: LinearMap
    function: EigenvectorFunction
    tolerance: Tolerance
    unit: Real
    shift: Real
    generic: Float[Array, " n"]
    width: Real
    least_row: Real
    least_column: Real

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.operator._general_product(x) / self.unit

    def apply_transpose(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.vjp(self.apply, x)[1](x)[0]

    def eigenvalue(self, quotient: Real) -> Real:
        return self.unit * (quotient + self.shift)

    def height(
        self, quotient: Float[Array, "*points"], misfit: Float[Array, "*points"]
    ) -> Float[Array, "*points"]:
        """The eigenvector function at a unit vector with this squared residual."""
        return self.function.on_sphere(quotient + self.shift, misfit)

    def check(self, x: Float[Array, " n"]) -> CheckedPair:
        """The direction of x as it would be returned, judged afresh with two products."""
        x = normalise(at_unit_size(x)[0])
        x = jnp.where(largest_entry(x, x) < 0, -x, x)
        pair = RitzPair.at(x, jnp.zeros_like(self.unit), self.apply(x))
        return CheckedPair(pair, safe_norm(pair.residual), self._rounding(pair))

    def _rounding(self, pair: RitzPair) -> Real:
        """The largest residual that rounding excuses at this pair."""
        x, value, rtol = pair.vector, jnp.abs(pair.quotient + self.shift), self.tolerance.rtol
        # Rounding x and the terms of `A x` acts like a random change to each entry of x. Large
        # entries of A that x does not touch thus excuse nothing. A null vector may touch none, and
        # is held to the least size that an eigenvalue of a graded A is likely to have.
        terms = self.apply(self.generic * x)
        least = jnp.maximum(self.least_row * self.least_column, jnp.finfo(x.dtype).tiny ** 0.3)
        rounding = rounding_level(jnp.maximum(safe_norm(terms), least))
        # Nor may the rounding of the large rows hide the small ones, wherever x lies.
        rows = abs(terms) / jnp.maximum(abs(x), epsilon(x.dtype) ** 0.5) + least
        accuracy = Accuracy.of(x, pair.residual, value, rows, None, inner)
        allowed = accuracy.allowed(rtol)
        rounding = jnp.where(accuracy.error <= allowed, rounding, jnp.minimum(rounding, allowed))
        # Without symmetry an eigenvalue can be further off than its residual.
        smallest = jnp.maximum(value, jnp.minimum(self.least_row, self.least_column))
        rounding = jnp.minimum(rounding, MOST_ERROR / 2 * smallest)
        return jnp.maximum(rounding, rounding_level(jnp.abs(pair.quotient)))

    def accepts(
        self, quotient: Real, residual_norm: Real, rounding: Real, share: float = 1.0
    ) -> Bool[Array, ""]:
        """Whether this is a zero of the function, to within a `share` of the tolerance."""
        value = quotient + self.shift
        bound = self.tolerance.bound(jnp.minimum(self.width, jnp.abs(value)))
        allowed = share * jnp.maximum(bound, rounding)
        return (residual_norm <= allowed) & (-self.function.sign * value <= allowed)

    def is_solved_by(self, checked: CheckedPair) -> Bool[Array, ""]:
        return self.accepts(checked.pair.quotient, checked.residual_norm, checked.rounding)
