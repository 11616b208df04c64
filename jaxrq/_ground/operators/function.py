"""Operators given as functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..dtypes import has_own_precision, working_dtype
from ..space import Space
from ..vectors import Vector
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

    def _call(self, x: Vector) -> Vector:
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
        except ValueError as error:
            if "Explicit" in str(error):
                error.add_note(
                    "Under explicit mesh axes, a function given as an operator cannot close over "
                    "sharded arrays. Pass them in a `jax.tree_util.Partial` or an Equinox module."
                )
            raise
        arrays = all(map(eqx.is_array, jax.tree.leaves(y)))
        if not arrays or Space.of(y) != Space.of(x):
            same_tree = arrays and Space.of(y).structure == Space.of(x).structure
            found = Space.of(y) if same_tree else f"a {type(y).__name__} of another structure"
            raise ValueError(
                "A function given as an operator must keep its argument's shape and structure, "
                f"but for {Space.of(x)} it returned {found}."
            )
        return jax.tree.map(jnp.asarray, y)

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        return self._call(x) if x.ndim == 1 else jax.vmap(self._call, 1, 1)(x)

    def _result_dtype(self, size: int, *operands: Any) -> np.dtype:
        return self._dtype_on(Space.flat(size), *operands)

    def _specialise(self, size: int, dtype: np.dtype) -> "Function":
        return self._specialised_to(Space.flat(size), dtype)

    def _dtype_on(self, space: Space, *operands: Any) -> np.dtype:
        # Where no operand sets the precision, a weakly typed argument lets the function set it.
        operands = (self, *operands)
        weak = not any(_sets_precision(operand) for operand in operands)
        example = space.example(working_dtype(*operands))
        argument = jax.tree.map(lambda x: x.update(weak_type=weak), example)
        image = jax.eval_shape(lambda x: self._call(x), argument)
        return working_dtype(*jax.tree.leaves((argument, image)))

    def _specialised_to(self, space: Space, dtype: np.dtype) -> "Function":
        def product(x: Vector) -> Vector:
            y = self._call(x)
            for leaf in jax.tree.leaves(y):
                if leaf.dtype != dtype:
                    raise TypeError(
                        f"A function given as an operator returned {leaf.dtype} for a {dtype} "
                        "vector. Give the function and the other arguments one dtype."
                    )
            return y

        # What the function closes over becomes leaves, where derivatives can reach it.
        return Function(
            eqx.filter_closure_convert(product, space.example(dtype)), space.size, dtype
        )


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
