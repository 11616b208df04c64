"""A matrix or linear function of any shape, and the Hermitian operator `[0, A; A', 0]` of it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, PyTree, Shaped
from scipy.sparse.linalg import LinearOperator

from .._core.dtypes import as_numbers, working_dtype
from .._core.precision import matmul
from .._core.space import Space
from .._core.vectors import as_pytree
from .base import LinearMap, Operator
from .convert import (
    OperatorLike,
    as_sparse,
    as_square_operator,
    dtypes_of,
    is_sparse,
    numbers_as_array,
)
from .function import Blockwise, Function, Linearised
from .host import dtype_on_device, on_host
from .sparse import Sparse

Pair = tuple[PyTree[Array], PyTree[Array]]


class Rectangular(NamedTuple):
    """A map from the `right` vectors to the `left` ones. `array` is its matrix, if it has one."""

    forward: Partial
    adjoint: Partial
    left: Space
    right: Space
    dtype: np.dtype
    array: Shaped[Array, "m n"] | None = None
    kind: type[Function] = Blockwise

    def swapped(self) -> "Rectangular":
        """The adjoint map, whose `array` stays as it is."""
        return Rectangular(self.adjoint, self.forward, self.right, self.left, *self[4:])

    def augmented(self) -> Function:
        example = tuple(as_pytree(side.example(self.dtype)) for side in (self.left, self.right))
        product = Partial(_augmented, self.forward, self.adjoint)
        return self.kind(product, Space.of(example), self.dtype)


def as_rectangular(A: OperatorLike, like: PyTree) -> Rectangular:
    def flat(forward: Partial, adjoint: Partial, shape: tuple, *operands: object) -> Rectangular:
        if len(shape) != 2 or 0 in shape:
            hint = " Use `jax.vmap` for a batch." * (len(shape) > 2)
            raise ValueError(f"`A` must be a matrix with entries, but has shape {shape}.{hint}")
        dtype = working_dtype(*operands, *dtypes_of(like=like))
        return Rectangular(forward, adjoint, Space.flat(shape[0]), Space.flat(shape[1]), dtype)

    if is_sparse(A):
        A = as_sparse(A, "A")
        return flat(Partial(_times, A), Partial(_transposed_times, A.T), A.shape, A)
    if isinstance(A, LinearOperator):
        A.rmatvec(np.zeros(A.shape[0], A.dtype))  # SciPy says here if that is not defined.
        dtype = jax.ShapeDtypeStruct((), dtype_on_device(A))
        return flat(on_host(A), on_host(A, adjoint=True), A.shape, dtype)._replace(kind=Function)
    if isinstance(A, Operator):
        operator = as_square_operator(A, "A")
        if like is None and operator._space is not None:
            like = as_pytree(operator._space.example(working_dtype(operator)))
        return _of_function(Partial(_general_product, operator), like)
    if callable(A):
        return _of_function(A, like)
    array = as_numbers(A, "A")
    found = flat(Partial(_dot, array), Partial(_adjoint_dot, array), array.shape, array)
    return found._replace(array=array)


def _of_function(f: Callable, like: PyTree) -> Rectangular:
    if like is None or Space.of(like := numbers_as_array(like)).size == 0:
        raise ValueError(
            "`A` is a function, so pass an example of the vectors or pytrees that it takes as "
            "`like`, such as `like=jnp.zeros(n)`."
        )
    right, dtype = Space.of(like), working_dtype(*dtypes_of(like=like))
    try:
        image = eqx.filter_eval_shape(_call, f, as_pytree(right.example(dtype)))
    except (TypeError, ValueError) as error:
        error.add_note(f"`A` must be written in JAX, and take what `like` shows: {right}.")
        raise
    dtype = working_dtype(jax.ShapeDtypeStruct((), dtype), *jax.tree.leaves(image))
    adjoint = Partial(_pulled_back, f, right)
    return Rectangular(Partial(_call, f), adjoint, Space.of(image), right, dtype, kind=Linearised)


def _augmented(forward: Callable, adjoint: Callable, pair: Pair) -> Pair:
    return forward(pair[1]), adjoint(pair[0])


def _call(f: Callable, x: PyTree[Array]) -> PyTree[Array]:
    return f(x)


def _pulled_back(f: Callable, right: Space, y: PyTree[Array]) -> PyTree[Array]:
    zeros = jax.tree.map(jnp.zeros_like, as_pytree(right.example(jax.tree.leaves(y)[0].dtype)))
    image, transposed = jax.vjp(f, zeros)
    cotangent = jax.tree.map(lambda y, like: y.conj().astype(like.dtype), y, image)
    return jax.tree.map(jnp.conj, transposed(cotangent)[0])


def _general_product(operator: LinearMap, x: PyTree[Array]) -> PyTree[Array]:
    space = Space.of(x)
    return as_pytree(space.unflatten(operator._general_product(space.flatten(x))))


def _times(A: Sparse, x: Inexact[Array, " n *block"]) -> Inexact[Array, " m *block"]:
    return A._product(x)


def _transposed_times(
    transposed: Sparse, y: Inexact[Array, " m *block"]
) -> Inexact[Array, " n *block"]:
    return transposed._product(y.conj()).conj()


def _dot(A: Shaped[Array, "m n"], x: Inexact[Array, " n *block"]) -> Inexact[Array, " m *block"]:
    return matmul(A.astype(x.dtype), x)


def _adjoint_dot(
    A: Shaped[Array, "m n"], y: Inexact[Array, " m *block"]
) -> Inexact[Array, " n *block"]:
    return matmul(y.T.conj(), A.astype(y.dtype)).T.conj()
