"""Restarted Lanczos cycles on `T = (A - s B)^-1 B`, for as long as the shift s is a good one.

An eigenvalue theta of the pencil is one of T at `nu = 1 / (theta - s)`. T is self-adjoint under
every combination of A and B, so any that is positive definite can be the inner product. For the
top of the spectrum all is mirrored: A stands for `target.sign * A`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import blocks
from ..._core.accuracy import rounding_level
from ..._core.dtypes import epsilon
from ..._core.lanes import only_if
from ..._core.results import Log
from ..._core.vectors import Real, reciprocal
from ..._linalg.block_lanczos import Cycle, at_unit_mass, run_cycle
from ..._linalg.factor.shifted_matrix import Factor, ShiftedMatrix, Solved, Tall
from ..._pencil.factored import Matrices
from ..._pencil.target import Target
from ..outcome import Controls
from ..reduction import Eigenproblem
from ..ritz import Ritz, evaluate

RUNNING, CONVERGED, MOVED, STOPPED = np.arange(4, dtype=np.int32)

_MAX_IDLE_CYCLES = 6
# The most by which the largest nu may exceed a wanted one, if the pairs are slow to converge.
_SAFE_RATIO = 200
# The most of a close neighbour that a vector may hold. Its derivative is off by about twice that.
_MAX_MIXING = 0.01
# A backward error of so many `eps` shows that refinement failed. The shift then goes so many times
# as far from the nearest eigenvalue.
_ROUGH, _CLEARANCE = 8, 16


class Search(NamedTuple):
    """The pairs by rank, and how the cycles go.

    Attributes:
        shift: The one to iterate with next.
        clearance: How far a shift must stay from all eigenvalues for its solves to be accurate.
        cycles: How many there were at this shift.
        idle: How many promised accurate pairs since the residual ratio last halved.
        misses: How many counts have shown that pairs are missing.
        renew: Whether one just did, so that the guards are to start afresh.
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
        fresh = (blocks.peaks(old.ritz.vectors) == 0) | (old.renew & (np.arange(width) >= self.k))
        start = blocks.select_columns(fresh, problem.random(steps + 1, width), old.ritz.vectors)
        found, X, rough = self._lanczos(old, problem.space.flatten(start))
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

        log = Log(steps, old.log.num_matvecs + width * (found.num_blocks + 2), old.log.history)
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

    def _lanczos(self, search: Search, X: Tall) -> tuple[Cycle, Tall, Bool[Array, ""]]:
        """The vectors come out of a solve, which frees them of the null space of B, and of the
        rough errors that a stiff A magnifies. The flag is set if a sparse C left that solve rough.
        """
        problem, matrices, factor = self.problem, self.matrices, self.factor
        rules = (
            functools.partial(self._rank, search),
            functools.partial(self._residual_ratio, search),
        )

        def solve(X: Tall) -> Solved:
            return matrices.solve(factor, problem.mass(X), ~factor.definite, search.idle > 0)

        def invert(X: Tall) -> Tall:
            return solve(X)[0]

        def metric(X: Tall) -> Tall:
            return jax.lax.cond(
                self.semidefinite, lambda: problem.mass(X), lambda: problem.A(X) * self.target.sign
            )

        def project(X: Tall) -> Tall:
            """Under A, unlike B, T is self-adjoint only within the constraints."""
            return only_if(~self.semidefinite, lambda X: problem.project(X), X)

        if self.target.is_end and isinstance(matrices, ShiftedMatrix):

            def forward(X: Tall) -> Tall:
                return matrices.forward(factor, problem.mass(X))

            # The inverse is `F'F`, and `F B F'` is T in the inner product of `A - s B`.
            backward = functools.partial(matrices.backward, factor)
            found, Y = run_cycle(lambda Y: forward(backward(Y)), None, forward(X), *rules)
            return found, backward(Y), jnp.array(False)
        if problem.B is None:
            found, X = run_cycle(invert, None, X, *rules)
        else:
            held = project if problem.subspace.is_constrained else None
            found, X = run_cycle(invert, metric, X, *rules, held)
        X, _, errors = solve(X)
        soft = problem.subspace.is_iterative
        return found, X, soft & jnp.any(errors[: self.k] > _ROUGH * epsilon(X.dtype))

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
        needed = jnp.max(found.errors[: self.k] / goal) * 8.0**search.idle
        needed = jnp.where(search.renew, jnp.inf, needed)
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
        uncertainty = jnp.minimum(found.errors[0], 0.5) * jnp.abs(offsets[0])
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
