"""Arithmetic on vectors, which may be pytrees and may be sharded.

A vector is an array or a `Tree`, and either takes `+`, `-`, `*` and `/`. Nothing here joins leaves
or indexes into one: reductions are sums of elementwise products.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PyTree

from .compiling import on_cpu
from .dtypes import epsilon, single_dtype

Real: TypeAlias = Float[Array, ""]
Vector: TypeAlias = PyTree[Inexact[Array, "..."]]
Same = TypeVar("Same")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A pytree of arrays, with the arithmetic of an array. Anything but a tree meets every leaf."""

    leaves: PyTree

    # NumPy must leave `number * tree` alone, or it would make an array of objects.
    __array_ufunc__ = None

    def _with(self, other: "Tree | ArrayLike", operation: Callable[..., Array]) -> "Tree":
        if isinstance(other, Tree):
            return jax.tree.map(operation, self, other)
        return jax.tree.map(lambda leaf: operation(leaf, other), self)

    def __add__(self, other: "Tree | ArrayLike") -> "Tree":
        return self._with(other, operator.add)

    def __sub__(self, other: "Tree | ArrayLike") -> "Tree":
        return self._with(other, operator.sub)

    def __mul__(self, other: "Tree | ArrayLike") -> "Tree":
        return self._with(other, operator.mul)

    def __truediv__(self, other: "Tree | ArrayLike") -> "Tree":
        return self._with(other, operator.truediv)

    def __neg__(self) -> "Tree":
        return jax.tree.map(operator.neg, self)

    def __abs__(self) -> "Tree":
        return jax.tree.map(abs, self)

    __radd__, __rmul__ = __add__, __mul__


def as_vector(x: PyTree) -> PyTree:
    """A caller's pytree as something with arithmetic. `as_pytree` undoes it."""
    return x if isinstance(x, Tree | None) or jax.tree_util.all_leaves([x]) else Tree(x)


def as_pytree(x: PyTree) -> PyTree:
    return x.leaves if isinstance(x, Tree) else x


def vdot(x: Vector, y: Vector) -> Inexact[Array, ""]:
    """`x'y`."""
    # A sum is pairwise on a CPU where a dot product is sequential, which float32 cannot afford.
    parts = jax.tree.map(lambda a, b: jnp.sum(jnp.conj(a) * b), x, y)
    return functools.reduce(jnp.add, jax.tree.leaves(parts))


def inner(x: Vector, y: Vector) -> Real:
    """`Re(x'y)`, the inner product in which a complex space is a real one."""
    parts = jax.tree.map(lambda a, b: vdot(a, b).real, x, y)
    return functools.reduce(jnp.add, jax.tree.leaves(parts))


def norm(x: Vector) -> Real:
    """The 2-norm of a vector of moderate size."""
    return jnp.sqrt(inner(x, x))


def safe_norm(x: Vector) -> Real:
    """The 2-norm of a vector whose squares might overflow or underflow."""
    unit = magnitude(x)
    return unit * norm(_times(1 / unit, x))


def largest_size(x: Vector) -> Real:
    """That of any entry. It may pass over a NaN."""
    peaks = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.maximum, peaks)


def magnitude(x: Vector) -> Real:
    """The `power_of_two` of the largest entry."""
    return power_of_two(largest_size(x))


def largest_entry(of: Vector, x: Vector) -> Inexact[Array, ""]:
    """The entry of x at the place where `of` is largest; of places tied to rounding, the first."""
    level, entry = largest_size(of), jnp.zeros((), dtype_of(x))
    level *= 1 - epsilon(level.dtype) ** 0.5
    for size, leaf in zip(jax.tree.leaves(of)[::-1], jax.tree.leaves(x)[::-1], strict=True):
        places = jnp.arange(leaf.size, 0, -1, dtype=jnp.int32).reshape(leaf.shape)
        first = jnp.max(jnp.where(jnp.abs(size) >= level, places, 0), initial=0)
        entry = jnp.where(first > 0, jnp.sum(jnp.where(places == first, leaf, 0)), entry)
    return entry


def least_entry(x: Vector) -> Real:
    return jnp.min(jnp.stack([jnp.min(leaf, initial=jnp.inf) for leaf in jax.tree.leaves(x)]))


def all_finite(x: Vector) -> Bool[Array, ""]:
    # A sum of floats compiles several times faster than a reduction of booleans.
    return inner(jax.tree.map(lambda a: a - a, x), x) == 0


def power_of_two(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The power of two in `(size / 2, size]`, by which one can divide without rounding.

    It is one where `size` is zero or not finite, and its reciprocal is never subnormal.
    """
    if size.dtype == np.float64:
        power = jax.lax.platform_dependent(
            jax.lax.stop_gradient(size), tpu=_leading_bit_through_single, default=_leading_bit
        )
    else:
        power = _leading_bit(size)
    largest = 1 / jnp.finfo(size.dtype).tiny
    return jnp.where((power > 0) & jnp.isfinite(power), jnp.minimum(power, largest), 1)


def _leading_bit(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    info = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(size, f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def _leading_bit_through_single(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A TPU holds a float64 as a pair of float32, with their range and no bits of its own."""
    power = _leading_bit(size.astype(np.float32)).astype(size.dtype)
    return jnp.where(power > size, power / 2, power)


def with_sign(size: Float[ArrayLike, "..."], of: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.copysign` without reading bits, which a float64 on a TPU lacks. Zero is positive."""
    return jnp.where(of < 0, -1, 1).astype(of.dtype) * jnp.abs(size)


def reciprocal(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / size`, and zero for zero, so that normalising a zero vector leaves it zero."""
    return jnp.where(size == 0, 0, 1 / jnp.where(size == 0, 1, size))


def normalise(x: Vector) -> Vector:
    return _times(reciprocal(norm(x)), x)


def _times(factor: Real, x: Vector) -> Vector:
    """For any pytree, and under the caller's rules of promotion."""
    return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, x)


def in_single(x: Vector) -> Vector:
    return jax.tree.map(lambda leaf: leaf.astype(single_dtype(leaf.dtype)), x)


@jax.jit
def stored(tree: Same) -> Same:
    """The same arrays, written to memory. So are their tangents and cotangents.

    XLA otherwise repeats the cheap steps that lead to an array in each kernel that reads
    it. Between two of these, equal code gives equal kernels, which are compiled once.
    """
    if not on_cpu():
        return jax.lax.optimization_barrier(tree)
    # XLA drops a bare barrier before it fuses, but not a loop around it.
    return jax.lax.scan(lambda x, _: (jax.lax.optimization_barrier(x), None), tree, length=2)[0]


def dtype_of(x: Vector) -> np.dtype:
    return jax.tree.leaves(x)[0].dtype


def size_of(x: Vector) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def zeros_like(x: Same) -> Same:
    return jax.tree.map(jnp.zeros_like, x)


def select(condition: ArrayLike, x: Same, y: Same) -> Same:
    """`x` if the condition holds and otherwise `y`, for any two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)
