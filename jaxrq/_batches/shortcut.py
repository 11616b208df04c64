"""A quicker way through a large `vmap` of tiny problems.

LAPACK pays for a call in each lane. With the lanes on the last axis, each entry of a matrix is a
vector, and plain arithmetic runs across them. A `Shortcut` does that for the ordinary problem, and
declines any lane in which it sees the least difficulty. Those lanes go to the general solver, so
every failure, and every corner of the derivative, is judged in one place. Second derivatives go
there too.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.compiling import Result, with_numpy_promotion
from .._core.dtypes import is_traced
from .._core.implicit import (
    filter_custom_jvp,
    has_order_above,
    linear_map,
    partial_jvp,
    stop_gradient,
)
from .._core.options import Options
from .._core.results import Diagnosis, Solution
from .._core.stages import Stages
from .._core.vectors import Same
from .._operators.base import LinearMap
from .._pencil.arguments import Arguments, Request
from .lanewise import are_finite
from .tiles import across_lanes, has_many_lanes

_LARGEST_SIZE = {"f": 32, "c": 12}

Fields: TypeAlias = dict[str, Array]
"""Fields of a `Solution` by name. Those left out are zero, which for the status is success."""


class Shortcut(eqx.Module, Generic[Result]):
    """A solve whose arrays all have one more axis at the end, for the lanes of a tile.

    `arguments` are those of the general `solve`, of which the first holds the problem
    and the second the request. The `fixed` entries are the same in all lanes.
    """

    general: Callable[..., tuple[Result, Diagnosis]] = eqx.field(static=True)
    fixed: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def around(
        cls, general: Callable[..., tuple[Result, Diagnosis]], problem: Arguments, request: Request
    ) -> Callable[..., tuple[Result, Diagnosis]]:
        """The shortcut, if it could come into play, and otherwise the `general` solve."""
        if not _may_be_batch(problem, request.options):
            return general
        places = np.arange(problem.space.size)[[] if problem.fixed is None else problem.fixed]
        fixed = tuple(sorted(places.tolist()))
        suits = len(set(fixed)) == len(fixed) and cls.suits(problem, request, len(fixed))
        return cls(general, fixed) if suits else general

    @staticmethod
    @abc.abstractmethod
    def suits(problem: Arguments, request: Request, num_fixed: int) -> bool: ...

    @abc.abstractmethod
    def solve(self, arguments: tuple) -> tuple[Fields, Bool[Array, " lanes"]]:
        """The solution, and the lanes in which it is certain."""

    @abc.abstractmethod
    def tangent(self, arguments: tuple, found: Fields, change: Arguments) -> Fields:
        """How a certain solution moves with a `change` in the problem, for `jax.vjp` too."""

    def aligned(self, problem: Arguments, tangent: Fields, own: Fields, found: Fields) -> Fields:
        """What differs in the general solver's `tangent` between its `own` and that `found`."""
        return {}

    def __call__(self, *arguments: PyTree) -> tuple[Result, Diagnosis]:
        return Stages.here().run(_by_either_way, self, arguments)


def _by_either_way(shortcut: Shortcut[Result], arguments: tuple) -> tuple[Result, Diagnosis]:
    # Only transformations that may come later know the condition. XLA sees a constant.
    problem = eqx.filter(arguments[0], eqx.is_array)
    return jax.lax.cond(
        has_many_lanes(stop_gradient(problem)) & ~has_order_above(problem, orders=1),
        lambda: _in_tiles(shortcut, arguments),
        lambda: _general(shortcut, arguments),
    )


def _may_be_batch(problem: Arguments, options: Options) -> bool:
    arrays = jax.tree.leaves(problem)
    return (
        any(map(is_traced, arrays))
        and problem.start is None
        and not is_traced(problem.fixed)
        and problem.A._is_array
        and (problem.B is None or problem.B._is_array or _is_diagonal(problem.B))
        and problem.preconditioner is None
        and problem.space.is_flat
        and 2 <= problem.space.size <= _LARGEST_SIZE[problem.working_dtype().kind]
        and all(jax.typeof(x).sharding.mesh.empty for x in arrays)
        and not (options.history or options.progress or options.max_steps == 0)
    )


def _is_diagonal(operator: LinearMap) -> bool:
    return operator._bandwidth == 0 and not operator._is_padded


def _traced_once(function: Callable[..., Same]) -> Callable[..., Same]:
    return eqx.filter_jit(with_numpy_promotion(function))


@_traced_once
def _general(shortcut: Shortcut[Result], arguments: tuple) -> tuple[Result, Diagnosis]:
    return shortcut.general(*arguments)


def _in_tiles(shortcut: Shortcut[Result], arguments: tuple) -> tuple[Result, Diagnosis]:
    like = eqx.filter_eval_shape(_general, shortcut, arguments)

    def quick(arguments: tuple) -> tuple[PyTree[Array], Array]:
        fields, certain = shortcut.solve(arguments)
        solution, diagnosis = _filled(like, certain.shape)
        return (_with_fields(solution, fields), diagnosis, certain), certain

    def general(arguments: tuple) -> PyTree[Array]:
        return *_general(shortcut, arguments), jnp.array(False)

    still, shapes = stop_gradient(arguments), (*like, jax.ShapeDtypeStruct((), bool))
    solution, diagnosis, certain = across_lanes(quick, general, shapes, still[0], still)
    return _with_derivative(arguments[0], _Point(still, solution, certain, shortcut)), diagnosis


class _Point(NamedTuple):
    arguments: tuple
    solution: Solution
    certain: Bool[Array, "*lanes"]
    shortcut: Shortcut


@filter_custom_jvp
def _with_derivative(problem: Arguments, point: _Point) -> Solution:
    return point.solution


@_with_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """One loop gives the tangent from the change, and another is its transpose."""
    point = primals[1]
    change, like = (eqx.filter(x, eqx.is_inexact_array) for x in (tangents[0], point.solution))

    def move(both: tuple, source: int) -> tuple:
        def quick(point: _Point, x: PyTree[Array]) -> tuple[PyTree[Array], Array]:
            # A solve that fails its test leaves NaN.
            found = _linear(_quick_tangent, point, x, shapes)
            return found, point.certain & are_finite(found)

        def general(point: _Point, x: PyTree[Array]) -> PyTree[Array]:
            return _linear(_general_tangent, point, x, shapes)

        shapes = jax.eval_shape(lambda: change) if source else None
        found = across_lanes(quick, general, both[1 - source], primals[0], point, both[source])
        found = jax.tree.map(jnp.add, both[1 - source], found)
        return (found, both[1]) if source else (both[0], found)

    both = change, _filled(like)
    both = linear_map(lambda x: move(x, 0), lambda x: move(x, 1), both, primals[0])
    return point.solution, both[1]


@_traced_once
def _linear(
    tangent: Callable[[_Point, Arguments], Solution],
    point: _Point,
    x: PyTree,
    inputs: PyTree | None,
) -> PyTree[Array]:
    """`tangent(point, x)`. Given the shapes of its `inputs`, its transpose instead."""
    if inputs is None:
        return tangent(point, x)
    zeros = _filled(inputs, point.certain.shape)
    return jax.vjp(lambda change: tangent(point, change), zeros)[1](x)[0]


def _general_tangent(point: _Point, change: Arguments) -> Solution:
    def solve(problem: Arguments) -> Solution:
        found = _general(point.shortcut, (problem, *point.arguments[1:]))[0]
        return eqx.filter(found, eqx.is_inexact_array)

    own, tangent = partial_jvp(solve, point.arguments[0], change)
    fields = map(vars, (tangent, own, point.solution))
    return dataclasses.replace(tangent, **point.shortcut.aligned(point.arguments[0], *fields))


def _quick_tangent(point: _Point, change: Arguments) -> Solution:
    change = eqx.combine(change, _filled(eqx.filter(point.arguments[0], eqx.is_array)))
    found = {name: x for name, x in vars(point.solution).items() if eqx.is_array(x)}
    fields = point.shortcut.tangent(point.arguments, found, change)
    return _with_fields(_filled(eqx.filter(point.solution, eqx.is_inexact_array)), fields)


def _filled(like: Same, lanes: tuple[int, ...] = ()) -> Same:
    return jax.tree.map(lambda x: jnp.zeros((*x.shape, *lanes), x.dtype), like)


def _with_fields(solution: Solution, fields: Fields) -> Solution:
    def named(solution: Solution) -> list[PyTree]:
        return [getattr(solution, name) for name in fields]

    pairs = zip(fields.values(), named(solution), strict=True)
    return eqx.tree_at(named, solution, [jnp.full_like(old, new) for new, old in pairs])
