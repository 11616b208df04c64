"""Restarted Lanczos cycles on `T = (A - s B)^-1 B`, for as long as the shift s is a good one.

An eigenvalue theta of the pencil is one of T at `nu = 1 / (theta - s)`. T is self-adjoint under
every combination of A and B, so any that is positive definite can be the inner product. For the
top of the spectrum all is mirrored: A stands for `target.sign * A`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core import blocks
from ..._core.accuracy import rounding_level
from ..._core.blocks import PerColumn
from ..._core.dtypes import epsilon
from ..._core.lanes import lane_maximum, only_if
from ..._core.results import Log
from ..._core.vectors import Real, reciprocal
from ..._linalg.block_lanczos import Krylov
from ..._linalg.definite import DENSE_UP_TO
from ..._linalg.factor.shifted_matrix import Factor, ShiftedMatrix, Solved, Tall
from ..._linalg.orthonormal import at_unit_mass
from ..._linalg.restarts import Cycle, Progress, Schedule, run_cycle
from ..._pencil.factored import Matrices
from ..._pencil.target import Target
from ..outcome import Controls
from ..reduction import Eigenproblem
from ..ritz import Ritz, evaluate

RUNNING, CONVERGED, MOVED, STOPPED = np.arange(4, dtype=np.int32)

# A cycle ends after this many solves, or four for each pair. Its basis holds so many new vectors.
_CYCLE, _NEW_VECTORS = 160, 44
_MAX_IDLE_CYCLES = 6
# The most by which the largest nu may exceed a wanted one, if the pairs are slow to converge.
_SAFE_RATIO = 200
# The most of a close neighbour that a vector may hold. Its derivative is off by about twice that.
_MAX_MIXING = 0.01
# A backward error of so many `eps` shows that refinement failed. The shift then goes so many times
# as far from the nearest eigenvalue.
_ROUGH, _CLEARANCE = 8, 16
# The error up to which a pair may be ranked, and the weight of a random column beside a given one.
_SURE, _FILLER = 1e-3, 1e-3


def step_width(problem: Eigenproblem, k: int) -> int:
    """A solve is bound by reading the factor, so a few columns take no longer than one."""
    if k <= 4 or jnp.issubdtype(problem.dtype, jnp.complexfloating):
        return 2
    return 4 if k < 100 else 8


def _relative(found: Cycle) -> PerColumn:
    """The errors as shares of the values."""
    return jnp.where(found.present, found.errors * reciprocal(jnp.abs(found.values)), 1)


class Search(NamedTuple):
    """The pairs by rank, and how the cycles go.

    Attributes:
        shift: The one to iterate with next.
        clearance: How far a shift must stay from all eigenvalues for its solves to be accurate.
        cycles: How many there were at this shift.
        idle: How many promised accurate pairs since the residual ratio last halved.
        misses: How many counts have shown that pairs are missing.
        renew: Whether one just did. The next cycle then looks beside the wanted pairs.
    """

    ritz: Ritz
    shift: Real
    clearance: Real
    ending: Int[Array, ""]
    least_residual_ratio: Real
    cycles: Int[Array, ""]
    idle: Int[Array, ""]
    misses: Int[Array, ""]
    renew: Bool[Array, ""]
    log: Log

    @staticmethod
    def begin(ritz: Ritz, shift: Real, log: Log) -> "Search":
        zero, far = jnp.int32(0), jnp.full_like(shift, jnp.inf)
        clearance, ending, renew = jnp.zeros_like(shift), zero + STOPPED, jnp.array(False)
        return Search(ritz, shift, clearance, ending, far, zero, zero, zero, renew, log)


class ShiftInvert(NamedTuple):
    """`factor` is that at the shift of the search. Unless B is `semidefinite`, A is definite."""

    problem: Eigenproblem
    target: Target
    k: int
    matrices: Matrices
    factor: Factor
    semidefinite: Bool[Array, ""]

    def iterate(self, search: Search, controls: Controls, active: Bool[Array, ""]) -> Search:
        """Until the pairs are accurate, another shift is better, or nothing more is gained."""
        ending = jnp.where(active, RUNNING, search.ending)
        return jax.lax.while_loop(
            lambda search: search.ending == RUNNING,
            functools.partial(self._cycle, controls),
            search._replace(cycles=jnp.int32(0), ending=ending),
        )

    def _cycle(self, controls: Controls, old: Search) -> Search:
        problem, steps, width = self.problem, old.log.num_steps + 1, len(old.ritz.values)
        fresh = (blocks.peaks(old.ritz.vectors) == 0) | old.renew
        start = blocks.select_columns(fresh, problem.random(steps + 1, width), old.ritz.vectors)
        found, X, rough = self._lanczos(old, problem.space.flatten(start), fresh)
        ritz = evaluate(problem, problem.space.unflatten(at_unit_mass(X, problem.mass)))

        wanted = ritz.first(self.k)
        residual_ratio = jnp.where(jnp.all(wanted.present), wanted.residual_ratio, jnp.inf)
        gained = 2 * residual_ratio < old.least_residual_ratio
        enough = (residual_ratio <= 2) & ~self._mixed(ritz)
        converged = jnp.all(wanted.accurate(problem, 0.9)) & (enough | ~gained)
        expected = self._residual_ratio(old._replace(idle=jnp.int32(0)), found) <= 8
        idle = jnp.where(gained | old.renew, 0, old.idle + expected)
        spent = (steps + 1 >= controls.max_steps) | (idle >= _MAX_IDLE_CYCLES)
        # A factor holds a sparse C softly. Refinement undoes that only away from the eigenvalues.
        blocked = rough & ~gained
        clearance = jnp.where(blocked, _CLEARANCE / found.largest, old.clearance)
        moves, better = self._better_shift(old._replace(clearance=clearance), found, blocked)
        ending = jnp.where(
            spent | jnp.isnan(residual_ratio), STOPPED, jnp.where(moves, MOVED, RUNNING)
        )

        log = Log(steps, old.log.num_matvecs + found.num_products + width, old.log.history)
        return old._replace(
            ritz=ritz,
            shift=jnp.where(moves & ~converged, better, old.shift),
            clearance=clearance,
            ending=jnp.where(converged, CONVERGED, ending),
            least_residual_ratio=jnp.where(
                gained | old.renew, residual_ratio, old.least_residual_ratio
            ),
            cycles=old.cycles + 1,
            idle=idle,
            renew=jnp.array(False),
            log=controls.record(problem, log, wanted, jnp.array(True)),
        )

    def _mixed(self, ritz: Ritz) -> Bool[Array, ""]:
        """Whether a vector may hold so much of a close one that its derivative would be rough."""
        wanted = ritz.first(self.k)
        gaps = jnp.abs(ritz.values[:, None] - wanted.values)
        apart = ritz.present[:, None] & (gaps > rounding_level(wanted.accuracy.condition))
        return jnp.any(apart & (wanted.accuracy.error > _MAX_MIXING * gaps))

    def _lanczos(
        self, search: Search, X: Tall, fresh: Bool[Array, " _"]
    ) -> tuple[Cycle, Tall, Bool[Array, ""]]:
        """The vectors come out of a solve, which frees them of the null space of B, and of the
        rough errors that a stiff A magnifies. The flag is set if a sparse C left that solve rough.
        """
        problem, matrices, factor = self.problem, self.matrices, self.factor
        schedule, wanted = self._schedule(search), search.ritz.first(self.k)
        known, dual = map(problem.space.flatten, (wanted.vectors, wanted.weighted))
        pending = schedule.pending
        assert pending is not None

        # Most factors are accurate enough as they are. If not, the next cycle is a short one.
        plain = not problem.subspace.is_constrained
        refined = jnp.logical_or(pending > schedule.width, not plain)

        def beside(X: Tall) -> Tall:
            return only_if(search.renew, lambda X: blocks.remove(X, known, dual), X)

        def start(number: Array) -> Tall:
            """Sums of the columns, one of which each is part of."""
            places = number * schedule.width + np.arange(schedule.width, dtype=np.int32)
            columns = np.arange(schedule.kept, dtype=np.int32)[:, None]
            sizes = reciprocal(blocks.lengths(X)) * jnp.where(fresh, _FILLER, 1)
            return beside(blocks.mix(X, (columns % pending == places[None]) * sizes[:, None]))

        def solve(X: Tall, check: ArrayLike = True) -> Solved:
            return matrices.solve(
                factor, problem.mass(X), ~factor.definite & check, search.idle > 0
            )

        def metric(X: Tall) -> Tall:
            return jax.lax.cond(
                self.semidefinite, lambda: problem.mass(X), lambda: problem.A(X) * self.target.sign
            )

        def project(X: Tall) -> Tall:
            """Under A, unlike B, T is self-adjoint only within the constraints."""
            return only_if(~self.semidefinite, lambda X: problem.project(X), X)

        def forward(X: Tall) -> Tall:
            assert isinstance(matrices, ShiftedMatrix)
            return matrices.forward(factor, problem.mass(X))

        def backward(Y: Tall) -> Tall:
            assert isinstance(matrices, ShiftedMatrix)
            return beside(matrices.backward(factor, Y))

        if halves := self.target.is_end and isinstance(matrices, ShiftedMatrix):
            # The inverse is `F'F`, and `F B F'` is T in the inner product of `A - s B`.
            krylov = Krylov(lambda Y: forward(backward(Y)), lambda j: forward(start(j)))
        else:
            held = project if problem.B and problem.subspace.is_constrained else None
            krylov = Krylov(
                lambda X: beside(solve(X, refined).X), start, problem.B and metric, held
            )

        def progress(found: Cycle) -> Progress:
            ratio = self._residual_ratio(search, self._merged(search, found)[0])
            # The best new pair must be known well enough to tell whether it is wanted.
            unsure = jnp.where(search.renew, _relative(found)[0] / _SURE, 0)
            left = jnp.log(jnp.maximum(ratio, unsure))
            return Progress(jnp.where(search.ending == RUNNING, left, 0))

        found, run, weights = run_cycle(
            krylov, schedule, functools.partial(self._rank, search), progress
        )
        # With its residual a vector is `T V y / nu`, which is one step better than `V y`.
        X = run.combine(weights + run.residuals(weights) * reciprocal(found.values))
        X, rough = backward(X) if halves else X, jnp.array(False)
        found, order = self._merged(search, found)
        X = only_if(search.renew, lambda X: blocks.join(known, X)[:, order], X)
        if not halves:

            def solved(state: tuple[Tall, Array]) -> tuple[Tall, Array]:
                X, _, errors = solve(state[0])
                soft = problem.subspace.is_iterative
                return X, soft & jnp.any(errors[: self.k] > _ROUGH * epsilon(X.dtype))

            X, rough = only_if(refined | (problem.B is not None), solved, (X, rough))
        return found, X, rough

    def _schedule(self, search: Search) -> Schedule:
        """A narrow start takes the fewest solves. All the pairs go on from where one has ended."""
        kept, k = len(search.ritz.values), self.k
        width = math.gcd(kept, step_width(self.problem, k))
        narrow = ((search.cycles == 0) | search.renew) & (self.problem.space.size > DENSE_UP_TO)
        pending = jnp.where(
            narrow, jnp.minimum(width << jnp.minimum(search.misses, 16), kept), kept
        )
        pending = lane_maximum(pending)
        first = jnp.where(pending == width, 2 * k + 8 * width, 2 * pending)
        most = max(_CYCLE, 4 * kept)
        return Schedule(width, kept, 2 * kept + max(kept, _NEW_VECTORS), pending, first, most, most)

    def _merged(self, search: Search, found: Cycle) -> tuple[Cycle, Int[Array, " _"]]:
        """With the wanted pairs, if the cycle ran beside them, and the place of each in both."""
        theta = self.target.sign * search.ritz.values[: self.k]
        known = search.renew & search.ritz.present[: self.k]
        values = jnp.append(jnp.where(known, reciprocal(theta - search.shift), 0), found.values)
        errors, present = jnp.pad(found.errors, (self.k, 0)), jnp.append(known, found.present)
        order = jnp.argsort(jnp.where(present, self._rank(search, values), jnp.inf))
        order = order[: len(found.values)]
        return found._replace(
            values=values[order], errors=errors[order], present=present[order]
        ), order

    def _rank(self, search: Search, nu: Float[Array, " m"]) -> Float[Array, " m"]:
        """A nu of the size of rounding belongs to an infinite eigenvalue, and has no rank."""
        noise = 8 * epsilon(nu.dtype) * jnp.max(jnp.abs(nu))
        if self.target.is_end:
            return jnp.where(nu > noise, -nu, jnp.inf)
        ranks = self.target.rank(search.shift + reciprocal(nu))
        return jnp.where(jnp.abs(nu) > noise, ranks, jnp.inf)

    def _residual_ratio(self, search: Search, found: Cycle) -> Real:
        """A residual of the pencil is about that of T times `theta - s`."""
        problem, offsets = self.problem, reciprocal(found.values[: self.k])
        value = jnp.abs(self.target.sign * (search.shift + offsets) + problem.offset)
        rounding = (
            rounding_level(jnp.minimum(problem.norm, problem.typical_row)) / problem.norm_of_B
        )
        aim = jnp.maximum(problem.tolerance.rtol * jnp.minimum(value, problem.width), rounding / 8)
        goal = jnp.clip(aim * reciprocal(jnp.abs(offsets)), 4 * epsilon(aim.dtype), 1e-3)
        needed = jnp.max(_relative(found)[: self.k] / goal) * 8.0**search.idle
        return jnp.where(self._too_near(search, found), 0, needed)

    def _too_near(self, search: Search, found: Cycle) -> Bool[Array, ""]:
        """Whether the rounding of a huge nu drowns the wanted ones."""
        limit = jnp.where(search.cycles < 2, epsilon(found.values.dtype) ** -0.4, _SAFE_RATIO)
        return found.largest > limit * jnp.min(jnp.abs(found.values[: self.k]))

    def _better_shift(
        self, search: Search, found: Cycle, blocked: Bool[Array, ""]
    ) -> tuple[Bool[Array, ""], Real]:
        """Whether the shift is too near an eigenvalue or too far from all, and where to put it."""
        offsets, near = reciprocal(found.values), self._too_near(search, found)
        spread = jnp.max(jnp.where(found.values != 0, jnp.abs(offsets - offsets[0]), 0))
        uncertainty = jnp.minimum(_relative(found)[0], 0.5) * jnp.abs(offsets[0])
        uncertainty = jnp.maximum(uncertainty, search.clearance)
        far = jnp.abs(offsets[0]) > 4 * jnp.maximum(spread, uncertainty)
        far &= self.target.is_end | (search.misses == 0)
        # The share varies, so that a shift which lands on another eigenvalue is not tried again.
        distance = jnp.maximum(spread / (7 + search.log.num_steps % 4), uncertainty)
        # On an eigenvalue the other nu are lost in its rounding, and are at least so much smaller.
        lost = jnp.any(found.values[: self.k] == 0)
        ratio = jnp.where(lost, epsilon(distance.dtype) ** -0.5, _SAFE_RATIO)
        distance = jnp.where(near, jnp.maximum(distance, ratio / found.largest), distance)
        better = search.shift + offsets[0] - jnp.where(far & (offsets[0] < 0), -distance, distance)
        return (near | far | blocked) & (found.largest > 0), better
