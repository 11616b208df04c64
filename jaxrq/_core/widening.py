"""Solving float64 data in float64, where JAX has that precision turned off.

It works outside transformations alone, since their rules would run after it is turned off again.
"""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from .dtypes import is_staging, is_traced
from .ladder import without_compiling
from .options import SINGLE_RTOL
from .results import Solution

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# What the problem does not depend on.
_ASIDE = "X0", "v0", "p0", "x0", "like", "key"
_NARROW = {"float64": np.float32, "complex128": np.complex64, "int64": np.int32}


def keeping_double(solver: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`solver`, in float64 if its first argument is such data. The result is in float32 again.

    Float32 is tried first beside what may rely on it: a function, or constraints that may be
    redundant to its rounding alone.
    """
    signature = inspect.signature(solver)

    @functools.wraps(solver)
    def wrapped(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
            return solver(*arguments, **keywords)
        call = signature.bind(*arguments, **keywords)
        given = call.arguments
        if not _holds(next(iter(given.values())), 64) or _is_transformed(given):
            return solver(*arguments, **keywords)

        data = {name: x for name, x in given.items() if name not in _ASIDE}
        if "rtol" in signature.parameters:
            columns = [x for x in jax.tree.leaves(given.get("C")) if getattr(x, "ndim", 0) > 1]
            if _holds(columns, 32) or any(map(callable, jax.tree.leaves(data))):
                trial = solver(*arguments, **keywords | {"throw": False})  # type: ignore[arg-type]
                if _is_transformed(trial):  # A function has closed over a traced value.
                    return solver(*arguments, **keywords)
                if isinstance(trial, Solution) and trial.success:
                    return trial
            if given.get("rtol") is None:
                given["rtol"] = SINGLE_RTOL
        with jax.enable_x64(True):
            return jax.tree.map_with_path(_narrowed, solver(*call.args, **call.kwargs))

    return wrapped


def _holds(tree: PyTree, bits: int) -> bool:
    """Whether any array in it has floating-point numbers of that width."""
    arrays = (x for x in jax.tree.leaves(tree) if eqx.is_array(x) or scipy.sparse.issparse(x))
    return any(
        jnp.issubdtype(x.dtype, jnp.inexact) and jnp.finfo(x.dtype).bits == bits for x in arrays
    )


def _is_transformed(tree: PyTree) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree))) or is_staging()


def _narrowed(path: tuple, x: Array) -> Array | np.ndarray:
    """A private field keeps its precision, so that a factor can still solve in float64.

    As a NumPy array it is rounded on its way into `jit`, which a JAX array would not be.
    """
    if jax.tree_util.keystr(path).startswith("._"):
        return np.asarray(x)
    narrow = _NARROW.get(x.dtype.name)
    with np.errstate(over="ignore"):
        return x if narrow is None else without_compiling(lambda _, x: x.astype(narrow), x)
