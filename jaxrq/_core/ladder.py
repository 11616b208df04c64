"""The sizes that arrays are padded to, so that one program serves many matrices.

The rungs lie far apart where compiling takes most of the time, and close where the solve does.
"""

import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from .compiling import on_cpu
from .dtypes import as_numbers, is_staging, is_traced

_LEAST_SIZE = 32
# Past each of these numbers of unknowns there are twice as many rungs in an octave.
_FINER_PAST = 2**11, 2**13, 2**15, 2**18
SMALL = _FINER_PAST[1]
"""Up to so many unknowns, a solve takes a hundredth of the time of compiling it or less."""
_TINY = 2**10

# Many meshes have a power of two of something for each unknown, which must not be a rung.
_OFFSET = 9 / 8
# An accelerator compiles a copy in less time than it sends more entries to the host and back.
_MOST_TO_SEND = 2**18


def padded_size(size: int) -> int:
    """The rung for so many unknowns."""
    return int(_rung(max(size, _LEAST_SIZE), _rungs_in_an_octave(size)))


def room_for(count: int | float | np.integer, size: int, least_share: int | float = 0) -> int:
    """Room for so many entries. It is the same for all that pad to one size and are as dense.

    A small matrix has at least the `least_share` of them for each unknown, or else a multiple.
    """
    share = float(count) / size / _OFFSET
    if least_share and size <= SMALL:
        ratio = 4 if size <= _TINY else 2
        share = least_share * ratio ** math.ceil(math.log(max(share / least_share, 1), ratio))
    else:
        share = _rung(share, max(_rungs_in_an_octave(size) // 2, 1))
    return math.ceil(padded_size(size) * share * _OFFSET)


def _rungs_in_an_octave(size: int) -> int:
    return 2 ** sum(size > limit for limit in _FINER_PAST)


def _rung(x: int | float, in_an_octave: int) -> float:
    step = math.ldexp(1 / in_an_octave, math.frexp(x)[1] - 1)
    return math.ceil(x / step) * step


def may_be_padded(tree: PyTree) -> bool:
    """Inside `jit` the program is the caller's, and padding would move the shards of an array."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays))
    return not is_staging() and all(mesh.empty for mesh in meshes)


def is_at_hand(x: object) -> bool:
    """Whether NumPy can read it, and it is on one device."""
    return not is_traced(x) and (not isinstance(x, Array) or len(x.devices()) == 1)


def without_compiling(
    function: Callable[[ModuleType, Array], Array | np.ndarray],
    x: Shaped[Array | np.ndarray, "..."],
) -> Array:
    """`function(numpy, x)` if x is at hand, since JAX would compile for each shape."""
    if not is_at_hand(x) or is_staging() or (x.size > _MOST_TO_SEND and not on_cpu()):
        return jnp.asarray(function(jnp, jnp.asarray(x)))
    committed = isinstance(x, Array) and x.committed
    return jax.device_put(function(np, np.asarray(x)), x.sharding if committed else None)  # type: ignore[arg-type,union-attr]


def resized(x: Shaped[Array | np.ndarray, " _ *rest"], rows: int) -> Shaped[Array, " rows *rest"]:
    """x with its last rows cut off, or with more rows of zeros."""
    if len(x) == rows:
        return as_numbers(x, "x")
    margins = [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)
    return without_compiling(lambda xp, x: x[:rows] if rows < len(x) else xp.pad(x, margins), x)
