"""What all operators can do."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Shaped

from ..dtypes import as_numbers, epsilon, working_dtype
from ..vectors import Real, Vector, multiply


class Operator(eqx.Module):
    """A linear map, as a pytree whose leaves are its stored values. `as_operator` makes one.

    `op @ x` takes a vector of shape `(n,)` or a block of shape `(n, k)`.
    """

    # NumPy must leave `array @ op` alone, or it would make an array of objects.
    __array_ufunc__ = None

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int] | None:
        """The shape, or `None` for a function, which learns it from its argument."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype | None:
        """The dtype of the stored values, or `None` for a function."""

    @abc.abstractmethod
    def _product(self, x: Inexact[Array, " columns *block"]) -> Inexact[Array, " rows *block"]:
        """The product with a vector or a block that is already in the working dtype."""

    @abc.abstractmethod
    def _specialise(self, size: int, dtype: np.dtype) -> "Operator":
        """This operator as a solver uses it on vectors of one size and dtype.

        Everything that it depends on is a leaf, and nothing is converted again in a product.
        """

    def _general_product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        """The product in which an array stands for itself, not for its Hermitian part."""
        return self._product(x)

    def _hermitian_product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        """The product that derivatives go through, which may symmetrise their tangents."""
        return self._product(x)

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        """The product with one vector, which is a pytree only for an operator on pytrees."""
        return self._hermitian_product(x) if for_derivative else self._product(x)

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        return self._product(jnp.eye(size, dtype=dtype))

    def _bands(self) -> Shaped[Array, "bands n"] | None:
        """The lower bands with zeros past their ends, if this is known to be a band matrix."""
        return None

    def _diagonal(self) -> Shaped[Array, " n"] | None:
        """The diagonal, if the entries are at hand."""
        bands = self._bands()
        return None if bands is None else bands[0]

    def _off_diagonal(self) -> "Operator":
        """This operator with a zero diagonal if the entries are at hand, and otherwise as it is."""
        return self

    def _absolute(self) -> "Operator | None":
        """The operator whose entries are the absolute values of these, if they are at hand."""
        return None

    def _lower_bound(self, free: Bool[Array, " n"] | None) -> Real | None:
        """A number that no eigenvalue on the `free` entries lies below, if the entries give one.

        This is the left end of Gershgorin's discs.
        """
        absolute, diagonal = self._absolute(), self._diagonal()
        if absolute is None or diagonal is None:
            return None
        ones = jnp.ones_like(diagonal.real)
        sums = absolute._product(multiply(free, ones))
        ends = diagonal.real + jnp.abs(diagonal) - (1 + 4 * epsilon(ones.dtype)) * sums
        return jnp.min(ends if free is None else jnp.where(free, ends, jnp.inf))

    def _result_dtype(self, size: int, *operands: Any) -> np.dtype:
        """The working dtype of this operator together with other operands."""
        return working_dtype(self, *operands)

    def __matmul__(self, x: Any) -> Inexact[Array, "..."]:
        x = as_numbers(x, "x")
        if x.ndim not in (1, 2) or (self.shape is not None and x.shape[0] != self.shape[1]):
            raise ValueError(
                f"`op @ x` needs a vector or a block with as many rows as the operator has "
                f"columns, but the shapes are {self.shape} and {x.shape}."
            )
        return _compiled_product(self, x)


@eqx.filter_jit
def _compiled_product(operator: Operator, x: Array) -> Array:
    return operator._product(x.astype(working_dtype(operator, x)))
