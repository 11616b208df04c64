"""`eigsh` by factorisations: where to put the shift, and the proof that nothing was missed.

By Sylvester's law, `A - s B` has as many negative pivots as there are eigenvalues between s and any
shift that makes it definite. So one count above the wanted pairs, and in the interior one below
them, tells whether there are others.

Each turn of one loop takes one factorisation, for whichever purpose is next. For the top of the
spectrum all is mirrored: shifts and values here are those of `target.sign * A`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._core import blocks
from ..._core.blocks import Block
from ..._core.dtypes import epsilon
from ..._core.options import rounding_level
from ..._core.results import Failure, Status
from ..._core.vectors import Real, reciprocal, select
from ..._linalg.factor.shifted_matrix import NUDGE, Factor, ShiftedMatrix, Tall
from ..._operators.measure import on_free
from ..reduction import Eigenproblem
from ..ritz import Ritz, Target, evaluate
from ..shifted import SharedFactor, factorise_pencil, shifted_matrices
from ..solution import Controls, Log, Outcome
from ..verification import gaps_to_guards
from .search import ascending, starting_block
from .shift_invert import Cycle, at_unit_mass, run_cycle

# What the next factorisation is for, and then the ways to end.
_TEST_B, _TEST_A, _ITERATE, _ABOVE, _BELOW, _PROVED, _INDEFINITE, _STOPPED = np.arange(
    8, dtype=np.int32
)
# The counts to try: well clear of the last pair, just clear of it, and short of its cluster.
_CLEAR, _CLOSE, _SHORT = np.arange(3, dtype=np.int32)
# In place of a purpose: another cycle with the same factor.
_AGAIN = np.int32(-1)
_MAX_FACTORISATIONS = 40
_MAX_IDLE_CYCLES = 6


class _Search(NamedTuple):
    """The pairs, and how the cycles go.

    Attributes:
        shift: The one to iterate with next.
        cycles, idle: How many there were at this shift, and since the shortfall last halved.
        misses: How many counts have shown that pairs are missing.
        hidden: Whether one just did, so that the guards are to start afresh.
    """

    ritz: Ritz
    shift: Real
    least_shortfall: Real
    cycles: Int[Array, ""]
    idle: Int[Array, ""]
    misses: Int[Array, ""]
    hidden: Bool[Array, ""]
    log: Log


class _State(NamedTuple):
    """`usable` is the last shift that could be iterated with, and `above` the last count."""

    purpose: Int[Array, ""]
    search: _Search
    factor: Factor
    usable: Real
    mass_is_semidefinite: Bool[Array, ""]
    may_have_lower: Bool[Array, ""]
    attempt: Int[Array, ""]
    above: Int[Array, ""]
    turns: Int[Array, ""]


def solve_by_factors(
    problem: Eigenproblem, target: Target, k: int, X0: Block | None, controls: Controls
) -> Outcome:
    task = _Task(problem, target, k, shifted_matrices(problem), controls)
    start, zero, no = starting_block(problem, k, X0, 4), np.int32(0), np.False_
    far, tests_mass = jnp.full_like(problem.norm, jnp.inf), problem.B and not target.is_end
    log = controls.empty_log(problem)
    first = _State(
        purpose=jnp.where(controls.active, _TEST_B if tests_mass else _ITERATE, _STOPPED),
        search=_Search(
            Ritz.blank(problem, start), task.first_shift(), far, zero, zero, zero, no, log
        ),
        factor=task.matrices.no_factor(),
        usable=far * jnp.nan,
        mass_is_semidefinite=np.True_,
        may_have_lower=no,
        attempt=_CLEAR,
        above=zero,
        turns=zero,
    )
    end = jax.lax.while_loop(
        lambda state: (state.purpose < _PROVED) & (state.turns < _MAX_FACTORISATIONS),
        task.turn,
        first,
    )

    ritz, log = end.search.ritz, end.search.log
    tied = (end.attempt == _SHORT) & (np.arange(k) >= task.edge(ritz, _SHORT)[1])
    unusable = controls.active & jnp.isnan(end.usable)
    faults = (
        Failure(
            (end.purpose == _INDEFINITE) | (unusable & target.is_end),
            Status.not_positive_definite,
            "`B` is not positive definite, and nothing makes up for it. It may be indefinite where "
            "`A` is definite. With `sigma` it may be semidefinite beside any `A`.",
        ),
        Failure(
            unusable,
            Status.singular,
            "`A - sigma B` could not be factorised accurately at any shift near `sigma`. Perhaps "
            "`A` and `B` share a null vector: hold it with `fixed`.",
        ),
        Failure(
            (log.num_steps > 0) & jnp.any(ritz.sizes[:k] == 0),
            Status.not_positive_definite,
            f"There are fewer than {k} such eigenvalues: `B` is positive on too few directions.",
        ),
    )
    doubt = Failure(
        end.purpose != _PROVED,
        Status.unverified,
        "Eigenpairs were found, but inertia did not confirm that none was missed. Choose a `k` "
        "that does not cut a cluster.",
    )
    rest, out_of_steps = (
        SharedFactor(task.matrices, end.factor),
        log.num_steps >= controls.max_steps,
    )
    found = ascending(target, ritz.first(k), tied)
    return Outcome(*found, rest, out_of_steps, [doubt], log, proves=True, faults=faults)


class _Task(NamedTuple):
    problem: Eigenproblem
    target: Target
    k: int
    matrices: ShiftedMatrix
    controls: Controls

    @property
    def eps(self) -> float:
        return epsilon(self.problem.dtype)

    @property
    def typical(self) -> Real:
        """The size of the high eigenvalues, which a few huge or tiny rows do not change."""
        problem, free = self.problem, self.problem.A.free
        logarithms = on_free(free, jnp.log(problem.space.flatten(problem.rows)))
        rows = jnp.exp(
            jnp.sum(logarithms) / (problem.space.size if free is None else jnp.sum(free))
        )
        return (
            rows
            if problem.rows_of_B is None
            else rows / jnp.mean(problem.space.flatten(problem.rows_of_B))
        )

    def first_shift(self) -> Real:
        if not self.target.is_end:
            return jnp.asarray(self.target.centre)
        # Just below the caller's zero, where a free structure or a graph has an eigenvalue. The
        # next ones lie near `1 / n` for a Laplacian, and `1 / n^2` for a plate.
        share = max(self.problem.space.size**-1.8, 32 * self.eps)
        return -self.target.sign * self.problem.offset - share * self.typical

    def turn(self, old: _State) -> _State:
        problem, target, purpose, search = self.problem, self.target, old.purpose, old.search
        rank, expected = self.edge(search.ritz, old.attempt)
        edge = rank if target.is_end else target.centre + jnp.where(purpose == _ABOVE, rank, -rank)
        shift = jnp.where(
            purpose == _TEST_A, -problem.offset, jnp.where(purpose == _ITERATE, search.shift, edge)
        )
        a, b, nudge = jnp.where(
            purpose == _TEST_B,
            np.array([0, 1, NUDGE * self.eps], shift.dtype),
            jnp.stack([target.sign + 0 * shift, -shift, 0 * shift]),
        )
        factor = factorise_pencil(problem, self.matrices, a, b, nudge)

        iterating, definite = purpose == _ITERATE, factor.definite
        doubtful = ~definite & (purpose >= (_ABOVE if target.is_end else _ITERATE))
        trust = self.matrices.examine(factor, problem.seed + 6, doubtful, len(search.ritz.values))
        trusted = definite | trust.regular | trust.stable
        state = old._replace(factor=factor, turns=old.turns + 1)
        state = self._iterate(state, iterating & trusted)
        return self._move_on(old, state, trusted, expected)

    def _move_on(
        self, old: _State, new: _State, trusted: Bool[Array, ""], expected: Int[Array, ""]
    ) -> _State:
        """What follows from a factorisation that was not iterated with."""
        target, purpose, search, count = (
            self.target,
            old.purpose,
            new.search,
            new.factor.num_negative,
        )
        definite, refused = new.factor.definite, (purpose == _ITERATE) & ~trusted
        after = jnp.where(
            purpose <= _TEST_A, jnp.where(definite, _ITERATE, purpose + 1), new.purpose
        )
        after = jnp.where((purpose == _TEST_A) & ~definite, _INDEFINITE, after)
        semidefinite = jnp.where(purpose == _TEST_B, definite, old.mass_is_semidefinite)
        shift = jnp.where(refused, self._other_shift(old, count), search.shift)

        # Beside a definite A, each count is of the eigenvalues between zero and the shift.
        rank = self.edge(old.search.ritz, old.attempt)[0]
        astride = ~semidefinite & (jnp.abs(target.centre) < rank)
        between = jnp.where(astride, old.above + count, jnp.abs(old.above - count))
        total = jnp.where(purpose == _BELOW, jnp.where(rank > 0, between, 0), count)
        halfway = (purpose == _ABOVE) & old.may_have_lower & trusted
        counted = (purpose >= _ABOVE) & ~halfway
        wrong = counted & ~(trusted & (total == expected))
        hidden = wrong & (old.attempt == _SHORT)
        verdict = jnp.where(wrong, jnp.where(hidden, _ITERATE, _ABOVE), _PROVED)
        after = jnp.where(counted, verdict, jnp.where(halfway, _BELOW, after))

        # What is missing may lie on the other side of sigma, where the shift did not look.
        if not target.is_end:
            shift = jnp.where(hidden, target.centre, shift)
        search = search._replace(
            shift=shift, misses=search.misses + hidden, hidden=search.hidden | hidden
        )
        return new._replace(
            purpose=after,
            search=search,
            mass_is_semidefinite=semidefinite,
            attempt=new.attempt + wrong,
            above=count,
        )

    def _other_shift(self, state: _State, count: Int[Array, ""]) -> Real:
        """The shift to try where this one could not be iterated with."""
        shift, usable, growth = state.search.shift, state.usable, self.eps**-0.25
        if not self.target.is_end:
            least = rounding_level(self.typical + jnp.abs(shift))
            return shift - jnp.maximum(growth * jnp.abs(shift - self.target.centre), growth * least)
        # Many eigenvalues below it are no accident of rounding.
        origin = -self.target.sign * self.problem.offset
        distance = growth * (origin - shift)
        plunge = jnp.maximum(distance, 2 * self.typical + origin)
        distance = jnp.where(
            count > len(state.search.ritz.values),
            jnp.minimum(plunge, 8 * jnp.maximum(origin - shift, self.typical + jnp.abs(origin))),
            distance,
        )
        return jnp.where(jnp.isnan(usable), origin - distance, shift + (usable - shift) / 3)

    def edge(self, ritz: Ritz, attempt: Int[Array, ""] | np.int32) -> tuple[Real, Int[Array, ""]]:
        """The rank up to which eigenvalues are counted, and how many there should be."""
        gaps, slack = gaps_to_guards(self.problem, self.target, ritz, self.k)
        ranks, places = self.target.rank(ritz.values[: self.k]), jnp.arange(self.k, dtype=np.int32)
        room = jnp.where(gaps[-1] < jnp.inf, gaps[-1] / 8, jnp.abs(ranks[-1]) / 8)
        beyond = jnp.maximum(
            jnp.max(ranks + 2 * slack), jnp.where(attempt == _CLEAR, ranks[-1] + room, -jnp.inf)
        )
        lows, highs = ranks - 2 * slack, ranks + slack
        apart = ~jnp.any((places[:, None] < places) & (highs[:, None] >= lows), axis=0)
        first = jnp.max(jnp.where(apart, places, 0))
        return select(attempt == _SHORT, (lows[first], first), (beyond, np.int32(self.k)))

    def _iterate(self, state: _State, active: Bool[Array, ""]) -> _State:
        """Cycles with this factor, until the pairs are accurate or another shift is better."""
        first = state.search._replace(cycles=np.int32(0)), jnp.where(active, _AGAIN, state.purpose)
        search, purpose = jax.lax.while_loop(
            lambda loop: loop[1] == _AGAIN, lambda loop: self._cycle(state, loop[0]), first
        )
        gaps, slack = gaps_to_guards(self.problem, self.target, search.ritz, self.k)
        lowest = (state.factor.definite & state.mass_is_semidefinite) | self.target.is_end
        new = state.search.shift, ~lowest, jnp.where(gaps[-1] <= 2 * slack[-1], _SHORT, _CLEAR)
        usable, lower, attempt = select(
            active, new, (state.usable, state.may_have_lower, state.attempt)
        )
        return state._replace(
            purpose=purpose, search=search, usable=usable, may_have_lower=lower, attempt=attempt
        )

    def _cycle(self, state: _State, old: _Search) -> tuple[_Search, Int[Array, ""]]:
        """The search after one more cycle, and the next purpose."""
        problem, k, steps = self.problem, self.k, old.log.num_steps + 1
        space, width = problem.space, len(old.ritz.values)
        fresh = (blocks.peaks(old.ritz.vectors) == 0) | (old.hidden & (np.arange(width) >= k))
        start = blocks.select_columns(fresh, problem.random(steps + 1, width), old.ritz.vectors)
        found, X = self._lanczos(state, old, space.flatten(start))
        ritz = evaluate(problem, space.unflatten(at_unit_mass(X, problem.mass)))

        wanted = ritz.first(k)
        shortfall = jnp.where(jnp.all(wanted.present), wanted.shortfall, jnp.inf)
        gained = 2 * shortfall < old.least_shortfall
        converged = jnp.all(wanted.accurate(problem, 0.9)) & ((shortfall <= 2) | ~gained)
        idle = jnp.where(gained | old.hidden, 0, old.idle + 1)
        spent = (
            (steps >= self.controls.max_steps) | (idle >= _MAX_IDLE_CYCLES) | jnp.isnan(shortfall)
        )
        moves, better = self._better_shift(old, found)
        purpose = jnp.where(spent, _STOPPED, jnp.where(moves, _ITERATE, _AGAIN))

        log = Log(steps, old.log.num_matvecs + width * (found.num_blocks + 1), old.log.history)
        search = old._replace(
            ritz=ritz,
            shift=jnp.where(moves & ~converged, better, old.shift),
            least_shortfall=jnp.where(idle == 0, shortfall, old.least_shortfall),
            cycles=old.cycles + 1,
            idle=idle,
            hidden=np.False_,
            log=self.controls.record(problem, log, wanted, jnp.array(True)),
        )
        return search, jnp.where(converged, _ABOVE, purpose)

    def _lanczos(self, state: _State, search: _Search, X: Tall) -> tuple[Cycle, Tall]:
        problem, target, matrices, factor = self.problem, self.target, self.matrices, state.factor

        def rank(values: Array) -> Array:
            sizes = values if target.is_end else jnp.abs(values)
            ranks = -values if target.is_end else target.rank(search.shift + reciprocal(values))
            return jnp.where(sizes > 8 * self.eps * jnp.max(jnp.abs(values)), ranks, jnp.inf)

        def shortfall(found: Cycle) -> Real:
            # A residual of the pencil is about that of T times `theta - s`.
            offsets, errors = reciprocal(found.values[: self.k]), found.errors[: self.k]
            value = jnp.abs(target.sign * (search.shift + offsets) + problem.offset)
            rounding = (
                jnp.minimum(rounding_level(problem.norm), problem.swamping) / problem.norm_of_B
            )
            aim = jnp.maximum(
                problem.tolerance.rtol * jnp.minimum(value, problem.width), rounding / 8
            )
            goal = (
                jnp.clip(aim * reciprocal(jnp.abs(offsets)), 4 * self.eps, 1e-3) / 8.0**search.idle
            )
            needed = jnp.where(search.hidden, jnp.inf, jnp.max(errors / goal))
            return jnp.where(self._too_near(search, found), 0, needed)

        def forward(X: Tall) -> Tall:
            return matrices.forward(factor, problem.mass(X))

        def invert(X: Tall) -> Tall:
            return matrices.solve(factor, problem.mass(X), ~factor.definite)[0]

        def metric(X: Tall) -> Tall:
            return jax.lax.cond(
                state.mass_is_semidefinite, lambda: problem.mass(X), lambda: problem.A(X)
            )

        # Either way the vectors come out of a solve. That frees them of the null space of B, and
        # of the rough errors that a stiff A magnifies.
        if target.is_end:
            # The inverse is `F'F`, and `F B F'` is T in the inner product of `A - s B`.
            backward = functools.partial(matrices.backward, factor)
            found, Y = run_cycle(lambda Y: forward(backward(Y)), None, forward(X), rank, shortfall)
            return found, backward(Y)
        found, X = run_cycle(invert, None if problem.B is None else metric, X, rank, shortfall)
        return found, invert(X)

    def _too_near(self, search: _Search, found: Cycle) -> Bool[Array, ""]:
        """Whether the rounding of a huge eigenvalue of T drowns the wanted ones."""
        least = jnp.min(jnp.abs(found.values[: self.k]))
        return found.largest > least * jnp.where(search.cycles < 2, self.eps**-0.4, 200)

    def _better_shift(self, search: _Search, found: Cycle) -> tuple[Bool[Array, ""], Real]:
        """Whether the shift is too near an eigenvalue or too far from all, and where to put it."""
        offsets, near = reciprocal(found.values), self._too_near(search, found)
        spread = jnp.max(jnp.where(found.values != 0, jnp.abs(offsets - offsets[0]), 0))
        doubt = jnp.minimum(found.errors[0], 0.5) * jnp.abs(offsets[0])
        far = jnp.abs(offsets[0]) > 4 * jnp.maximum(spread, doubt)
        far &= self.target.is_end | (search.misses == 0)
        # The share varies, so that a shift which lands on another eigenvalue is not tried again.
        distance = jnp.maximum(spread / (7 + search.log.num_steps % 4), doubt)
        distance = jnp.where(near, jnp.maximum(distance, 200 / found.largest), distance)
        better = search.shift + offsets[0] - jnp.where(far & (offsets[0] < 0), -distance, distance)
        return (near | far) & (found.largest > 0), better
