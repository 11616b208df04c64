"""The Hessian of a function of a pytree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..dtypes import as_numbers, has_own_precision, working_dtype
from ..space import Space
from ..vectors import Vector
from .base import Operator
from .function import Function
from .tree import TreeFunction


def hessian_operator(f: Callable, params: Any, *args: Any) -> Operator:
    """The Hessian of `f(params, *args)` in `params`, as an operator that never forms it.

    `eigsh` and `grqi` return eigenvectors in the structure of `params`, and `op @ v` takes a vector
    in that structure. Solvers for plain vectors see the leaves ravelled and joined. Derivatives
    reach `params`, `args` and what `f` closes over.

    Args:
        f: A function with a real scalar value.
        params: A pytree, such as an Equinox model. Its floating-point leaves are the unknowns,
            and `f` gets them in their common precision, single at least. All other leaves are
            held fixed, and are `None` in a vector.
        *args: The other arguments of `f`.

    Example:
        >>> import jax.numpy as jnp, jaxrq
        >>> f = lambda p: p["scale"] ** 2 + 3 * jnp.sum(p["w"] ** 2)
        >>> H = jaxrq.hessian_operator(f, {"scale": jnp.array(1.0), "w": jnp.ones(2)})
        >>> print(jaxrq.eigsh(H, 3).eigenvalues)
        [2. 6. 6.]
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function, but is of type {type(f).__name__}.")
    unknowns, fixed = eqx.partition(params, _is_unknown)
    leaves = jax.tree.leaves(unknowns)
    dtype = working_dtype(*(x if has_own_precision(x) else jnp.asarray(x) for x in leaves))
    space = Space.of(unknowns)
    if space.size == 0:
        raise ValueError("`params` has no floating-point entries to take the Hessian in.")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            "`params` must be real, since a Hessian is not linear over the complex numbers. "
            "Hold the real and imaginary parts as separate leaves."
        )
    unknowns = jax.tree.map(lambda x: as_numbers(x, "params").astype(dtype), unknowns)
    product = jax.tree_util.Partial(_hessian_product, f, unknowns, fixed, args)
    return TreeFunction(Function(product, dtype=dtype), space)


def _is_unknown(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float | complex)


def _hessian_product(f: Callable, unknowns: Vector, fixed: Any, args: tuple, v: Vector) -> Vector:
    unknowns = jax.tree.map(lambda x, direction: x.astype(direction.dtype), unknowns, v)
    gradient = jax.grad(lambda x: f(eqx.combine(x, fixed), *args))
    return jax.jvp(gradient, (unknowns,), (v,))[1]
