"""The eigendecomposition of the small matrix that an iteration projects on."""

import jax
import jax.numpy as jnp

from .._core.blocks import PerColumn, Small
from .._core.compiling import on_cpu
from .._core.lanes import when_batched

_MOST_IN_ONE_KERNEL = 32


def small_eigh(matrix: Small) -> tuple[Small, PerColumn]:
    """The vectors and the ascending values, from the lower triangle."""
    if on_cpu() or len(matrix) > _MOST_IN_ONE_KERNEL:
        return _plainly(matrix)
    return when_batched(_plainly, _as_a_batch)(matrix)


def _plainly(matrix: Small) -> tuple[Small, PerColumn]:
    return jax.lax.linalg.eigh(matrix, symmetrize_input=False)


def _as_a_batch(matrix: Small) -> tuple[Small, PerColumn]:
    """cuSOLVER returns to the host after each sweep over one matrix, but never for a batch."""
    vectors, values = jax.vmap(_plainly)(jnp.stack([matrix, matrix]))
    return vectors[0], values[0]
