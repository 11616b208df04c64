"""Lanczos cycles: when to look at the Ritz pairs of a run, when to restart it, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core import blocks
from .._core.blocks import PerColumn, Small
from .._core.compiling import on_cpu
from .._core.dtypes import real_dtype
from .._core.lanes import lane_maximum
from .._core.vectors import Real, dtype_of, zeros_like
from .block_lanczos import Count, Krylov, Rank, Run

# Convergence speeds up, so the next look comes as if it would by this much.
_SPEED_UP = 1.25
# Until the pace is known, the logarithm of the errors is taken to fall by this much in a step.
_BEST_PACE = 4.0


class Cycle(NamedTuple):
    """The best Ritz pairs of T by rank, after so many products. Those that are absent are zero.

    Attributes:
        errors: The lengths of their residuals.
        ends: The least and the greatest of all the Ritz values so far.
        hidden: For each probe beyond those, the logarithm of the most that a single start of unit
            length can have along an eigenvector that lies there or further out.
    """

    values: PerColumn
    errors: PerColumn
    present: Bool[Array, " _"]
    ends: Float[Array, "2"]
    hidden: Float[Array, " probes"]
    num_products: Count

    @property
    def largest(self) -> Real:
        return jnp.max(jnp.abs(self.ends))


class Progress(NamedTuple):
    """The logarithm of what is still to be gained, and the loss of orthogonality to put up with."""

    left: Real
    allowed: Real | float = 0.0


class Schedule(NamedTuple):
    """The sizes of a run, in vectors.

    Attributes:
        width: Those of a step.
        kept: Those that a restart keeps. No more may be pending.
        size: The room in the basis.
        pending: Those that a start has. `None` is for one block, which takes no branch.
        first: The products before the first look at the Ritz pairs.
        patience: The products after which it gives up if, at its pace, the `most` would not do.
    """

    width: int
    kept: int
    size: int
    pending: Count | None
    first: ArrayLike
    patience: ArrayLike
    most: ArrayLike


class _State(NamedTuple):
    """`more` products are to follow. `dropped` is the part of `hidden` from before the restart."""

    run: Run
    found: Cycle
    values: Float[Array, " m"]
    weights: Small
    left: Real
    more: Count
    dropped: Float[Array, " probes"]


def run_cycle(
    krylov: Krylov,
    schedule: Schedule,
    rank: Rank,
    progress: Callable[[Cycle], Progress],
    probes: Float[Array, " probes"] | None = None,
) -> tuple[Cycle, Run, Small]:
    """Until nothing is left to gain, or it gives up: the pairs, the run and their weights."""
    width, kept, size, pending, first, patience, most = schedule
    like = zeros_like(jax.eval_shape(krylov.start, jnp.int32(0)))
    real = real_dtype(dtype_of(like))
    probes = jnp.zeros(0, real) if probes is None else probes

    def distances(values: Array, present: Array) -> Array:
        return jnp.sum(jnp.where(present, jnp.log(jnp.abs(probes[:, None] - values)), 0), axis=1)

    def look(old: _State) -> _State:
        taken = old.run.top if pending is None else jnp.maximum(old.run.top, pending)
        room = (size - taken) // width * width
        steps = jnp.minimum(-(-old.more // width) * width, room)
        run = old.run.extend(krylov, width, pending, old.run.done + steps)
        values, weights = run.ritz_pairs(rank)
        present, count = blocks.peaks(weights) > 0, old.found.num_products + steps
        errors = blocks.lengths(run.residuals(weights[:, :kept]))
        low, high = (jnp.where(present, values, end) for end in old.found.ends)
        # The polynomial with the Ritz values for roots takes the start to the pending vector.
        hidden = run.logarithm - old.dropped - distances(values, present)
        ends = jnp.stack([low.min(), high.max()])
        found = Cycle(values[:kept], errors, present[:kept], ends, hidden, count)

        left, allowed = (jnp.asarray(x, real) for x in progress(found))
        pace = _SPEED_UP * jnp.maximum(old.left - left, 0) / steps.astype(real)
        pace = jnp.where(old.left < jnp.inf, pace, _BEST_PACE / width)
        needed = jnp.where(left < jnp.inf, left / pace, jnp.inf)
        hopeful = (count < patience) | (needed < 2 * (most - count).astype(real))
        more = jnp.ceil(jnp.minimum(needed, (width + count // 2).astype(real))).astype(np.int32)
        more = lane_maximum(jnp.where((left > 0) & hopeful & (count < most), more, 0))
        if run.sketch is not None:
            run = run._replace(sketch=run.sketch._replace(allowed=allowed))
        return _State(run, found, values, weights[:, :kept], left, more, old.dropped)

    def restart(old: _State) -> _State:
        places, wide = np.arange(size), width if pending is None else kept
        dropped = distances(old.values, (jnp.sum(old.run.used) > places) & (places >= kept))
        run = old.run.restarted(old.found.values, old.weights, wide)
        return old._replace(run=run, dropped=old.dropped + dropped)

    def turn(state: _State) -> _State:
        return look(jax.lax.while_loop(lambda s: s.run.top + width > size, restart, state))

    run, none = Run.begin(like, size, sketched=width == 1 and on_cpu()), jnp.zeros(kept, real)
    if pending is None:
        run = run.with_start(krylov)
    far = jnp.array([np.inf, -np.inf], real)
    found = Cycle(none, none, none > 0, far, jnp.zeros_like(probes), jnp.int32(0))
    start = _State(
        run, found, jnp.zeros(size, real), run.H[:, :kept], far[0], jnp.int32(first), found.hidden
    )
    end = jax.lax.while_loop(lambda state: state.more > 0, turn, start)
    return end.found, end.run, end.weights
