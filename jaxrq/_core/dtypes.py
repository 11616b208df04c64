"""Which precision a computation runs in."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Shaped

Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike | Sequence]
"""A JAX or NumPy array, a number, or a list of those."""

RealLike: TypeAlias = float | int | np.number | np.ndarray | Array
"""One real number, which may be traced."""


def working_dtype(*operands: object) -> np.dtype:
    """The common dtype of the operands: float32, float64, complex64 or complex128.

    Integers and weakly typed values follow the others, or JAX's default where there are no
    others. Half precision is raised to single. Operands without a dtype are passed over.
    """
    typed = [
        (dtype, getattr(x, "weak_type", False))
        for x in operands
        if (dtype := getattr(x, "dtype", None)) is not None
    ]
    widths = [jnp.finfo(t).bits for t, weak in typed if jnp.issubdtype(t, jnp.inexact) and not weak]
    dtype = np.float64 if max(widths, default=64) == 64 else np.float32
    if any(jnp.issubdtype(t, jnp.complexfloating) for t, _ in typed):
        dtype = np.result_type(dtype, np.complex64)
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def single_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float32)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def is_traced(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def is_staging() -> bool:
    """Whether this runs inside `jit`, or another transformation that traces even constants."""
    return is_traced(jax.device_put(np.int32(0)))


def as_numbers(value: object, name: str) -> Shaped[Array, "..."]:
    """`value` as a JAX array, or an error that names the argument."""
    if isinstance(value, Array) and not is_traced(value):
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"`{name}` has masked entries. Give them values with `{name}.filled(...)`.")
    if isinstance(value, np.ndarray):
        value = np.asarray(value)
        if value.dtype.kind in "iu" and np.abs(value).max(initial=0) > np.iinfo(np.int32).max:
            value = value.astype(float)  # JAX would wrap such integers around.
        if value.dtype.kind in "biufc" and value.dtype.isnative and not is_staging():
            return jax.device_put(value.copy())  # `jnp.asarray` compiles for each shape.
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of numbers, but is of type {type(value).__name__}."
        ) from error


def as_real_scalar(value: object, name: str) -> Shaped[Array, ""]:
    """`value` as a JAX scalar, or an error that names the argument."""
    array = as_numbers(float(value) if isinstance(value, int) else value, name)
    if array.shape != () or jnp.iscomplexobj(array):
        raise ValueError(f"`{name}` must be a real scalar, but is {jax.typeof(array)}.")
    return array


def has_own_precision(value: object) -> bool:
    """False for Python numbers and lists of them, which take the precision of the other inputs."""
    if isinstance(value, list | tuple):
        return any(has_own_precision(entry) for entry in value)
    return hasattr(value, "dtype") and not getattr(value, "weak_type", False)
