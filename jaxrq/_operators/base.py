"""What a caller's operator must do, and what the solvers can ask of any."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._core.blocks import Block
from .._core.dtypes import (
    Numbers,
    RealLike,
    as_numbers,
    epsilon,
    real_dtype,
    single_dtype,
    working_dtype,
)
from .._core.results import Failure
from .._core.space import Space
from .._core.stages import as_stage
from .._core.tables import take
from .._core.vectors import Real, Vector
from .patterns import Pattern, Reordering

Columns = Inexact[Array, " n *block"]


class Discs(NamedTuple):
    """An operator lies between `diag(centres - radii)` and `diag(centres + radii)`."""

    centres: Float[Array, "*n"]
    radii: Float[Array, "*n"]


class Operator(eqx.Module):
    """A linear map, as a pytree whose leaves are its stored values. `as_operator` makes one.

    `op @ x` takes a vector of shape `(n,)` or a block of shape `(n, k)`.

    For an operator of your own, subclass this with the data as fields, and write `mv`. Derivatives
    and `vmap` reach the fields. A `shape` of `(n, n)` and a `dtype`, as properties or static
    fields, are used if they are there.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> class Diagonal(jaxrq.Operator):
        ...     entries: jax.Array
        ...     def mv(self, x):
        ...         return self.entries * x
        >>> print(Diagonal(jnp.arange(3.0)) @ jnp.ones(3))
        [0. 1. 2.]
    """

    # NumPy must leave `array @ op` alone, or it would make an array of objects.
    __array_ufunc__ = None

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, int] | None: ...

        @property
        def dtype(self) -> np.dtype | None: ...

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """The product with one vector, written in JAX."""

    def diagonal(self) -> Shaped[Array, " n"] | None:
        """The diagonal, or `None` if it is not at hand. It gives the size, and scales a `B`."""
        return None

    def factorize(self, shift: RealLike) -> "Operator | Callable[[Vector], Vector] | None":
        """The inverse of this less `shift` times the identity, or `None` if there is no quick one.

        It may be rough. Without `B`, it is the preconditioner of `eigsh` for `sigma` and "SM".
        """
        return None

    def _as_linear_map(self, name: str) -> "LinearMap | None":
        """The form that the solvers take it in, unless that is as a function."""
        return None

    def _product(self, x: Inexact[Array, " columns *block"]) -> Inexact[Array, " rows *block"]:
        """The product with a plain vector or block that is already in the working dtype."""
        return self.mv(x) if x.ndim == 1 else jax.vmap(self.mv, 1, 1)(x)

    def __matmul__(self, x: Numbers) -> Inexact[Array, "..."]:
        x, shape = as_numbers(x, "x"), getattr(self, "shape", None)
        if x.ndim not in (1, 2) or (shape is not None and x.shape[0] != shape[1]):
            raise ValueError(
                f"`op @ x` needs a vector or a block with as many rows as the operator has "
                f"columns, but the shapes are {shape} and {x.shape}."
            )
        return _compiled_product(self, x)


@as_stage
def _compiled_product(operator: Operator, x: Array) -> Array:
    return operator._product(x.astype(working_dtype(operator, x)))


class LinearMap(Operator):
    """An operator in one of the library's own forms, to which every other is converted.

    Solvers learn all that they need through these methods, and never test the class.
    """

    _is_array: ClassVar[bool] = False
    """Whether every entry is stored, so that `_matrix` costs nothing."""
    _is_sparse: ClassVar[bool] = False
    """Whether a product costs about as much as writing a vector."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int] | None:
        """The shape, or `None` for a function, which learns it from its argument."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype | None:
        """The dtype of the stored values, or `None` for a function."""

    @property
    def _space(self) -> Space | None:
        """The vectors that it acts on without ravelling them, if that is known."""
        return None if self.shape is None else Space.flat(self.shape[1])

    def mv(self, x: Vector) -> Vector:
        return self @ x

    def diagonal(self) -> Shaped[Array, " n"] | None:
        return self._diagonal()

    @abc.abstractmethod
    def _product(self, x: Inexact[Array, " columns *block"]) -> Inexact[Array, " rows *block"]: ...

    def _general_product(self, x: Columns) -> Columns:
        """The product in which an array stands for itself, not for its Hermitian part."""
        return self._product(x)

    def _hermitian_product(self, x: Columns) -> Columns:
        """The product that derivatives go through, which may symmetrise their tangents."""
        return self._product(x)

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        """The product with one vector of any structure."""
        space, product = Space.of(x), self._hermitian_product if for_derivative else self._product
        return space.unflatten(product(space.flatten(x)))

    def _apply_to_columns(self, X: Block, *, for_derivative: bool = False) -> Block:
        """The product with a block of any structure."""
        space = Space.of_columns(X)
        product = self._hermitian_product if for_derivative else self._product
        return space.unflatten(product(space.flatten(X)))

    def _acting_on(self, space: Space) -> "LinearMap":
        """This operator, told what it will be given if it does not know."""
        return self

    def _result_dtype(self, size: int, *operands: object) -> np.dtype:
        """The working dtype of this operator together with other operands."""
        return working_dtype(self, *operands)

    def _specialise(self, size: int, dtype: np.dtype) -> "LinearMap":
        """This operator as a solver uses it on vectors of one size and dtype.

        Everything that it depends on is a leaf, and nothing is converted again in a product.
        """
        return jax.tree.map(lambda x: x.astype(dtype), self)

    def _centred(self, size: int, dtype: np.dtype) -> tuple["LinearMap", Real]:
        """`_specialise` less a multiple of the identity, and that multiple."""
        return self._specialise(size, dtype), jnp.zeros((), real_dtype(dtype))

    def _asymmetry(self, centred: "LinearMap", shift: Real) -> Real | None:
        """`|A - A'| / |A|` in the Frobenius norm, given `_centred`. `None` if probes must tell.

        A single triangle counts as one, however large the diagonal.
        """
        return None

    def _in_single(self, unit: Real) -> "LinearMap | None":
        """A copy in single precision, divided by `unit`, if the entries are stored."""
        values, rest = eqx.partition(self, eqx.is_inexact_array)
        values = jax.tree.map(lambda x: (x / unit).astype(single_dtype(x.dtype)), values)
        return eqx.combine(values, rest)

    def _congruent(self, weights: Vector) -> "LinearMap":
        """`diag(weights) @ self @ diag(weights)`, for a specialised operator and real weights."""
        return Congruent(self, weights)

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        return self._product(jnp.eye(size, dtype=dtype))

    def _pattern(self) -> Pattern | None:
        """Where its entries stand, if it is sparse and that is known on the host."""
        return None

    @property
    def _bandwidth(self) -> int | None:
        """How far its entries reach from the diagonal, if it is known to be a band matrix."""
        return None

    @property
    def _is_stencil(self) -> bool:
        """Whether it has the pattern of a second-order equation on a plane or solid grid."""
        return False

    @property
    def _is_grid(self) -> bool:
        return self._is_stencil or self._bandwidth is not None

    @property
    def _room(self) -> int | None:
        """The size that it is best `_padded` to, if it has one."""
        return None

    def _padded(self, size: int) -> "LinearMap | None":
        """This operator with more rows and columns of zeros, if others could share its programs."""
        return None

    @property
    def _is_padded(self) -> bool:
        return False

    def _present(self) -> Bool[Array, " n"] | None:
        """Which unknowns are not padding, if it knows of any."""
        return None

    def _mismatches(self, B: "LinearMap") -> list[Failure]:
        """What can keep B from going with this operator, and shows only in their arrays."""
        return []

    def _fast_width(self, width: int) -> int:
        """The width to pad a block in single precision to, if that makes products faster."""
        return width

    def _reordering(self) -> Reordering | None:
        """An order of the unknowns that makes products faster, if there is one."""
        return None

    def _reordered(self, new: Reordering) -> "LinearMap":
        """This operator in the order of its `_reordering`."""
        raise NotImplementedError

    def _values_at(self, slots: Array, rows: Array, columns: Array) -> Shaped[Array, " entries"]:
        """The values of these entries of its `_pattern`. A slot past the last stands for a zero."""
        raise NotImplementedError

    def _bands(self) -> Shaped[Array, "bands n"] | None:
        """The lower bands with zeros past their ends, if this is known to be a band matrix."""
        return None

    def _diagonal(self) -> Shaped[Array, " n"] | None:
        """The diagonal, if the entries are at hand."""
        bands = self._bands()
        return None if bands is None else bands[0]

    def _off_diagonal(self) -> "LinearMap":
        """This operator with a zero diagonal if the entries are at hand, and otherwise as it is."""
        return self

    def _absolute(self) -> "LinearMap | None":
        """The operator whose entries are the absolute values of these, if they are at hand."""
        return None

    def _discs(self, weights: Float[Array, " n"]) -> Discs | None:
        """Gershgorin's, of `diag(weights) @ self @ diag(weights)`, if the rows are short.

        Those of long rows lie far outside the spectrum.
        """
        absolute, diagonal = self._off_diagonal()._absolute(), self._diagonal()
        if not self._is_sparse or absolute is None or diagonal is None:
            return None
        return Discs(weights * diagonal.real * weights, weights * absolute._product(weights))

    def _lower_bound(self, free: Bool[Array, " n"] | None) -> Real | None:
        """A number that no eigenvalue on the `free` entries lies below, if the entries give one.

        This is the left end of Gershgorin's discs.
        """
        absolute, diagonal = self._absolute(), self._diagonal()
        if absolute is None or diagonal is None:
            return None
        ones = jnp.ones_like(diagonal.real)
        sums = absolute._product(ones if free is None else jnp.where(free, ones, 0))
        ends = diagonal.real + jnp.abs(diagonal) - (1 + 4 * epsilon(ones.dtype)) * sums
        return jnp.min(ends if free is None else jnp.where(free, ends, jnp.inf))


class Congruent(LinearMap):
    """An operator in rescaled variables."""

    operator: LinearMap
    weights: Vector

    @property
    def shape(self) -> tuple[int, int] | None:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype | None:
        return self.operator.dtype

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        return self.weights * self.operator._apply(self.weights * x, for_derivative=for_derivative)

    def _product(self, x: Columns) -> Columns:
        return self._apply(x) if x.ndim == 1 else jax.vmap(self._apply, 1, 1)(x)

    def _pattern(self) -> Pattern | None:
        return self.operator._pattern()

    def _values_at(self, slots: Array, rows: Array, columns: Array) -> Shaped[Array, " entries"]:
        values = self.operator._values_at(slots, rows, columns)
        return take(self.weights, rows) * values * take(self.weights, columns)

    def _diagonal(self) -> Shaped[Array, " n"] | None:
        diagonal = self.operator._diagonal()
        flat = diagonal is not None and eqx.is_array(self.weights)
        return self.weights * diagonal * self.weights if flat else None

    def _absolute(self) -> LinearMap | None:
        absolute = self.operator._absolute()
        return None if absolute is None else Congruent(absolute, self.weights)

    def _discs(self, weights: Float[Array, " n"]) -> Discs | None:
        return self.operator._discs(self.weights * weights)

    def _in_single(self, unit: Real) -> None:
        return None
