"""A solve as a few compiled stages, with Python between them.

Called eagerly, a solve compiles only the stages that it runs, and shares them with other methods
and with derivatives. Inside `jit` the same code traces each stage once, into one program.
"""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from . import programs
from .compiling import Parameters, Result, on_cpu, with_automatic_sharding
from .dtypes import is_staging, is_traced
from .lanes import any_lane
from .results import Diagnosis, raise_on_failure
from .static import split
from .tables import Table


class Stages(NamedTuple):
    """How the stages of one solve are run.

    Attributes:
        inside_jit: Whether they become part of the caller's program.
        level: How far XLA is to optimise them, where that is ours to say.
        take_tables: Whether tables are their arguments, and not constants.
    """

    inside_jit: bool
    level: int | None
    take_tables: bool

    @staticmethod
    def here(*, tiny: bool = False) -> "Stages":
        """On a CPU, level 1 compiles faster than the default and runs as fast.

        Level 0 compiles faster still, but its loops are so slow that the arrays must be `tiny`.
        """
        inside_jit, is_set = is_staging(), programs.LEVEL in os.environ.get("XLA_FLAGS", "")
        ours = not (inside_jit or is_set) and on_cpu()
        take_tables = not inside_jit and jax.sharding.get_abstract_mesh().empty
        return Stages(inside_jit, int(not tiny) if ours else None, take_tables)

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        """`function(*arguments)`, compiled once for all values of the arrays among them."""
        given, rest = split((function, arguments), tables=self.take_tables)
        arrays = [x.as_argument if isinstance(x, Table) else x for x in given]
        # What a transformation makes of a stage may end up inside `jit`, which takes no options.
        level = None if any(map(is_traced, arrays)) else self.level
        found, result, sources = programs.call(rest, arrays, level)
        given += found
        return result.join([given[place] for place in sources.leaves])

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


def as_stage(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`function` as a stage of its own, at XLA's usual level since it may run the caller's code."""

    @functools.wraps(function)
    def compiled(*arguments: Parameters.args, **_: Parameters.kwargs) -> Result:
        return Stages.here()._replace(level=None).run(function, *arguments)

    return compiled
