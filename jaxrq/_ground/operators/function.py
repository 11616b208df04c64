"""Operators given as functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..dtypes import has_own_precision, working_dtype
from .base import Operator


class Function(Operator):
    """A function `v -> A @ v`.

    The arrays of a function that is itself a pytree (a `jax.tree_util.Partial`, an Equinox
    module) are the leaves. All else in it is static, so that plain `jax.jit` takes the operator.
    """

    arrays: Any
    rest: tuple[tuple, Any] = eqx.field(static=True)
    size: int | None = eqx.field(static=True)
    declared_dtype: np.dtype | None = eqx.field(static=True)

    def __init__(self, function: Callable, size: int | None = None, dtype: np.dtype | None = None):
        self.arrays, rest = eqx.partition(_with_numbers_as_arrays(function), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = (tuple(_ByIdentity.if_unhashable(leaf) for leaf in leaves), structure)
        self.size = size
        self.declared_dtype = dtype

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.size is None else (self.size, self.size)

    @property
    def dtype(self) -> np.dtype | None:
        return self.declared_dtype

    def _call(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        leaves, structure = self.rest
        rest = structure.unflatten(v.value if isinstance(v, _ByIdentity) else v for v in leaves)
        try:
            y = eqx.combine(self.arrays, rest)(x)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "A function given as an operator must be written in JAX, but this one calls "
                "NumPy or SciPy on its argument. Pass a NumPy or SciPy matrix as it is, or use "
                "`jaxrq.as_operator(matrix) @ v` inside the function."
            ) from error
        if not eqx.is_array(y) or y.shape != x.shape:
            found = f"shape {y.shape}" if eqx.is_array(y) else f"a {type(y).__name__}"
            raise ValueError(
                f"A function given as an operator must return an array of its argument's shape "
                f"{x.shape}, but returned {found}."
            )
        return jnp.asarray(y)

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        return self._call(x) if x.ndim == 1 else jax.vmap(self._call, 1, 1)(x)

    def _result_dtype(self, size: int, *operands: Any) -> np.dtype:
        # Where no operand sets the precision, a weakly typed argument lets the function set it.
        operands = (self, *operands)
        weak = not any(_sets_precision(operand) for operand in operands)
        argument = jax.ShapeDtypeStruct((size,), working_dtype(*operands), weak_type=weak)
        return working_dtype(argument, jax.eval_shape(lambda x: self._call(x), argument))

    def _specialise(self, size: int, dtype: np.dtype) -> "Function":
        def product(x: Array) -> Array:
            y = self._call(x)
            if y.dtype != dtype:
                raise TypeError(
                    f"A function given as an operator returned {y.dtype} for a {dtype} vector. "
                    "Give the function and the other arguments one dtype."
                )
            return y

        # What the function closes over becomes leaves, where derivatives can reach it.
        closed = eqx.filter_closure_convert(product, jax.ShapeDtypeStruct((size,), dtype))
        return Function(closed, size, dtype)


def _sets_precision(operand: Any) -> bool:
    dtype = getattr(operand, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact) and has_own_precision(operand)


def _with_numbers_as_arrays(function: Callable) -> Callable:
    """Python floats are data, which may change without compiling again. Ints may be sizes."""
    return jax.tree.map(lambda x: jnp.asarray(x) if type(x) in (float, complex) else x, function)


class _ByIdentity:
    """Makes a callable object that cannot be hashed usable as static data."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    @staticmethod
    def if_unhashable(value: Any) -> Any:
        try:
            hash(value)
        except TypeError:
            return _ByIdentity(value)
        return value
