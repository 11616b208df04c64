"""A solve as a few compiled stages, with Python between them.

Called eagerly, a solve compiles only the stages that it runs, and shares them with other methods
and with derivatives. Inside `jit` the same code traces each stage once, into one program.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .compiling import Result, with_automatic_sharding, with_numpy_promotion
from .dtypes import is_staging, is_traced
from .lanes import any_lane
from .results import Diagnosis, raise_on_failure
from .space import Structure

Data = Array | np.ndarray | np.generic

_LEVEL = "xla_backend_optimization_level"


class Stages(NamedTuple):
    """How the stages of one solve are run.

    Attributes:
        inside_jit: Whether they become part of the caller's program.
        level: How far XLA is to optimise them, where that is ours to say.
    """

    inside_jit: bool
    level: int | None

    @staticmethod
    def here(*, tiny: bool = False) -> "Stages":
        """On a CPU, level 1 compiles faster than the default and runs as fast.

        Level 0 compiles faster still, but its loops are so slow that the arrays must be `tiny`.
        """
        inside_jit, is_set = is_staging(), _LEVEL in os.environ.get("XLA_FLAGS", "")
        ours = not (inside_jit or is_set) and jax.default_backend() == "cpu"
        return Stages(inside_jit, int(not tiny) if ours else None)

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        """`function(*arguments)`, compiled once for all values of the arrays among them."""
        arrays, rest = _split((function, arguments))
        # What a transformation makes of a stage may end up inside `jit`, which takes no options.
        level = None if any(map(is_traced, arrays)) else self.level
        found, result, sources = _program(level)(rest, arrays)
        arrays += found
        return result.join([arrays[place] for place in sources.leaves])

    def run_if(
        self,
        condition: Bool[Array, ""],
        otherwise: Result,
        function: Callable[..., Result],
        *arguments: object,
    ) -> Result:
        """`run` if the condition holds in any lane of a `vmap`, and else `otherwise`."""
        due, run = self.in_any_lane(condition), functools.partial(self.run, function, *arguments)
        if is_traced(due):
            return jax.lax.cond(due, run, lambda: otherwise)
        return run() if due else otherwise

    def in_any_lane(self, condition: ArrayLike) -> ArrayLike:
        """Outside `jit` that is known, also under `vmap`."""
        due = self.run(any_lane, condition) if is_traced(condition) else condition
        return due if is_traced(due) else bool(np.asarray(due))


def run_compiled(
    name: str,
    solve: Callable[..., tuple[Result, Diagnosis]],
    size: int,
    *arguments: object,
    throw: bool,
) -> Result:
    """`solve(*arguments)` as one stage, for vectors of `size` entries. Errors speak of `name`.

    The error is raised outside that stage. So `throw` does not change it, and it holds no host
    callback, which would keep it out of JAX's disk cache.
    """
    result, diagnosis = Stages.here().run(with_automatic_sharding, solve, size, *arguments)
    return raise_on_failure(result, diagnosis, name) if throw else result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A pytree with `None` in place of each array."""

    leaves: tuple
    structure: Structure | None = None

    def join(self, arrays: list[Data]) -> PyTree:
        assert self.structure is not None
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.leaves])


def _split(tree: PyTree) -> tuple[list[Data], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(x) else x for x in leaves)
    return [x for x, y in zip(leaves, rest, strict=True) if y is None], _Static(rest, structure)


@functools.cache
def _program(level: int | None) -> Callable:
    options = None if level is None else {_LEVEL: level}
    return jax.jit(_stage, static_argnums=0, compiler_options=options)


@with_numpy_promotion
def _stage(rest: _Static, arrays: list[Data]) -> tuple[list[Data], _Static, _Static]:
    """The new arrays of the result, its rest, and the place of each among the old and the new.

    An array that only passes through, or is returned twice, would otherwise be copied.
    """
    function, arguments = rest.join(arrays)
    found, result = _split(function(*arguments))
    known = {id(x): x for x in (*arrays, *found)}
    places = {key: place for place, key in enumerate(known)}
    sources = _Static(tuple(places[id(x)] for x in found))
    return list(known.values())[len(arrays) :], result, sources
