"""Operators on pytrees."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..blocks import Block
from ..dtypes import as_numbers, working_dtype
from ..space import Space
from ..vectors import Vector
from .base import Operator
from .function import Function


class TreeFunction(Operator):
    """A linear function of a pytree. A plain vector stands for the leaves, ravelled and joined."""

    function: Function
    space: Space = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    @property
    def dtype(self) -> np.dtype | None:
        return self.function.dtype

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        tree = self.space.unflatten(x)
        image = self.function._call(tree) if x.ndim == 1 else self._tree_product(tree)
        return self.space.flatten(image)

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        return self.function._call(x) if Space.of(x) == self.space else self._product(x)

    def _tree_product(self, X: Block) -> Block:
        return jax.vmap(self.function._call, -1, -1)(X)

    def _result_dtype(self, size: int, *operands: Any) -> np.dtype:
        return self.function._dtype_on(self.space, *operands)

    def _specialise(self, size: int, dtype: np.dtype) -> "TreeFunction":
        return TreeFunction(self.function._specialised_to(self.space, dtype), self.space)

    def __matmul__(self, x: Any) -> Any:
        is_vector = Space.of(x) == self.space
        if not is_vector and Space.of_columns(x) != self.space:
            if not eqx.is_array(x):
                raise ValueError(
                    f"`op @ x` needs the operator's tree structure with {self.space}, or with one "
                    f"more axis at the end of each, but `x` has {Space.of(x)}."
                )
            return super().__matmul__(x)
        x = jax.tree.map(lambda leaf: as_numbers(leaf, "x"), x)
        return _compiled_product(self, x, is_vector)


@eqx.filter_jit
def _compiled_product(operator: TreeFunction, x: Any, is_vector: bool) -> Any:
    dtype = working_dtype(operator, *jax.tree.leaves(x))
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
    return operator.function._call(x) if is_vector else operator._tree_product(x)
