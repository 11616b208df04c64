"""The operators of one problem, on one space."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..dtypes import as_numbers, has_own_precision
from ..space import Space
from .base import Operator
from .convert import as_square_operator
from .function import Function
from .tree import TreeFunction


class System(eqx.Module):
    """Operators that are known to fit `space`. `given` holds the dtypes of the other arguments."""

    A: Operator
    B: Operator | None
    preconditioner: Operator | None
    space: Space = eqx.field(static=True)
    given: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def working_dtype(self) -> np.dtype:
        # A function takes its precision from all the rest, and may then widen it.
        operands: list[Any] = [*self.given, self.A, self.B]
        for operator in (self.A, self.B):
            if operator is not None:
                dtype = operator._result_dtype(self.space.size, *operands)
                operands.append(jax.ShapeDtypeStruct((), dtype))
        return dtype


def as_operators(**named: Any) -> dict[str, Operator | None]:
    """Each argument as an operator. All but the first may be `None`."""
    return {
        name: None if value is None and place else as_square_operator(value, name)
        for place, (name, value) in enumerate(named.items())
    }


def acting_on(space: Space, operators: dict[str, Operator | None]) -> list[Any]:
    """The operators, checked against `space`, with plain functions told of its structure."""

    def fit(name: str, operator: Operator) -> Operator:
        if operator.shape not in (None, (space.size, space.size)):
            raise ValueError(
                f"`{name}` has shape {operator.shape}, but the vectors have {space.size} entries."
            )
        if isinstance(operator, Function) and operator.shape is None and not space.is_flat:
            return TreeFunction(operator, space)
        return operator

    return [None if value is None else fit(name, value) for name, value in operators.items()]


def dtypes_of(**named: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The dtype of every leaf of the arguments, weak for Python numbers."""

    def of_leaf(leaf: Any, name: str) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else as_numbers(leaf, name).dtype
        return jax.ShapeDtypeStruct((), dtype, weak_type=not has_own_precision(leaf))

    leaves = (of_leaf(leaf, name) for name, tree in named.items() for leaf in jax.tree.leaves(tree))
    return tuple(dict.fromkeys(leaves))


def numbers_as_array(tree: Any) -> Any:
    """A list of plain numbers is an array, and not a pytree of scalars."""
    plain = isinstance(tree, list) and not any(hasattr(x, "shape") for x in jax.tree.leaves(tree))
    return jnp.asarray(tree) if plain else tree
