"""Matrix products at full precision, which accelerators do not give by default.

A CPU always does. But asked for the highest precision, XLA there multiplies a matrix by a vector
one term at a time, which is 5 to 15 times slower. So those products follow the platform.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import dot_general_p
from jax.lax import Precision
from jaxtyping import Array, Inexact, PyTree

from .compiling import Result

Axes: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]

# A smaller matrix does not repay the tracing of two branches.
_LEAST_ENTRIES = 2**11


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Inexact[Array, "..."]:
    if max(a.ndim, b.ndim) > 2:
        return jnp.matmul(a, b, precision=Precision.HIGHEST)
    return contract(a, b, ((a.ndim - 1,), (0,)))


def contract(a: Array | np.ndarray, b: Array | np.ndarray, axes: Axes) -> Inexact[Array, "..."]:
    """`jnp.tensordot`."""
    if _has_a_vector(a.shape, b.shape, axes):
        return _by_platform(a, b, axes)
    return jnp.tensordot(a, b, axes, precision=Precision.HIGHEST)


def _has_a_vector(a: tuple[int, ...], b: tuple[int, ...], axes: Axes) -> bool:
    smaller, larger = sorted(map(math.prod, (a, b)))
    return larger >= _LEAST_ENTRIES and smaller == math.prod(a[axis] for axis in axes[0])


@functools.partial(jax.jit, static_argnums=2)
def _by_platform(a: Array, b: Array, axes: Axes) -> Array:
    at = functools.partial(functools.partial, jnp.tensordot, axes=axes)
    return jax.lax.platform_dependent(
        a, b, cpu=at(precision=Precision.DEFAULT), default=at(precision=Precision.HIGHEST)
    )


def at_full_precision(function: Callable[[PyTree], Result], x: PyTree[Array]) -> Result:
    """`function(x)` with such products, also in the parts of it that were traced earlier."""
    with jax.default_matmul_precision("highest"):
        program, shape = jax.make_jaxpr(function, return_shape=True)(x)
    leaves = jaxpr_as_fun(_within(program))(*jax.tree.leaves(x))
    return jax.tree.unflatten(jax.tree.structure(shape), leaves)


def _within(value: PyTree) -> PyTree:
    """A program or any other parameter of an operation. One without products stays the same."""
    if isinstance(value, Jaxpr):
        operations = [_raised(operation) for operation in value.eqns]
        return value if _same(operations, value.eqns) else value.replace(eqns=operations)
    if isinstance(value, ClosedJaxpr):
        inner = _within(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple and not _same(parts := tuple(map(_within, value)), value):
        return parts
    return value


def _same(these: Iterable[object], those: Iterable[object]) -> bool:
    return all(map(operator.is_, these, those))


def _raised(operation: JaxprEqn) -> JaxprEqn:
    old, highest = operation.params, (Precision.HIGHEST, Precision.HIGHEST)
    if old.get("precision", ()) not in (None, highest):
        new = {name: _within(value) for name, value in old.items()}
        return operation if _same(new.values(), old.values()) else operation.replace(params=new)
    if operation.primitive is dot_general_p and old["out_sharding"] is None:
        a, b, result = (cast(ShapedArray, x.aval) for x in (*operation.invars, *operation.outvars))
        axes, (batch, _) = old["dimension_numbers"]
        plain = not batch and a.dtype == b.dtype == result.dtype
        if plain and _has_a_vector(a.shape, b.shape, axes):
            (call,) = jax.make_jaxpr(lambda a, b: _by_platform(a, b, axes))(a, b).eqns
            return operation.replace(primitive=call.primitive, params=call.params)
    return operation.replace(params=old | {"precision": highest})
