"""Whether the pairs are accurate, and the check that no wanted eigenvalue was missed.

Each form of the check is a test of definiteness from a random start. If moving k directions out of
the way leaves no eigenvalue of rank at most a limit, the whole problem has at most k such.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks, vectors
from .._core.accuracy import imprecise, rounding_level
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.results import Failure, Status, unconverged
from .._core.vectors import Real, inner, reciprocal, with_sign
from .._linalg.cg import Curvature, Linear, probe_curvature
from .._linalg.gap import gap_to_next
from .._pencil.pencil import Scaled
from .._pencil.shifted import ShiftedSolver
from .._pencil.target import Target
from .guards import Guards
from .reduction import Eigenproblem
from .resolvent import Resolvent
from .ritz import Ritz

# Each step of the interior check takes two solves, which are long unless they are direct.
_MAX_INTERIOR_STEPS = 500


def accuracy_failures(
    problem: Eigenproblem, ritz: Ritz, out_of_steps: Bool[Array, ""]
) -> list[Failure]:
    at_rounding = (ritz.errors <= jnp.maximum(ritz.requested, ritz.rounding)) & ritz.present
    # The worst pair decides: 0 is accurate, 1 at the rounding of the whole, 2 short, 3 not finite.
    grade = jnp.where(ritz.accurate(problem), 0, jnp.where(at_rounding, 1, 2))
    worst = jnp.max(jnp.where(jnp.isfinite(ritz.errors), grade, 3))
    return [
        Failure(worst == 3, Status.non_finite, "A product held NaN or inf during the solve."),
        Failure(
            worst == 1,
            Status.stagnated,
            "The problem is too badly scaled for this precision: the rounding errors of its "
            "largest rows swamp the rest. Hold entries with `fixed` in place of a penalty, or set "
            "`atol` to the residual that you accept.",
        ),
        *unconverged(
            worst == 2,
            out_of_steps,
            remedy='For a stiff matrix pass `method="factorize"`, and for a function a '
            "`preconditioner`. Or raise `max_steps`, `rtol`, or `k` to hold a tight cluster whole.",
            cause="Products may be inexact, or a start may lie midway between two subspaces. "
            "Raise `rtol`, or move it.",
        ),
        Failure(
            jnp.logical_not(problem.subspace.holds(ritz.vectors)),
            Status.stagnated,
            "The vectors miss `C'V = 0` by more than rounding. Remove columns that nearly repeat "
            "others.",
        ),
    ]


class Neighbours(NamedTuple):
    """The other values that a solver saw nearest to the wanted, and how far off each may be.

    There is no `slack` where they are the whole spectrum.
    """

    values: PerColumn
    slack: PerColumn | None

    @staticmethod
    def of(ritz: Ritz) -> "Neighbours":
        return Neighbours(jnp.where(ritz.present, ritz.values, jnp.inf), ritz.slack)


class Gaps(NamedTuple):
    """From each eigenvalue to the next distinct one, by which one near zero is judged.

    They are `unknown` where that matters and the neighbours do not show it, as when all are copies.
    """

    sizes: PerColumn
    unknown: Bool[Array, " k"] | None

    @staticmethod
    def of(ritz: Ritz, neighbours: Neighbours | None, active: Bool[Array, ""]) -> "Gaps":
        seen = neighbours or Neighbours.of(ritz)
        distances = jnp.abs(seen.values[:, None] - ritz.values)

        def nearest(slack: Array) -> PerColumn:
            return jnp.min(jnp.where(distances > 2 * slack, distances, jnp.inf), axis=0)

        if seen.slack is None:
            # A decomposition can scatter copies widely, but hardly moves their mean.
            near = distances <= 2 * ritz.slack
            offsets = jnp.sum(jnp.where(near, seen.values[:, None] - ritz.values, 0), axis=0)
            apart = jnp.abs(offsets) * reciprocal(jnp.sum(near, axis=0, dtype=offsets.dtype))
            copies = apart <= (ritz.slack + ritz.accuracy.error) / 2
            return Gaps(jnp.where(copies, nearest(ritz.slack), apart), None)
        gaps = nearest(jnp.maximum(ritz.slack, seen.slack[:, None]))
        unknown = active & ~ritz.resolved(0.0) & ritz.resolved(gaps)
        if neighbours is not None:
            unknown &= ~(gaps < jnp.inf) | ~ritz.resolved(nearest(ritz.slack))
        return Gaps(gaps, unknown)

    def estimated(self, problem: Eigenproblem, ritz: Ritz, solver: ShiftedSolver) -> "Gaps":
        """With those that are unknown taken from the rest of the spectrum."""
        (gaps, unknown), rounding = self, ritz.accuracy.rounding
        assert unknown is not None
        # They all lie at zero, so one estimate serves them.
        place = jnp.argmax(jnp.where(unknown, rounding, -1))
        system = ritz.beside(problem, ritz.values[place, None])
        maps = system.apply, problem.mass, problem.project, ritz.project_vectors
        start, precondition = problem.random(-3, 1), solver.preconditioner(system)
        # A projection by iteration adds rounding of its own.
        margin = 2 if problem.subspace.is_iterative else 1

        def rounding_of(x: Block) -> Real:
            """That of a copy with less mass is far larger."""
            own = problem.accuracy(x, 0 * x, system.shifts, system.shifts).rounding[0]
            return margin * own * reciprocal(jnp.abs(inner(x, problem.mass(x))))

        level = rounding[place] * margin
        gap = gap_to_next(*maps, precondition, start, level, jnp.any(unknown), rounding_of)
        return Gaps(jnp.where(unknown, jnp.minimum(gaps, gap), gaps), None)

    def failure(self, ritz: Ritz) -> Failure:
        return imprecise(~jnp.all(ritz.resolved(self.sizes)), "a value that is asked for")


def gaps_to_guards(target: Target, ritz: Ritz, k: int) -> tuple[PerColumn, PerColumn]:
    """How far in rank the first k pairs are from the rest of the block, and their slack."""
    slack = ritz.slack
    ranks = target.within(ritz.values, ritz.present).rank(ritz.values)
    # A mixture from both sides has a value near the centre, but a large residual too.
    guards = jnp.sqrt(ranks**2 + slack**2) if target.kind == "near" else ranks
    following = jnp.min(jnp.where(ritz.present, guards, jnp.inf)[k:], initial=jnp.inf)
    return following - ranks[:k], slack[:k]


def check_none_missed(
    problem: Eigenproblem,
    target: Target,
    resolvent: Resolvent | None,
    guards: Guards | None,
    ritz: Ritz,
    k: int,
    number: Int[Array, ""],
    active: Bool[Array, ""],
) -> Curvature:
    """Show that the next eigenvalue is clear of the last wanted or, in a tie, is no better.

    `number` counts the checks before this one. Where the test is refuted, its direction leads
    towards a missed eigenvector. Its `steps` count products.
    """
    wanted, start = ritz.first(k), problem.random(1 + number, 1)
    gap, slack = (x[-1] for x in gaps_to_guards(target, ritz, k))
    margin = jnp.where(gap <= 2 * slack, -2 * slack, slack)
    if target.kind == "near":
        # Solves on a complement that is empty, or nearly so, would be all rounding.
        whole = _is_whole(problem, ritz)
        arguments = ritz, k, margin, start, number, active & ~whole
        test = _none_within(problem, target, resolvent, *arguments)
        return test._replace(definite=test.definite | whole)

    ranks = target.rank(wanted.values)
    limit = (ranks[-1] if target.is_end else jnp.max(ranks)) + margin

    def side(sign: Real | int, active: Bool[Array, ""]) -> Curvature:
        shift = sign * limit + target.centre
        apply, height = _lifted(problem, wanted, sign, shift)
        precondition, cost, max_steps = None, jnp.int32(1), jnp.int32(problem.krylov_steps)
        if guards is not None:
            signs = jnp.full(1, sign, shift.dtype)
            M = guards.balanced(problem, shift[None], signs, 1 / height)
            precondition, cost, max_steps = M.apply, 1 + M.products, M.max_steps(problem)
        elif (given := problem.preconditioner) is not None:
            precondition = _lifted_preconditioner(given, wanted, height, start, apply(start))
        found = probe_curvature(
            apply,
            start,
            project=problem.project,
            precondition=precondition,
            active=active,
            max_steps=max_steps,
        )
        return found._replace(steps=found.steps * cost)

    if target.is_end:
        return side(target.sign, active)

    def next_side(earlier: Curvature, sign: Real) -> tuple[Curvature, None]:
        found = side(sign, earlier.definite)
        steps = earlier.steps + found.steps
        return vectors.select(earlier.definite, found, earlier)._replace(steps=steps), None

    first = Curvature(active, jnp.array(False), jnp.array(False), start, jnp.int32(0))
    return jax.lax.scan(next_side, first, jnp.array([1, -1], limit.dtype))[0]


def _is_whole(problem: Eigenproblem, ritz: Ritz) -> Bool[Array, ""]:
    """Whether these are all the eigenpairs that there are."""
    dimension = problem.subspace.dimension
    if dimension is None or (isinstance(dimension, int) and dimension > len(ritz.values)):
        return jnp.array(False)
    return jnp.sum(ritz.accurate(problem)) == dimension


def _lifted(
    problem: Eigenproblem, wanted: Ritz, sign: Real | int, shift: Real
) -> tuple[Linear, Real]:
    """`sign (A - shift B)` with the wanted pairs lifted to a positive height, and that height."""
    # The height must clear the rounding of the terms that cancel in a lifted pair.
    terms = jnp.maximum(problem.norm / problem.norm_of_B, jnp.max(jnp.abs(wanted.values)))
    height = jnp.maximum(problem.width, terms / 16)
    weighted = wanted.weighted
    dual = weighted * (height - sign * (wanted.values - shift))

    def apply(x: Block) -> Block:
        return blocks.mix(weighted, blocks.gram(dual, x)) + problem.shifted(shift, x) * sign

    return apply, height


def _lifted_preconditioner(
    M: Scaled, wanted: Ritz, height: Real, probe: Block, image: Block
) -> Callable[[Block], Block]:
    """M on the complement. The lifted pairs get the mean eigenvalue of the preconditioned rest."""
    response = M(probe)
    mean = inner(response, image) / inner(probe, probe)
    weight = with_sign(mean, inner(response, probe)) / height

    def precondition(r: Block) -> Block:
        along = blocks.mix(wanted.vectors, blocks.gram(wanted.vectors, r))
        return wanted.project_vectors(M(wanted.project_residuals(r))) + along * weight

    return precondition


def _none_within(
    problem: Eigenproblem,
    target: Target,
    resolvent: Resolvent | None,
    ritz: Ritz,
    k: int,
    margin: Real,
    start: Block,
    number: Int[Array, ""],
    active: Bool[Array, ""],
) -> Curvature:
    """Whether `I - (distance T)^2` is positive definite, for T the inverse on the complement.

    Without a good inverse, it is far cheaper to show that the wanted pairs are an end of the
    spectrum. The first check tries that if all the Ritz values are on one side of the centre.
    """
    wanted, centre = ritz.first(k), jnp.asarray(target.centre)
    last, blur = wanted.values[-1], 2 * epsilon(problem.dtype) * jnp.abs(centre)
    distance = jnp.max(jnp.abs(wanted.values - centre)) + margin + with_sign(blur, margin)
    harmless = problem.share * jnp.abs(last + problem.offset)
    # The rounding of a distant centre must not hide the eigenvalues that the test is about.
    sharp = blur <= 8 * jnp.abs(margin) + harmless
    # The solves go as far as the pairs did, but below rounding only where the last value needs it.
    floor = jnp.minimum(wanted.sizes * wanted.rounding / 4, harmless)
    backward = jnp.min(jnp.maximum(wanted.slack, floor) * reciprocal(wanted.sizes**2)) / 2

    def goal(given: PerColumn, found: PerColumn) -> PerColumn:
        return backward * found + rounding_level(given) / 4

    solver = resolvent or ShiftedSolver()

    def invert(_: Array, x: Block) -> Block:
        # Nothing is nearer than a distance of zero.
        rhs = problem.mass(x) * (active & (distance > 0) & ~at_end)
        Z, solved, _ = solver.solve(wanted.beside(problem, centre[None]), rhs, goal)
        return Z * jnp.where(solved, distance, jnp.nan)

    def interior(x: Block) -> Block:
        return x - jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), invert, x)

    apply, at_end = interior, jnp.array(False)
    limit = jnp.int32(_MAX_INTERIOR_STEPS if resolvent is None else problem.krylov_steps)
    if resolvent is None and problem.preconditioner is None:
        sign = with_sign(1.0, last - centre)
        beyond = sign * (ritz.values - centre) >= -ritz.slack
        at_end = jnp.all(beyond | ~ritz.present) & ((number == 0) | ~sharp)
        shift = sign * (jnp.max(sign * wanted.values) + margin)
        end = _lifted(problem, wanted, sign, shift)[0]
        apply = lambda x: jax.lax.cond(at_end, end, interior, x)  # noqa: E731
        limit = jnp.where(at_end, problem.krylov_steps, limit)

    def product(x: Block, y: Block) -> Real:
        return inner(x, y if problem.B is None else vectors.select(at_end, y, problem.B(y)))

    test = probe_curvature(
        apply,
        start,
        inner=product,
        project=problem.project,
        active=active & (at_end | sharp),
        max_steps=limit,
    )
    # The solves are not counted. One takes about the root of the condition number, or more.
    cost = jnp.sqrt(problem.norm / jnp.maximum(distance, jnp.abs(margin)))
    cost = 2 * jnp.clip(16 * cost, 1, problem.krylov_steps).astype(jnp.int32)
    direct = resolvent is not None or problem.preconditioner is not None
    return test._replace(steps=test.steps * (4 if direct else jnp.where(at_end, 1, cost)))
