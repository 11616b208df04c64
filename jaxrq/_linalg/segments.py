"""The corners of the inverse of a tridiagonal `T - t`, in logarithmic depth.

Those of two neighbouring segments of rows give those of both together (Redheffer's star product).
So the rows are joined in pairs, and then the pairs. Where `T - t` is definite every term is
positive, and the only subtraction is that of a pivot.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.lanes import lane_maximum
from .._core.vectors import Real, select

# One turn of the loop joins `2 ** _LEVELS` rows.
_LEVELS = 9

Series: TypeAlias = tuple[Float[Array, "*rows"], ...]
"""The first four Taylor coefficients in t."""


class Segment(NamedTuple):
    """Consecutive rows, with the inverse G of their block, and the `beta` that joins the next row.

    Attributes:
        top: `G[0, 0]`.
        across: `beta |G[0, -1]|`.
        bottom: `beta^2 G[-1, -1]`.
        definite: Whether the block is positive definite.
    """

    top: Series
    across: Series
    bottom: Series
    definite: Bool[Array, "*rows"]


@jax.jit
def leading_segment(
    diagonal: Float[Array, " rows"],
    off_diagonal: Float[Array, " rows"],
    size: Int[Array, ""],
    shift: Real,
) -> Segment:
    """That of the first `size` rows at `t = shift`."""
    levels = min(_LEVELS, max(len(diagonal) - 1, 1).bit_length())
    width, zero = 2**levels, jnp.zeros_like(shift)
    nothing = Segment(4 * (zero,), (zero + 1, zero, zero, zero), 4 * (zero,), jnp.array(True))

    def in_pairs(rows: Float[Array, "13 rows"], _: None) -> tuple[Array, None]:
        # The shapes stay as they are, so that one level is traced. What fills them is never used.
        upper, lower = (_unstacked(jnp.tile(rows[:, i::2], 2)) for i in (0, 1))
        return _stacked(_joined(upper, lower)), None

    def add_rows(turn: Array, above: Float[Array, "13"]) -> Float[Array, "13"]:
        rows = turn * width + jnp.arange(width, dtype=turn.dtype)
        alpha, beta = (x.at[rows].get(mode="clip") for x in (diagonal, off_diagonal))
        top = tuple((alpha - shift) ** -power for power in range(1, 5))
        across, bottom = (tuple(factor * x for x in top) for factor in (beta, beta**2))
        segments = select(rows < size, Segment(top, across, bottom, alpha > shift), nothing)
        # The count of this loop is fixed, so the host need not wait for the device to learn it.
        whole = jax.lax.scan(in_pairs, _stacked(segments), length=levels)[0][:, 0]
        return _stacked(_joined(_unstacked(above), _unstacked(whole)))

    turns = (lane_maximum(size) + (width - 1)) >> levels
    return _unstacked(jax.lax.fori_loop(jnp.int32(0), turns, add_rows, _stacked(nothing)))


def _stacked(segment: Segment) -> Float[Array, "13 ..."]:
    """A loop copies each array that it carries, and each copy takes as long as a step."""
    return jnp.stack([x.astype(segment.top[0].dtype) for x in jax.tree.leaves(segment)])


def _unstacked(rows: Float[Array, "13 ..."]) -> Segment:
    return Segment(tuple(rows[:4]), tuple(rows[4:8]), tuple(rows[8:12]), rows[12] > 0)


def _joined(upper: Segment, lower: Segment) -> Segment:
    loop = _times(upper.bottom, lower.top)
    gain = _geometric_sum(loop)
    down, up = _times(upper.across, gain), _times(lower.across, gain)
    return Segment(
        jax.tree.map(jnp.add, upper.top, _times(down, _times(upper.across, lower.top))),
        _times(down, lower.across),
        jax.tree.map(jnp.add, lower.bottom, _times(up, _times(lower.across, upper.bottom))),
        upper.definite & lower.definite & (loop[0] < 1),
    )


@jax.jit
def _times(x: Series, y: Series) -> Series:
    return tuple(sum((x[i] * y[k - i] for i in range(k)), x[k] * y[0]) for k in range(4))


def _geometric_sum(x: Series) -> Series:
    """`1 / (1 - x)`."""
    y = [1 / (1 - x[0])]
    for k in range(1, 4):
        y.append(y[0] * sum((x[i] * y[k - i] for i in range(1, k)), x[k] * y[0]))
    return tuple(y)
