"""Operators given as functions, of arrays or of pytrees."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Shaped

from .._core.blocks import Block
from .._core.dtypes import as_numbers, has_own_precision, working_dtype
from .._core.precision import at_full_precision
from .._core.space import Space
from .._core.stages import as_stage
from .._core.static import Data, Static, by_identity, closed, opened, split
from .._core.vectors import Real, Vector, as_pytree, as_vector, dtype_of, zeros_like
from .base import Columns, LinearMap, Operator


class Function(LinearMap):
    """A function `v -> A @ v`. Where v is a pytree, a plain vector stands for its joined leaves.

    The arrays of a function that is itself a pytree (a `jax.tree_util.Partial`, an Equinox
    module) are the leaves. All else in it is static, so that plain `jax.jit` takes the operator.
    One that was traced from another has that as its `origin`, with which its programs go.
    """

    arrays: list[Data]
    known_diagonal: Shaped[Array, "..."] | None
    rest: Static
    origin: Static | None
    space: Space | None = eqx.field(static=True)
    declared_dtype: np.dtype | None = eqx.field(static=True)

    def __init__(
        self,
        function: Callable,
        space: Space | None = None,
        dtype: np.dtype | None = None,
        diagonal: Shaped[Array, " n"] | None = None,
        origin: Static | None = None,
    ):
        self.arrays, rest = split(opened(_with_numbers_as_arrays(function)))
        self.rest, self.origin = Static(tuple(map(_hashable, rest.leaves)), rest.structure), origin
        self.space, self.declared_dtype, self.known_diagonal = space, dtype, diagonal

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.space is None else (self.space.size, self.space.size)

    @property
    def dtype(self) -> np.dtype | None:
        return self.declared_dtype

    @property
    def _space(self) -> Space | None:
        return self.space

    @property
    def _function(self) -> Callable:
        return closed(self.rest.join(self.arrays))

    def _call(self, x: Vector) -> Vector:
        try:
            # An accelerator's default rounds to three digits, which is not even symmetric.
            with jax.default_matmul_precision("highest"):
                y = self._function(as_pytree(x))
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
        return as_vector(jax.tree.map(jnp.asarray, y))

    def _product(self, x: Columns) -> Columns:
        space = self.space or Space.flat(len(x))
        call = self._call if x.ndim == 1 else jax.vmap(self._call, -1, -1)
        return space.flatten(call(space.unflatten(x)))

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        return self._call(x) if Space.of(x) == self.space else super()._apply(x)

    def _apply_to_columns(self, X: Block, *, for_derivative: bool = False) -> Block:
        if Space.of_columns(X) == self.space:
            return jax.vmap(self._call, -1, -1)(X)
        return super()._apply_to_columns(X)

    def _acting_on(self, space: Space) -> "Function":
        return self if self.space is not None else Function(self._function, space, self.dtype)

    def _result_dtype(self, size: int, *operands: object) -> np.dtype:
        # Where no operand sets the precision, a weakly typed argument lets the function set it.
        operands = (self, *operands)
        weak = not any(_sets_precision(operand) for operand in operands)
        example = (self.space or Space.flat(size)).example(working_dtype(*operands))
        argument = jax.tree.map(lambda x: x.update(weak_type=weak), example)
        image = jax.eval_shape(lambda x: self._call(x), argument)
        return working_dtype(*jax.tree.leaves((argument, image)))

    def _specialise(self, size: int, dtype: np.dtype) -> "Function":
        def product(x: PyTree[Array]) -> PyTree[Array]:
            y = as_pytree(at_full_precision(self._call, x))
            for leaf in jax.tree.leaves(y):
                if leaf.dtype != dtype:
                    raise TypeError(
                        f"A function given as an operator returned {leaf.dtype} for a {dtype} "
                        "vector. Give the function and the other arguments one dtype."
                    )
            return y

        # What the function closes over becomes leaves, where derivatives can reach it.
        space = self.space or Space.flat(size)
        converted = eqx.filter_closure_convert(product, as_pytree(space.example(dtype)))
        return Function(converted, space, dtype, self.known_diagonal, self._origin)

    @property
    def _origin(self) -> Static:
        return self.origin or Static(self.rest.weakened().leaves)

    def _in_single(self, unit: Real) -> None:
        return None

    def _diagonal(self) -> Shaped[Array, " n"] | None:
        return self.known_diagonal

    def __matmul__(self, x: PyTree[ArrayLike]) -> PyTree[Array]:
        is_vector = Space.of(x) == self.space
        if (
            self.space is None
            or self.space.is_flat
            or (eqx.is_array(x) and not is_vector and Space.of_columns(x) != self.space)
        ):
            return super().__matmul__(x)
        if not is_vector and Space.of_columns(x) != self.space:
            raise ValueError(
                f"`op @ x` needs the operator's tree structure with {self.space}, or with one "
                f"more axis at the end of each, but `x` has {Space.of(x)}."
            )
        return _compiled_product(self, jax.tree.map(lambda a: as_numbers(a, "x"), x), is_vector)


@as_stage
def _compiled_product(operator: Function, x: PyTree[Array], is_vector: bool) -> PyTree[Array]:
    dtype = working_dtype(operator, *jax.tree.leaves(x))
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
    return as_pytree(operator._apply(x) if is_vector else operator._apply_to_columns(x))


def _sets_precision(operand: object) -> bool:
    dtype = getattr(operand, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact) and has_own_precision(operand)


def _with_numbers_as_arrays(function: Callable) -> Callable:
    """Python floats are data, which may change without compiling again. Ints may be sizes."""
    return jax.tree.map(lambda x: jnp.asarray(x) if type(x) in (float, complex) else x, function)


def _hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return by_identity(value)
    return value


def hessian_operator(f: Callable[..., ArrayLike], params: PyTree, *args: PyTree) -> Operator:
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
    if Space.of(unknowns).size == 0:
        raise ValueError("`params` has no floating-point entries to take the Hessian in.")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            "`params` must be real, since a Hessian is not linear over the complex numbers. "
            "Hold the real and imaginary parts as separate leaves."
        )
    unknowns = jax.tree.map(lambda x: as_numbers(x, "params").astype(dtype), unknowns)
    product = jax.tree_util.Partial(_hessian_product, f, unknowns, fixed, args)
    return Linearised(product, Space.of(unknowns), dtype_of(unknowns))


class Blockwise(Function):
    """A function of ours that closes over nothing, and takes a block faster than under `vmap`."""

    def __init__(self, function: Callable, space: Space, dtype: np.dtype):
        super().__init__(function, space, dtype)

    def _apply_to_columns(self, X: Block, *, for_derivative: bool = False) -> Block:
        return self._call(X)

    def _specialise(self, size: int, dtype: np.dtype) -> Function:
        return self


class Linearised(Function):
    """A function with work that does not depend on the vector, such as a pass through a network."""

    def __init__(self, function: Callable, space: Space, dtype: np.dtype):
        super().__init__(function, space, dtype)

    def _specialise(self, size: int, dtype: np.dtype) -> Function:
        """That work is done once, and not in each product."""
        assert self.space is not None
        zeros = as_pytree(zeros_like(self.space.example(dtype)))
        linear = jax.linearize(lambda x: as_pytree(self._call(x)), zeros)[1]
        return Function(linear, self.space, dtype, origin=self._origin)._specialise(size, dtype)


def _is_unknown(leaf: object) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float | complex)


def _hessian_product(
    f: Callable, unknowns: Vector, fixed: PyTree, args: tuple, v: Vector
) -> Vector:
    unknowns = jax.tree.map(lambda x, direction: x.astype(direction.dtype), unknowns, v)
    gradient = jax.grad(lambda x: f(eqx.combine(x, fixed), *args))
    return jax.jvp(gradient, (unknowns,), (v,))[1]
