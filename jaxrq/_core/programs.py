"""The compiled programs that are kept: the latest ones, for as long as their functions live.

Each kernel of a program holds a few memory maps, and Linux ends a process at 65,530 of those.
"""

import functools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from .compiling import with_numpy_promotion
from .dtypes import is_traced
from .static import Data, Static, split

LEVEL = "xla_backend_optimization_level"

# About 30 solves with a factorisation, which take half of those maps and 1.5 GB.
_MOST_OPERATIONS = 180_000
# What any program counts for, and the most that the rule of a derivative adds to one.
_OF_ANY, _OF_A_RULE = 200, 5000

Returned = tuple[list[Data], Static, Static]


class _Program:
    """One function of arrays. JAX frees all that it made of it when this goes."""

    def __init__(self, key: Hashable, rest: Static):
        self.key, self._function = key, functools.partial(_stage, rest)
        self._function.__name__ = "stage"  # type: ignore[attr-defined]
        self._compiled: dict[int | None, Callable[[list[Data]], Returned]] = {}
        self._watches = [weakref.ref(x, lambda _: _kept.pop(key, None)) for x in rest.borrowed()]
        self.operations = 0

    def at(self, level: int | None, arrays: list[Data]) -> Callable[[list[Data]], Returned]:
        if level not in self._compiled:
            options = None if level is None else {LEVEL: level}
            compiled = self._compiled[level] = jax.jit(self._function, compiler_options=options)
            own = _count(compiled.trace(arrays).jaxpr, set())
            self.operations += (
                _OF_ANY + own + min(16 * own, _OF_A_RULE) * any(map(is_traced, arrays))
            )
            _make_room()
        return self._compiled[level]


_kept: OrderedDict[Hashable, _Program] = OrderedDict()


def call(rest: Static, arrays: list[Data], level: int | None) -> Returned:
    """The function and its arguments, which `rest` and `arrays` join to, at a `level` of XLA's.

    It returns the new arrays of the result, its rest, and the place of each of its arrays among the
    old and the new. One that only passes through, or is returned twice, would otherwise be copied.
    """
    rest = rest.weakened()
    key = rest, tuple((x.shape, x.dtype) for x in arrays)
    program = _kept.pop(key, None) or _Program(key, rest)
    _kept[program.key] = program
    return program.at(level, arrays)(arrays)


def _make_room() -> None:
    total = 0
    for program in reversed(list(_kept.values())):
        if total > _MOST_OPERATIONS:
            _kept.pop(program.key, None)
        total += program.operations


def _count(x: object, seen: set[int]) -> int:
    if isinstance(x, tuple):
        return sum(_count(part, seen) for part in x)
    if not isinstance(x, Jaxpr | ClosedJaxpr) or id(x) in seen:
        return 0
    seen.add(id(x))
    return sum(1 + _count(tuple(equation.params.values()), seen) for equation in x.eqns)


@with_numpy_promotion
def _stage(rest: Static, arrays: list[Data]) -> Returned:
    function, arguments = rest.join(arrays)
    found, result = split(function(*arguments))
    known = {id(x): x for x in (*arrays, *found)}
    places = {key: place for place, key in enumerate(known)}
    sources = Static(tuple(places[id(x)] for x in found))
    return list(known.values())[len(arrays) :], result, sources
