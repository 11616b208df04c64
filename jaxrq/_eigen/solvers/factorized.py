"""`eigsh` by factorisations: a shift that can be iterated with, and the proof by inertia.

By Sylvester's law, `A - s B` has as many negative pivots as there are eigenvalues between s and any
shift that makes it definite. So one count above the wanted pairs, and in the interior one below
them, tells whether any was missed.

Each turn of one loop takes one factorisation, for whichever purpose is next, so that the program
holds it once. For the top of the spectrum all is mirrored: A stands for `target.sign * A`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._core.accuracy import rounding_level
from ..._core.blocks import Block
from ..._core.dtypes import epsilon
from ..._core.results import Failure, Status
from ..._core.vectors import Real, reciprocal, select
from ..._linalg.factor.saddle_point import SaddlePoint
from ..._linalg.factor.shifted_matrix import PERTURBATION, Factor
from ..._pencil.factored import (
    Factored,
    Inertia,
    Matrices,
    count_below,
    factorise,
    lower_shift,
    shifted_matrices,
)
from ..._pencil.sparse_constraints import SparseSubspace
from ..._pencil.target import Target
from ..guards import FactorWithGuards
from ..outcome import Controls, Outcome, too_few
from ..reduction import Eigenproblem
from ..ritz import Ritz, reorder
from ..verification import Neighbours, gaps_to_guards
from .search import block_width, rank_of_start, starting_block
from .shift_invert import CONVERGED, MOVED, Search, ShiftInvert, step_width

# What the next factorisation is for, and the ways to end.
_TEST_B, _TEST_A, _ITERATE, _COUNT_ABOVE, _COUNT_BELOW = np.arange(5, dtype=np.int32)
_PROVED, _INDEFINITE, _TOO_FEW, _GIVEN_UP = np.arange(5, 9, dtype=np.int32)
# How far to count, in the order of trying: well past the last pair, just past it, and where it is
# tied with another, to just short of its cluster.
_CLEAR, _CLOSE, _SHORT = np.arange(3, dtype=np.int32)
_MAX_FACTORISATIONS = 40


class _State(NamedTuple):
    """The loop over factorisations, of which `factor` is the last.

    Attributes:
        usable: The last shift that could be iterated with, or NaN.
        floor: A number that no eigenvalue lies below.
        semidefinite: Whether B is, as far as that was tested.
        reach: How far to count.
        widened: Whether the count takes in the guards instead, since that factor was not trusted.
        above: The number of negative pivots of the last factor.
        blur: How far a count may misplace the pairs, beyond rounding.
    """

    purpose: Int[Array, ""]
    search: Search
    factor: Factor
    usable: Real
    floor: Real
    semidefinite: Bool[Array, ""]
    reach: Int[Array, ""]
    widened: Bool[Array, ""]
    above: Int[Array, ""]
    turns: Int[Array, ""]
    blur: Real


def solve_by_factors(
    problem: Eigenproblem, target: Target, k: int, X0: Block | None, controls: Controls
) -> Outcome:
    if not controls.certify:
        controls = controls._replace(known=rank_of_start(problem, target, k, X0))
    task = _Task(problem, target, k, shifted_matrices(problem), controls)
    wanted = k + controls.spare
    width = block_width(
        problem, wanted + min(wanted // 2, 8 + wanted // 16), X0, step_width(problem, k), k
    )
    start = jnp.zeros((problem.space.size, width), problem.dtype)
    start = starting_block(problem.space.unflatten(start), X0)
    blank, shift = Ritz.blank(problem, start), task.first_shift()
    # At an end the factor is definite, which is all that the iteration and the count need.
    definite = target.is_end and not problem.subspace.is_constrained
    purpose = _ITERATE if problem.B is None or definite else _TEST_B
    first = _State(
        purpose=jnp.where(controls.active, purpose, _GIVEN_UP),
        search=Search.begin(blank, shift, controls.empty_log(problem)),
        factor=task.matrices.no_factor(),
        usable=jnp.full_like(shift, jnp.nan),
        floor=jnp.full_like(shift, -jnp.inf),
        semidefinite=jnp.array(True),
        reach=jnp.asarray(_CLEAR),
        widened=jnp.array(False),
        above=jnp.int32(0),
        turns=jnp.int32(0),
        blur=jnp.zeros_like(shift),
    )
    end = jax.lax.while_loop(
        lambda state: (state.purpose < _PROVED) & (state.turns < _MAX_FACTORISATIONS),
        task.turn,
        first,
    )

    ritz, log = end.search.ritz, end.search.log
    tied = (end.reach == _SHORT) & ~end.widened & (np.arange(k) >= task.edge(end)[1])
    tied |= gaps_to_guards(target, ritz, k)[0] <= ritz.resolution[:k]
    unproved = Failure(
        end.purpose != _PROVED,
        Status.unverified,
        "Eigenpairs were found, but inertia did not confirm that none was missed. Choose a `k` "
        "that does not cut a cluster.",
    )
    # The first cycle is a step too, though it also takes in the start.
    steps = jnp.minimum(log.num_steps + 1, controls.max_steps)
    return Outcome(
        *reorder((ritz.first(k), tied), jnp.argsort(ritz.values[:k])),
        solver=FactorWithGuards.of(Factored(task.matrices, end.factor), target, ritz, k),
        out_of_steps=steps >= controls.max_steps,
        failures=[unproved],
        log=log._replace(num_steps=steps),
        proves=controls.certify,
        faults=task.faults(end),
        neighbours=Neighbours.of(ritz),
    )


class _Task(NamedTuple):
    problem: Eigenproblem
    target: Target
    k: int
    matrices: Matrices
    controls: Controls

    def turn(self, old: _State) -> _State:
        problem, target, purpose = self.problem, self.target, old.purpose
        rank, expected = self.edge(old)
        edge = select(purpose == _COUNT_BELOW, *self.ends(old, rank))
        shift = jnp.where(purpose == _ITERATE, old.search.shift, edge)
        shift = jnp.where(purpose == _TEST_A, self.zero, shift)
        one, eps = jnp.ones_like(shift), epsilon(shift.dtype)
        of_B, of_pencil = (
            (0 * one, one, PERTURBATION * eps * one),
            (target.sign * one, -shift, 0 * one),
        )
        terms = select(purpose == _TEST_B, of_B, of_pencil)
        factor = factorise(problem, self.matrices, *terms)

        # An inertia that is of no use need not be true.
        matters = purpose >= (_COUNT_ABOVE if target.is_end else _ITERATE)
        inertia = count_below(problem, self.matrices, factor, matters, step_width(problem, self.k))
        state = old._replace(factor=factor, turns=old.turns + 1)
        state = self._after_test(state, purpose <= _TEST_A, inertia.definite)
        state = self._after_count(state, purpose >= _COUNT_ABOVE, inertia, rank, expected)
        return self._iterate(state, purpose == _ITERATE, inertia)

    def _after_test(self, old: _State, due: Bool[Array, ""], passed: Bool[Array, ""]) -> _State:
        """B must be semidefinite, or else A definite."""
        of_B = old.purpose == _TEST_B
        purpose = jnp.where(passed, _ITERATE, jnp.where(of_B, _TEST_A, _INDEFINITE))
        return old._replace(
            purpose=jnp.where(due, purpose, old.purpose),
            semidefinite=jnp.where(due, of_B & passed, old.semidefinite),
        )

    def _iterate(self, old: _State, due: Array, inertia: Inertia) -> _State:
        shift, active = old.search.shift, due & inertia.trusted
        if self.target.side:
            # A side that has too few eigenvalues would be searched for as long as the steps last.
            there = (
                inertia.below
                if self.target.side < 0
                else self.problem.subspace.num_free - inertia.below
            )
            few = active & old.semidefinite & (shift == self.target.centre) & (there < self.k)
            old, due, active = (
                old._replace(purpose=jnp.where(few, _TOO_FEW, old.purpose)),
                due & ~few,
                active & ~few,
            )
        method = ShiftInvert(*self[:4], old.factor, old.semidefinite)
        search = method.iterate(old.search, self.controls, active)
        purpose = jnp.where(search.ending == MOVED, _ITERATE, _GIVEN_UP)
        due_to_count = self.controls.must_check(self.target, search.ritz.first(self.k))
        after = jnp.where(due_to_count, _COUNT_ABOVE, _PROVED)
        purpose = jnp.where(search.ending == CONVERGED, after, purpose)
        gaps, slack = gaps_to_guards(self.target, search.ritz, self.k)
        reach = jnp.where(gaps[-1] <= 2 * slack[-1], _SHORT, _CLEAR)
        bounds = active & inertia.definite & old.semidefinite
        next_shift = jnp.where(due & ~active, self._other_shift(old, inertia), search.shift)
        return old._replace(
            purpose=jnp.where(active, purpose, old.purpose),
            search=search._replace(shift=next_shift),
            usable=jnp.where(active, shift, old.usable),
            floor=jnp.where(bounds, jnp.maximum(shift, old.floor), old.floor),
            reach=jnp.where(active, reach, old.reach),
            blur=self._blur(old, search, active),
        )

    def _after_count(
        self, old: _State, due: Array, inertia: Inertia, rank: Real, expected: Int[Array, ""]
    ) -> _State:
        target, search, (count, trusted) = self.target, old.search, inertia
        total, halfway = count, jnp.array(False)
        if not target.is_end:
            low, high = self.ends(old, rank)
            halfway = (old.purpose == _COUNT_ABOVE) & trusted & (old.floor < low)
            # Beside a definite A, each count is of the eigenvalues between zero and the shift.
            astride = ~old.semidefinite & (low < 0) & (high > 0)
            between = jnp.where(astride, old.above + count, jnp.abs(old.above - count))
            total = jnp.where(old.purpose == _COUNT_BELOW, between, count)
        empty = (rank <= 0) & (not target.is_end)
        halfway &= ~empty
        wrong = due & ~halfway & ~empty & ~(trusted & (total == expected))
        widens = wrong & ~trusted & ~old.widened & (not target.is_end)
        missed = wrong & ~widens & (old.reach == _SHORT)
        purpose = jnp.where(wrong, jnp.where(missed, _ITERATE, _COUNT_ABOVE), _PROVED)
        purpose = jnp.where(halfway, _COUNT_BELOW, purpose)

        # What is missing may lie on the side of sigma that a moved shift did not look at.
        shift = search.shift if target.is_end else jnp.where(missed, target.centre, search.shift)
        search = search._replace(shift=shift, misses=search.misses + missed)
        return old._replace(
            purpose=jnp.where(due, purpose, old.purpose),
            search=search._replace(renew=search.renew | missed),
            reach=old.reach + (wrong & ~widens),
            widened=jnp.where(wrong, widens, old.widened),
            above=count,
        )

    def _blur(self, old: _State, search: Search, active: Array) -> Real:
        """A factor holds a sparse C a little softly, which matters where eigenvalues are tied."""
        problem, subspace, ritz = self.problem, self.problem.subspace, search.ritz
        if not isinstance(subspace, SparseSubspace):
            return old.blur
        assert isinstance(self.matrices, SaddlePoint)
        M = subspace.multipliers(problem.shifted(ritz.values, ritz.vectors) * active)
        M *= reciprocal(subspace.factors)[:, None]
        limit = problem.share * jnp.maximum(problem.width, jnp.abs(ritz.values[self.k - 1]))
        # Copies that the block has no room for may have larger multipliers.
        margin = (2 << 2 * jnp.minimum(search.misses, 3)).astype(limit.dtype)
        blur = jnp.minimum(margin * self.matrices.lowering(old.factor, M), limit)
        return jnp.where(active, blur, old.blur)

    def edge(self, state: _State) -> tuple[Real, Int[Array, ""]]:
        """The rank up to which eigenvalues are counted, and how many there should be."""
        ritz, reach = state.search.ritz, state.reach
        gaps, slack = gaps_to_guards(self.target, ritz, self.k)
        slack += state.blur
        ranks, places = self.target.rank(ritz.values[: self.k]), jnp.arange(self.k, dtype=np.int32)
        margin = jnp.where(gaps[-1] < jnp.inf, gaps[-1], jnp.abs(ranks[-1])) / 8
        past = jnp.maximum(jnp.max(ranks + 2 * slack), ranks[-1] + margin * (reach == _CLEAR))
        lows, highs = ranks - 2 * slack, ranks + slack
        apart = ~jnp.any((places[:, None] < places) & (highs[:, None] >= lows), axis=0)
        first = jnp.max(jnp.where(apart, places, 0))
        edge = select(reach == _SHORT, (lows[first], first), (past, jnp.int32(self.k)))
        if self.target.is_end:
            return edge
        wide = self._beyond_guards(ritz, state.blur)
        return select(state.widened & (wide[1] >= self.k), wide, edge)

    def ends(self, state: _State, rank: Real) -> tuple[Real, Real]:
        """Where the eigenvalues are counted. At sigma itself that may take a step down."""
        (low, high), side = self.target.ends(rank), self.target.side
        step = state.widened * 16 * epsilon(rank.dtype) ** 0.5 * self.problem.typical
        return low - step * (side > 0), high - step * (side < 0)

    def _beyond_guards(self, ritz: Ritz, blur: Real) -> tuple[Real, Int[Array, ""]]:
        """The same in the last gap of the block up to which every pair is known well enough.

        Enlarged pivots spoil the inertia at a shift within about `sqrt(eps)` of an eigenvalue.
        """
        ranks, slack = self.target.rank(ritz.values), 2 * (ritz.slack + blur)
        known = ritz.accurate(self.problem) | (ranks - slack > ranks[self.k - 1])
        highs = jax.lax.cummax(jnp.where(known & ritz.present, ranks + slack, jnp.inf))[:-1]
        counts = jnp.arange(1, len(ranks), dtype=np.int32)
        count = jnp.max(jnp.where(ranks[1:] > highs + slack[:-1], counts, 0), initial=0)
        return jnp.sum(jnp.where(counts == count, highs + ranks[1:], 0)) / 2, count

    @property
    def zero(self) -> Real:
        """The caller's, from before the shift of an array was taken out."""
        return -self.target.sign * self.problem.offset

    def first_shift(self) -> Real:
        if not self.target.is_end:
            return jnp.asarray(self.target.centre)
        # Just below zero, where a free structure or a graph has an eigenvalue. The next ones lie
        # near `1 / n` for a Laplacian, and `1 / n^2` for a plate.
        free = jnp.maximum(self.problem.subspace.num_free, 1).astype(self.zero.dtype)
        share = jnp.maximum((1 + self.k / 2) * free**-1.8, 32 * epsilon(self.problem.dtype))
        return self.zero - share * self.problem.typical

    def _other_shift(self, state: _State, inertia: Inertia) -> Real:
        """The shift to try where this one could not be iterated with."""
        shift, usable, size = state.search.shift, state.usable, self.problem.space.size
        if not self.target.is_end:
            least = rounding_level(self.problem.typical + jnp.abs(shift))
            distance = jnp.maximum(jnp.abs(shift - self.target.centre), least)
            return shift - epsilon(shift.dtype) ** -0.25 * distance
        lower = lower_shift(shift, self.zero, self.problem.typical, inertia, size)
        return jnp.where(jnp.isnan(usable), lower, shift + (usable - shift) / 3)

    def faults(self, end: _State) -> tuple[Failure, ...]:
        unusable = self.controls.active & jnp.isnan(end.usable)
        absent = jnp.any(end.search.ritz.sizes[: self.k] == 0)
        return (
            *too_few(self.target, self.k, end.purpose == _TOO_FEW),
            Failure(
                (end.purpose == _INDEFINITE) | (unusable & self.target.is_end),
                Status.not_positive_definite,
                "`B` is not positive definite, and nothing makes up for it. It may be indefinite "
                "where `A` is definite. With `sigma` it may be semidefinite beside any `A`.",
            ),
            Failure(
                unusable,
                Status.singular,
                "`A - sigma B` could not be factorised accurately at any shift near `sigma`. "
                "Perhaps `A` and `B` share a null vector: hold it with `fixed`.",
            ),
            Failure(
                absent
                & (end.search.log.num_steps + 1 < self.controls.max_steps)
                & (self.problem.B is not None),
                Status.not_positive_definite,
                f"There are fewer than {self.k} such eigenvalues: `B` is positive on too few "
                "directions.",
            ),
        )
