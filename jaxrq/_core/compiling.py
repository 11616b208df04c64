"""What compiled code needs, whatever the caller has set: promotion of types, and sharding."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def with_numpy_promotion(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`function`, in which a real number may scale a complex block whatever the caller has set."""

    @functools.wraps(function)
    def wrapped(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return wrapped


def explicit_sharding(x: Array | np.ndarray) -> NamedSharding | None:
    """What a new array needs as `out_sharding` to be sharded like x."""
    if isinstance(x, np.ndarray):
        return None
    sharding = jax.typeof(x).sharding
    return sharding if sharding.mesh.explicit_axes else None


def with_automatic_sharding(
    function: Callable[..., Result], size: int, *arguments: object
) -> Result:
    """`function(*arguments)`, leaving it to the compiler to shard what happens inside.

    Explicit mesh axes would need a sharding stated for each product and each new array. Results
    with `size` rows are sharded like the first sharded axis of that length among the arguments.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays)]
    mesh = next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)

    def of_arrays(arrays: PyTree[Array]) -> Result:
        return function(*eqx.combine(arrays, rest))

    axes = (pair for t in types for pair in zip(t.shape, t.sharding.spec, strict=False))
    rows = next((axis for length, axis in axes if length == size and axis is not None), None)
    with jax.sharding.use_abstract_mesh(mesh):
        replicated = jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())
        specs = jax.tree.map(
            lambda x: PartitionSpec(rows) if x.shape[:1] == (size,) else PartitionSpec(),
            jax.eval_shape(replicated, arrays),
        )
        return jax.sharding.auto_axes(of_arrays, out_sharding=specs)(arrays)


def on_cpu() -> bool:
    """Elsewhere each branch, and each turn of a loop of unknown length, waits for the host."""
    return jax.default_backend() == "cpu"
