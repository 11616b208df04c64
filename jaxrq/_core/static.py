"""A pytree as its arrays, and a rest that can be the key of a compiled program."""

import dataclasses
import inspect
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .space import Structure
from .tables import HostOnly, Table

Data: TypeAlias = Array | np.ndarray | np.generic


class Reference:
    """An object or a bound method, which compares by identity. A `weak` one does not keep it."""

    def __init__(self, value: object, *, weak: bool):
        self.method = value.__func__ if inspect.ismethod(value) else None
        owner = value.__self__ if inspect.ismethod(value) else value
        self.is_weak, self._id = weak and type(owner).__weakrefoffset__ != 0, id(owner)
        self.owner: Callable[[], object] = weakref.ref(owner) if self.is_weak else lambda: owner

    @property
    def value(self) -> object:
        return self.owner() if self.method is None else types.MethodType(self.method, self.owner())

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Reference):
            return False
        return self.owner() is other.owner() and self.method is other.method

    def __reduce__(self) -> tuple:
        return by_identity, (self.value,)


def by_identity(value: object) -> Reference:
    return Reference(value, weak=False)


class _Applied(NamedTuple):
    """A `Partial` whose function is a leaf."""

    function: Callable
    parts: tuple[tuple, dict]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A pytree with `None` in place of each array."""

    leaves: tuple
    structure: Structure | None = None

    def join(self, arrays: Iterable[Data | Table]) -> PyTree:
        assert self.structure is not None
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else _of(x) for x in self.leaves])

    def weakened(self) -> "Static":
        """The same, for as long as others keep the functions in it."""
        return Static(tuple(map(_weakened, self.leaves)), self.structure)

    def borrowed(self) -> Iterator[object]:
        """The objects that it does not keep."""
        for x in self.leaves:
            if isinstance(x, Static):
                yield from x.borrowed()
            elif isinstance(x, Reference) and x.is_weak and (owner := x.owner()) is not None:
                yield owner


def split(tree: PyTree, *, tables: bool = False) -> tuple[list, Static]:
    """With `tables` those count as arrays, and what is for the host alone is left out."""
    whole = (Static, Table, HostOnly) if tables else Static
    leaves, structure = jax.tree.flatten(tree, lambda x: isinstance(x, whole))
    arrays, rest = [], []
    for x in leaves:
        if is_data := isinstance(x, Table) or eqx.is_array(x):
            arrays.append(x)
        rest.append(None if is_data else HostOnly() if isinstance(x, HostOnly) else x)
    return arrays, Static(tuple(rest), structure)


def opened(function: PyTree) -> PyTree:
    """With the function of each `Partial` as a leaf, which a key need not keep."""

    def of_leaf(x: object) -> object:
        if isinstance(x, Partial):
            return _Applied(opened(x.func), opened((x.args, x.keywords)))
        return x

    return jax.tree.map(of_leaf, function, is_leaf=lambda x: isinstance(x, Partial))


def closed(function: PyTree) -> PyTree:
    """The reverse of `opened`."""

    def of_leaf(x: object) -> object:
        if isinstance(x, _Applied):
            arguments, keywords = closed(x.parts)
            return Partial(closed(x.function), *arguments, **keywords)
        return x

    return jax.tree.map(of_leaf, function, is_leaf=lambda x: isinstance(x, _Applied))


def _of(x: object) -> object:
    return x.value if isinstance(x, Reference) else x


def _weakened(x: object) -> object:
    if isinstance(x, Static):
        return x.weakened()
    if isinstance(x, Reference):
        return x if x.is_weak else Reference(x.value, weak=True)
    # One that compares by value may be made anew for each call.
    if callable(x) and (type(x).__eq__ is object.__eq__ or inspect.ismethod(x)):
        return Reference(x, weak=True)
    return x
