"""Lanczos runs on one vector, for wanted eigenvalues that stand apart from the rest.

One start has only one direction in each eigenspace. So the check is another run, from a random
start on the complement of the pairs. It ends when its polynomial shows that nothing lies as far out
as the last of them, or else when it has found what does, and is then repeated.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core import blocks
from ..._core.accuracy import rounding_level
from ..._core.blocks import Block, PerColumn
from ..._core.lanes import any_lane, only_if
from ..._core.loops import cheaply_if
from ..._core.results import Failure, Log, Status
from ..._core.vectors import Real, reciprocal, select
from ..._linalg.block_lanczos import Krylov, beside
from ..._linalg.cg import NEGLIGIBLE
from ..._linalg.orthonormal import polishing
from ..._linalg.restarts import Cycle, Progress, Schedule, run_cycle
from ..._pencil.shifted import ShiftedSolver
from ..._pencil.target import Target
from ..outcome import Controls, Outcome
from ..reduction import Eigenproblem
from ..ritz import Ritz, evaluate, reorder
from ..verification import Neighbours
from .search import rank_of_start, starting_block

_GUARDS, _NEW_VECTORS = 5, 14
# Each run that follows finds one more copy. For more than this, a wide block is the better way.
_MOST_RUNS = 8
_RUNNING, _PASSED, _GIVEN_UP = np.arange(3, dtype=np.int32)


class _State(NamedTuple):
    """The wanted pairs by rank. `following` is the best other value seen, and how far off it is."""

    ritz: Ritz
    following: tuple[Real, Real]
    norm: Real
    width: Real
    phase: Int[Array, ""]
    log: Log


def solve_by_lanczos(
    problem: Eigenproblem, target: Target, k: int, X0: Block | None, controls: Controls
) -> Outcome:
    """It gives up within the `budget` of products for each run, and wherever rounding stops it."""
    start = problem.random(0, 1)
    log = controls.empty_log(problem)._replace(num_steps=jnp.int32(0))
    if X0 is not None and not controls.certify:
        controls = controls._replace(known=rank_of_start(problem, target, k, X0))
        log = log._replace(num_matvecs=jnp.int32(blocks.width(X0)))
    if X0 is not None:
        X0 = starting_block(problem.random(0, max(k, blocks.width(X0))), X0)
        start = blocks.mix(X0, reciprocal(blocks.lengths(X0))[:, None])
    nothing = Ritz.blank(problem, blocks.widened(0 * start, k - 1))
    far, phase = problem.norm + jnp.inf, jnp.where(controls.active, _RUNNING, _GIVEN_UP)
    first = _State(nothing, (far, far), problem.norm, problem.width, phase, log)

    def turn(state: tuple[Array, _State]) -> tuple[Array, _State]:
        number, old = state
        run = _Run(problem, target, k, controls, old, number)
        given = select(number == 0, start, problem.random(1 + number, 1))
        return number + 1, select(old.phase == _RUNNING, run.after(given, X0 is not None), old)

    _, end = jax.lax.while_loop(
        lambda state: any_lane(state[1].phase == _RUNNING), turn, (jnp.int32(0), first)
    )
    ritz, (value, slack) = end.ritz, end.following
    tied = _gaps(target, ritz, value) <= ritz.resolution
    unchecked = Failure(end.phase != _PASSED, Status.unverified, "The Lanczos runs gave up.")
    neighbours = Neighbours(jnp.append(ritz.values, value), jnp.append(ritz.slack, slack))
    found = reorder((ritz, tied), jnp.argsort(ritz.values))
    solver, gave_up = ShiftedSolver(), end.phase != _PASSED
    return Outcome(*found, solver, gave_up, [unchecked], end.log, neighbours=neighbours)


def _gaps(target: Target, ritz: Ritz, following: Real) -> PerColumn:
    rank = jnp.where(jnp.isfinite(following), target.rank(following), jnp.inf)
    return rank - target.rank(ritz.values)


class _Run(NamedTuple):
    problem: Eigenproblem
    target: Target
    k: int
    controls: Controls
    old: _State
    number: Int[Array, ""]

    def after(self, start: Block, warm: bool) -> _State:
        problem, target, k, controls, old, number = self
        kept, size, budget = k + _GUARDS, k + _GUARDS + max(k, _NEW_VECTORS), controls.budget
        assert budget is not None

        deflate = beside(old.ritz.vectors)

        def project(X: Block) -> Block:
            return cheaply_if(number > 0, deflate, problem.project(X))

        begin = deflate(start)
        first = jnp.where(warm & (number == 0), k, k + _GUARDS)
        schedule = Schedule(1, kept, size, None, first, budget // 3, budget)
        sides = np.array([target.sign] if target.is_end else [1, -1], old.norm.dtype)
        found, run, weights = run_cycle(
            Krylov(problem.A, lambda _: begin, project=project),
            schedule,
            target.rank,
            lambda found: self.progress(found, start),
            sides * self.limit + target.centre,
        )
        ranks = jnp.where(found.present, target.rank(found.values), jnp.inf)
        entering, left = ranks[:k] < self.limit, self.progress(found, start).left
        norm, width = self.sizes(found)

        def merged(state: tuple[Ritz, Array]) -> tuple[Ritz, Array]:
            ritz = state[0]
            own = jnp.where(ritz.present, target.rank(ritz.values), jnp.inf)
            order = jnp.argsort(jnp.append(own, jnp.where(entering, ranks[:k], jnp.inf)))
            chosen = jax.nn.one_hot(order[:k], 2 * k, axis=0, dtype=problem.dtype)
            new = run.combine(blocks.mix(weights[:, :k] * entering, chosen[k:]))
            X = new + blocks.mix(ritz.vectors, chosen[:k])
            X = problem.project(blocks.mix(X, polishing(blocks.gram(X, X))))
            values = jnp.append(ritz.values, found.values[:k])
            sized = dataclasses.replace(problem, norm=norm, width=width)
            sized, products = sized.measured_for(values[order[:k]])
            # The best pair that is left out may be tied with the last.
            left_out = jnp.append(ritz.present, entering)[order[k]]
            return evaluate(sized, X), jnp.stack(
                [jnp.where(left_out, values[order[k]], jnp.nan), 0 * norm + k + products]
            )

        changed, nothing = jnp.any(entering), jnp.array([np.nan, 0], norm.dtype)
        ritz, (dropped, products) = only_if(any_lane(changed), merged, (old.ritz, nothing))
        ritz = select(changed, ritz, old.ritz)
        next_one = jnp.sum(entering)
        seen = jnp.where(found.present[next_one], found.values[next_one], jnp.nan)
        values = jnp.stack([old.following[0], dropped, seen])
        slacks = jnp.stack([old.following[1], ritz.slack[-1], found.errors[next_one]])
        best = jnp.argmin(jnp.where(jnp.isfinite(values), target.rank(values), jnp.inf))

        steps = old.log.num_steps + 1
        accurate = ritz.accurate(problem)
        passed = jnp.all(accurate) & ~(changed & controls.must_check(target, ritz))
        spent = steps >= min(controls.max_steps, _MOST_RUNS)
        phase = jnp.where(spent | jnp.any(ritz.present & ~accurate), _GIVEN_UP, _RUNNING)
        phase = jnp.where(left <= 0, jnp.where(passed, _PASSED, phase), _GIVEN_UP)
        total = old.log.num_matvecs + found.num_products + products.astype(np.int32)
        log = controls.record(problem, Log(steps, total, old.log.history), ritz, changed)
        return _State(ritz, (values[best], slacks[best]), norm, width, phase, log)

    @property
    def limit(self) -> Real:
        """The rank up to which none may be left: past the last pair or, in a tie, short of it."""
        ritz, target = self.old.ritz, self.target
        gap, reach = _gaps(target, ritz, self.old.following[0])[-1], ritz.resolution[-1]
        margin = jnp.where(gap <= reach, -2 * ritz.slack[-1], reach / 2)
        return jnp.where(ritz.present[-1], jnp.max(target.rank(ritz.values)) + margin, jnp.inf)

    def sizes(self, found: Cycle) -> tuple[Real, Real]:
        low, high = found.ends
        return jnp.maximum(self.old.norm, found.largest), jnp.maximum(self.old.width, high - low)

    def progress(self, found: Cycle, start: Block) -> Progress:
        """All that enter must be accurate. If none does, the start must have nothing out there."""
        problem, k, (norm, width) = self.problem, self.k, self.sizes(found)
        values, present = found.values[:k], found.present[:k]
        entering = present & (self.target.rank(values) < self.limit)
        requested = problem.tolerance.bound(jnp.minimum(width, jnp.abs(values + problem.offset)))
        aims = jnp.maximum(requested / 2, rounding_level(norm) / 8)
        ratio = jnp.max(jnp.where(entering, found.errors[:k] / aims, 0))
        hidden = jnp.max(found.hidden) + jnp.log(blocks.lengths(start)[0] / NEGLIGIBLE)
        left = jnp.where(entering[0], jnp.log(ratio), hidden)
        return Progress(jnp.where(self.old.phase == _RUNNING, left, 0), jnp.min(aims) / (4 * norm))
