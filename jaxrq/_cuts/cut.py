"""The relaxed cut of a graph, through `crqopt`.

Each class is cut from all the others. With p its share of the volume V, the paper's indicator is
`x = (u - p) / sqrt(p (1 - p) V)`, for a u that is 1 on the labels of the class and 0 on the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._constrained.crqopt import crqopt
from .._core.dtypes import epsilon
from .._core.implicit import undefined_derivative
from .._core.options import Options
from .._core.results import Failure, History, Solution, Status, any_failure, status_of
from .._core.vectors import Real, inner, reciprocal
from .graph import Graph, Nodes, NormalisedLaplacian

# Below this many eps, the squared radius of the feasible sphere is no more than rounding.
_NO_ROOM = 128

_REMEDIES = {
    Status.max_steps_reached: "The residual missed the tolerance. Raise `max_steps` or `rtol`.",
    Status.unverified: "The check that the cut is the best one did not finish. Raise `max_steps`.",
    Status.stagnated: "The residual stalled above the tolerance. Raise `rtol`.",
    Status.non_finite: "A product with the affinities or the preconditioner held NaN or inf.",
    Status.not_symmetric: "The affinities or the preconditioner are not symmetric.",
    Status.not_positive_definite: "`preconditioner` is not positive definite.",
    Status.invalid_input: "`rtol` and `atol` must be finite and not negative.",
}


class Cut(Solution):
    """The result of `constrained_cut` and `segment`, with the fields of `Solution` besides these.

    With more than two classes there is one solve for each. `residual` and `num_steps` are then the
    largest, and `value` and `num_matvecs` the sums.

    Attributes:
        labels: `argmax(scores) + 1`. It is 0 where the input allows no answer.
        scores: One for each class along the last axis: above 1/2 inside the class, and near 1 or 0
            on the labelled nodes.
        indicator: The paper's x, larger on class 1. With more than two classes, one for each
            along a last axis.
        value: `x'(D - W)x`.
    """

    labels: Int[Array, "..."]
    scores: Float[Array, "..."]
    indicator: Float[Array, "..."]
    value: Float[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]


class Labelled(NamedTuple):
    """A graph with its labels.

    Attributes:
        free: The unlabelled nodes, except for those that no label reaches.
        estimate: How far each node belongs to each class, which sets the volumes. With `None`
            the labelled nodes set them.
        preconditioner: Approximates the inverse of `D - W` on the free nodes.
    """

    graph: Graph
    members: Bool[Array, "classes n"]
    free: Bool[Array, " n"]
    estimate: Float[Array, "classes n"] | None
    preconditioner: Callable[[Nodes], Nodes] | None


class _Side(NamedTuple):
    """One class against the rest."""

    score: Nodes
    indicator: Nodes
    value: Real
    residual: Real
    code: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


def solve_cut(
    problem: Labelled, shape: tuple[int, ...], bad_input: list[Failure], options: Options, key: Any
) -> tuple[Cut, list[Failure]]:
    """The cut, with its nodes in `shape`, and all the ways in which it may have failed."""
    rejected = any_failure(bad_input)
    side = functools.partial(_cut_one, problem, rejected, options, key)
    classes = problem.members, problem.estimate
    if len(problem.members) == 2:
        sides = jax.tree.map(lambda x: x[None], side(jax.tree.map(lambda x: x[0], classes)))
        scores, indicator = jnp.stack([sides.score[0], 1 - sides.score[0]], -1), sides.indicator[0]
    else:
        sides = jax.lax.map(side, classes)
        scores, indicator = sides.score.T, sides.indicator.T

    failures = [Failure(jnp.any(sides.code == s.value), s, text) for s, text in _REMEDIES.items()]
    failures = bad_input + failures
    unanswered = rejected | ~jnp.isfinite(jnp.sum(sides.value))
    scores, indicator, value = undefined_derivative(
        any_failure(failures),
        jax.tree.map(
            lambda x: x + jnp.where(unanswered, jnp.nan, 0),
            (scores, indicator, jnp.sum(sides.value)),
        ),
    )
    labels = jnp.where(unanswered, 0, jnp.argmax(scores, axis=-1).astype(jnp.int32) + 1)
    return Cut(
        labels=labels.reshape(shape),
        scores=scores.reshape(*shape, -1),
        indicator=indicator.reshape(*shape, *indicator.shape[1:]),
        value=value,
        status=status_of(failures),
        residual=jnp.where(unanswered, jnp.nan, jnp.max(sides.residual)),
        num_steps=jnp.max(sides.num_steps),
        num_matvecs=jnp.sum(sides.num_matvecs, dtype=jnp.int32),
        history=None if sides.history is None else _joined(sides.history, sides.num_steps),
    ), failures


def _cut_one(
    problem: Labelled,
    rejected: Bool[Array, ""],
    options: Options,
    key: Any,
    one_class: tuple[Bool[Array, " n"], Nodes | None],
) -> _Side:
    (member, estimate), graph, free = one_class, problem.graph, problem.free
    labelled = jnp.any(problem.members, axis=0)
    degrees = jnp.where(free | labelled, graph.degrees, 0)
    roots, held = _safe_sqrt(degrees), member.astype(degrees.dtype)
    if estimate is None:
        share, rest = _shares(jnp.where(free, 0, degrees), held)
        level, belonging = jnp.where(free, share, held), share
        guess = jnp.where(free, level - graph.laplacian(level) * reciprocal(degrees), held)
    else:
        guess = belonging = jnp.where(free, estimate, held)
        share, rest = _shares(degrees, guess)
    span = reciprocal(_safe_sqrt(share * rest * jnp.sum(degrees)))

    inverse_roots = reciprocal(roots)
    preconditioner = v0 = None
    if problem.preconditioner is not None:
        preconditioner = jax.tree_util.Partial(_normalised, problem.preconditioner, roots)
        v0 = None if estimate is None else roots * span * (guess - share)
    solution = crqopt(
        NormalisedLaplacian(graph, inverse_roots),
        roots,
        jnp.where(rejected, jnp.nan, jnp.zeros_like(span)),
        fixed=~free,
        fixed_values=roots * span * jnp.where(member, rest, -share),
        preconditioner=preconditioner,
        v0=v0,
        key=key,
        rtol=options.rtol,
        atol=options.atol,
        max_steps=options.max_steps,
        throw=False,
        history=options.history,
        progress=options.progress,
    )

    # Where the constraints leave no room, the free nodes follow their neighbours.
    room = _squared_radius(jnp.where(free, degrees, 0), belonging, span)
    forced = (jnp.sum(free, dtype=jnp.int32) <= 1) | (room <= _NO_ROOM * epsilon(room.dtype))
    forced |= solution.status == Status.infeasible
    v = jnp.where(forced | jnp.isnan(solution.vector), 0, solution.vector)
    u = jnp.where(free & ~forced, share + v * inverse_roots * reciprocal(span), guess)
    threshold = share if estimate is None else jnp.full_like(share, 0.5)
    threshold = jnp.where((threshold > 0) & (threshold < 1), threshold, 0.5)
    indicator = jnp.where(free | labelled, span * (u - share), 0)
    return _Side(
        score=jnp.where(free | labelled, 0.5 + u - threshold, 0.5),
        indicator=indicator,
        value=jnp.where(forced, inner(indicator, graph.laplacian(indicator)), solution.value),
        residual=jnp.where(forced, 0, solution.residual),
        code=jnp.where(forced, Status.success.value, solution.status.code),
        num_steps=solution.num_steps,
        num_matvecs=solution.num_matvecs,
        history=solution.history,
    )


def _volumes(degrees: Nodes, belonging: Array) -> tuple[Real, Real]:
    """Inside the class and outside it. One taken from the total could round to nothing."""
    return inner(degrees, belonging), inner(degrees, 1 - belonging)


def _shares(degrees: Nodes, belonging: Nodes) -> tuple[Real, Real]:
    inside, outside = _volumes(degrees, belonging)
    unit = reciprocal(jnp.sum(degrees))
    return inside * unit, outside * unit


def _squared_radius(free_degrees: Nodes, belonging: Array, span: Real) -> Real:
    """That of the feasible sphere, given how far the free nodes belong to the class."""
    inside, outside = _volumes(free_degrees, belonging)
    return (inside * span) * (outside * span) * reciprocal(inside + outside)


def _normalised(precondition: Callable[[Nodes], Nodes], roots: Nodes, r: Nodes) -> Nodes:
    return roots * precondition(roots * r)


def _safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """With a zero, and not an infinite, derivative at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _joined(histories: History, num_steps: Int[Array, " sides"]) -> History:
    """One history for all sides, in which those that have finished keep their last row."""
    rows = jnp.arange(histories.value.shape[1], dtype=jnp.int32)
    places = jnp.minimum(rows[None], num_steps[:, None])
    residual, value = (
        jnp.take_along_axis(x, places, axis=1) for x in (histories.residual, histories.value)
    )
    blank = jnp.where(rows > jnp.max(num_steps), jnp.nan, 0)
    return History(jnp.max(residual, axis=0) + blank, jnp.sum(value, axis=0) + blank)
