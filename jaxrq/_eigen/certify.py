"""The check that no wanted eigenvalue was missed.

Each form of it is a test of definiteness from a random start. If moving k directions out of the
way leaves no eigenvalue of rank at most `limit`, the whole problem has at most k such.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core import blocks, vectors
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.options import ROUNDING_MULTIPLE
from .._core.vectors import Real, add_scaled, reciprocal, scale
from .._linalg.cg import Curvature, probe_curvature
from .complement import solve_on_complement
from .eigenproblem import Eigenproblem, Scaled
from .method import Task
from .ritz import Ritz, project_residuals, project_vectors

# Each step of the interior check takes two solves, which are long unless they are direct.
_MAX_INTERIOR_STEPS = 500
_SINGLE_ROUNDING = ROUNDING_MULTIPLE * epsilon(jnp.float32)


class Verdict(NamedTuple):
    """`test.direction` leads towards a missed eigenvector where `test.refuted`."""

    test: Curvature
    num_matvecs: Int[Array, ""]
    tied: Bool[Array, " k"]


def certify(task: Task, ritz: Ritz, active: Bool[Array, ""], key: PRNGKeyArray) -> Verdict:
    """Show that the next eigenvalue is clear of the last wanted or, in a tie, is no better."""
    problem, target, k = task.problem, task.target, task.k
    wanted, ranks = ritz.first(k), target.ranks(ritz)
    slack = target.slack(problem, wanted)
    following = jnp.min(ranks[k:], initial=jnp.inf)
    tied = ranks[:k] + 2 * slack >= following
    limit = ranks[k - 1] + jnp.where(tied[-1], -slack[-1], slack[-1])
    start = problem.random(key, 1)
    if target.kind == "near":
        return Verdict(*_none_within(task, wanted, limit, start, active), tied)

    # A gap far above the rounding of single precision can be shown in single precision.
    margin = slack[-1] + _SINGLE_ROUNDING * problem.norm
    coarse = (following - ranks[k - 1] > 2 * margin) & (task.single is not None)
    limit = jnp.where(coarse, ranks[k - 1] + margin, limit)

    def side(earlier: Curvature, sign: Real) -> tuple[Curvature, Int[Array, ""]]:
        shift = sign * limit + (target.parameter if target.kind == "far" else 0)

        def test(A: Scaled, chosen: Bool[Array, ""]) -> Curvature:
            return _none_beyond(problem, A, wanted, sign, shift, start, earlier.definite & chosen)

        found = test(problem.A, ~coarse)
        if task.single is not None:
            found = vectors.select(coarse, test(task.single, coarse), found)
        return vectors.select(earlier.definite, found, earlier), found.steps

    signs = target.parameter[None] if target.kind == "end" else jnp.array([1, -1], limit.dtype)
    no = jnp.array(False)
    test, steps = jax.lax.scan(side, Curvature(active, no, no, start, jnp.int32(0)), signs)
    return Verdict(test, jnp.sum(steps, dtype=jnp.int32), tied)


def _none_beyond(
    problem: Eigenproblem,
    A: Scaled,
    wanted: Ritz,
    sign: Real,
    shift: Real,
    start: Block,
    active: Bool[Array, ""],
) -> Curvature:
    """Whether `sign (A - shift B)` is positive definite, once the wanted pairs are lifted."""
    # The height must clear the rounding of the terms that cancel in a lifted pair.
    terms = jnp.maximum(problem.norm / problem.norm_of_B, jnp.max(jnp.abs(wanted.values)))
    height = jnp.maximum(problem.width, terms / 16)
    lift = height - sign * (wanted.values - shift)
    weighted, probe = wanted.weighted, start
    if A.unit.dtype != shift.dtype:
        weighted, probe = vectors.in_single((weighted, probe))

    def apply(x: Block) -> Block:
        along = scale(lift, blocks.gram(weighted, x).T).T
        shifted = add_scaled(A(x), -shift, problem.weigh(x))
        return add_scaled(blocks.mix(weighted, along), sign, shifted)

    M = problem.preconditioner
    test = probe_curvature(
        apply,
        probe,
        inner=vectors.inner,
        precondition=None if M is None else _lifted(M, wanted, height, probe, apply(probe)),
        active=active,
        max_steps=problem.krylov_steps,
    )
    direction = jax.tree.map(lambda x: x.astype(problem.dtype), test.direction)
    return test._replace(direction=direction)


def _lifted(
    M: Scaled, wanted: Ritz, height: Real, probe: Block, image: Block
) -> Callable[[Block], Block]:
    """M on the complement. The lifted pairs get the mean eigenvalue of the preconditioned rest."""
    response = M(probe)
    mean = vectors.inner(response, image) / vectors.inner(probe, probe)
    weight = jnp.copysign(mean, vectors.inner(response, probe)) / height

    def precondition(r: Block) -> Block:
        along = blocks.mix(wanted.vectors, blocks.gram(wanted.vectors, r))
        return add_scaled(project_vectors(wanted, M(project_residuals(wanted, r))), weight, along)

    return precondition


def _none_within(
    task: Task, wanted: Ritz, distance: Real, start: Block, active: Bool[Array, ""]
) -> tuple[Curvature, Int[Array, ""]]:
    """Whether `I - (distance T)^2` is positive definite, for T the inverse on the complement."""
    problem, shift = task.problem, task.target.parameter[None]
    backward = jnp.min(wanted.slack(problem) * reciprocal(wanted.sizes**2)) / 2

    def goal(_: PerColumn, found: PerColumn) -> PerColumn:
        return backward * found

    def invert(x: Block) -> tuple[Block, Int[Array, ""]]:
        rhs = scale(needed, problem.weigh(x))
        solved = solve_on_complement(problem, wanted, task.resolvent, shift, rhs, goal)
        return scale(jnp.where(solved.converged, distance, jnp.nan), solved.x), solved.num_products

    def apply(x: Block) -> Block:
        return add_scaled(x, -1, jax.lax.fori_loop(0, 2, lambda _, y: invert(y)[0], x))

    # Nothing is nearer than a distance of zero.
    needed = active & (distance > 0)
    test = probe_curvature(
        apply,
        start,
        inner=lambda x, y: vectors.inner(x, problem.weigh(y)),
        precondition=None,
        active=active,
        max_steps=_MAX_INTERIOR_STEPS if task.resolvent is None else problem.krylov_steps,
    )
    # One more solve turns the direction into a vector whose rank is within the distance.
    direction, products = invert(test.direction)
    return test._replace(direction=direction), (2 * test.steps + 1) * products
