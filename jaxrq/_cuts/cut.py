"""The constrained normalised cut of any graph, through `crqopt`.

Each class is cut from all the others. With p its share of the volume V, the paper's indicator is
`x = (u - p) / sqrt(p (1 - p) V)`, for a u that is 1 on the labels of the class and 0 on the rest.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from .._constrained.crqopt import CRQSolution, constrained_minimum
from .._core.dtypes import Numbers, RealLike, as_numbers, epsilon, is_traced
from .._core.implicit import harmless, undefined_derivative
from .._core.ladder import may_be_padded, resized
from .._core.options import Options, check_key, static_count, static_flag
from .._core.results import Diagnosis, Failure, History, Solution, Status, any_failure
from .._core.space import Space, seed_of
from .._core.stages import run_compiled
from .._core.vectors import Real, inner, norm, reciprocal, safe_norm
from .._core.widening import keeping_double
from .._operators.base import LinearMap
from .._operators.convert import OperatorLike, System, acting_on, as_operators
from .._operators.measure import measure, prepare, random_signs
from .graph import (
    Chances,
    Graph,
    Nodes,
    NormalisedLaplacian,
    random_walk,
    resolve_light_nodes,
    sharpened,
    stored,
)

Balance: TypeAlias = Literal["estimated", "labels"]

# Below this many eps, the squared radius of the feasible sphere is no more than rounding.
_NO_ROOM = 128

_MEANING = "0 is unlabelled, and the classes are numbered from 1 without gaps."
_REMEDIES = {
    Status.max_steps_reached: "The residual missed the tolerance. Raise `max_steps` or `rtol`.",
    Status.unverified: "The check that the cut is the best one did not finish. Raise `max_steps`.",
    Status.stagnated: (
        "The residual stalled above the tolerance, or the weights span too many decades. "
        "Raise `rtol`, or add a small weight to every edge."
    ),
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
        proved: As in `CRQSolution`, for all the solves.
    """

    labels: Int[Array, "..."]
    scores: Float[Array, "..."]
    indicator: Float[Array, "..."]
    value: Float[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]

    _long: ClassVar[tuple[str, ...]] = "labels", "scores", "indicator"
    _shown: ClassVar[tuple[str, ...]] = ("value",)


@keeping_double
def constrained_cut(
    W: OperatorLike,
    labels: Numbers,
    *,
    balance: Balance = "estimated",
    num_classes: int | None = None,
    preconditioner: OperatorLike | None = None,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
) -> Cut:
    """Divide a graph into classes, given a few labelled nodes of each.

    It minimises `x'(D - W)x` subject to `x'Dx = 1` and `1'Dx = 0`, with the labelled nodes held at
    the values that they have in an exact cut. `scores`, `indicator` and `value` are differentiable
    in `W`. A node that no path joins to a label is left out: it scores 1/2 in every class.

    Args:
        W: Symmetric non-negative affinities, in any form that `as_operator` takes.
        labels: A vector with 0 for an unlabelled node, and 1 to K for the classes.
        balance: Where the volumes of the classes come from. "estimated" takes them from a random
            walk to the labels. "labels" takes them from the labelled nodes, as the paper does.
        num_classes: K. It is needed only where `labels` is traced and K is above 2.
        preconditioner: A symmetric positive definite operator that approximates the inverse of
            `D - W` on the unlabelled nodes.
        key, rtol, atol, max_steps, throw, history, progress: As for `crqopt`.

    Example:
        >>> import numpy as np, jaxrq
        >>> W = np.diag([2, 0.1, 2], 1)
        >>> print(jaxrq.constrained_cut(W + W.T, [1, 0, 0, 2]).labels)
        [1 1 2 2]

    References:
        Zhou, Bai and Li, Linear constrained Rayleigh quotient optimization: theory and algorithms.
    """
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    throw = static_flag(throw, "throw")
    check_key(key)
    check_balance(balance)
    operators = as_operators(W=W, preconditioner=preconditioner)
    labels, num_classes = check_labels(labels, num_classes)
    shape = getattr(operators["W"], "shape", None)
    if labels.ndim != 1 or shape not in (None, 2 * labels.shape):
        raise ValueError(
            f"`labels` must be a vector with one entry for each node of `W`, but their shapes are "
            f"{labels.shape} and {shape}."
        )
    size = len(labels)
    weights, M, _ = acting_on(Space.flat(size), operators)
    system = System(weights, None, M, Space.flat(size), ())
    system = system if history or not may_be_padded(labels) else system.padded() or system
    # The padding is joined to no label, and so is left out.
    arguments = system, resized(labels, system.space.size), num_classes, balance, options, key
    cut = run_compiled("constrained_cut", _cut_graph, system.space.size, *arguments, throw=throw)
    return cut._cropped(size)


def check_balance(balance: object) -> None:
    if not isinstance(balance, str) or balance not in ("estimated", "labels"):
        raise ValueError(f'`balance` must be "estimated" or "labels", but is {balance!r}.')


def check_labels(labels: Numbers, num_classes: int | None) -> tuple[Shaped[Array, "..."], int]:
    """The labels as an array, and the number of classes."""
    array = as_numbers(labels, "labels")
    if array.dtype == bool or jnp.iscomplexobj(array):
        raise TypeError(
            f"`labels` must hold whole numbers, but has dtype {array.dtype}. {_MEANING}"
        )
    if num_classes is not None and static_count(num_classes, "num_classes") < 2:
        raise ValueError(f"`num_classes` must be at least 2, but is {num_classes}.")
    if is_traced(labels) or (is_traced(array) and not isinstance(labels, np.ndarray)):
        return array, int(num_classes or 2)

    given = np.asarray(labels)
    present = np.unique(given[given != 0])
    if not np.all((present > 0) & (present == np.round(present)) & np.isfinite(present)):
        raise ValueError(f"`labels` must hold whole numbers that are not negative. {_MEANING}")
    count = int(num_classes or max(2, present.max(initial=0)))
    if present.max(initial=0) > count:
        raise ValueError(f"`labels` holds {present.max():g}, but `num_classes` is {count}.")
    if len(present) < count:
        missing = next(k for k in range(1, count + 1) if k not in present)
        raise ValueError(f"`labels` marks nothing as class {missing}. {_MEANING}")
    return array, count


def members_of(
    labels: Shaped[Array, "..."], num_classes: int, dtype: np.dtype
) -> tuple[Float[Array, "classes n"], list[Failure]]:
    """One for each node of each class and otherwise zero, and what can be wrong with the labels."""
    labels = labels.astype(np.float32).ravel()
    members = stored((labels == np.arange(1, num_classes + 1, dtype="f")[:, None]).astype(dtype))
    known = labels == jnp.clip(jnp.floor(labels), 0, num_classes)
    return members, [
        Failure(
            jnp.sum((~known).astype(dtype)) > 0,
            Status.invalid_input,
            f"`labels` must lie in 0..{num_classes}. Traced labels of more than two classes need "
            "`num_classes`.",
        ),
        Failure(
            jnp.min(jnp.sum(members, axis=1)) == 0,
            Status.invalid_input,
            f"`labels` marks nothing as one of the {num_classes} classes. {_MEANING}",
        ),
    ]


class _OperatorGraph(Graph):
    """`weights` and their row sums `outward` leave out self-loops, which would only cancel."""

    is_graded = True
    weights: LinearMap
    outward: Nodes

    def __init__(self, W: LinearMap, ones: Nodes):
        self.degrees, self.weights = W._apply(ones, for_derivative=True), W._off_diagonal()
        self.outward = self.weights._apply(ones, for_derivative=True)

    def laplacian(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        return self.outward * x - self.weights._apply(x, for_derivative=for_derivative)


def _cut_graph(
    system: System,
    labels: Shaped[Array, " n"],
    num_classes: int,
    balance: Balance,
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    dtype = system.working_dtype()
    weights, bad_weights = _checked_weights(system, dtype, options, key)
    members, failures = members_of(labels, num_classes, dtype)
    failures += bad_weights
    rejected = any_failure(failures)
    graph = _OperatorGraph(harmless(rejected, weights), jnp.ones(len(labels), dtype))
    labelled = labels != 0
    free = _reached(jax.lax.stop_gradient(graph), labelled) & ~labelled

    precondition = estimate = None
    if system.preconditioner is not None:
        M = prepare(system.preconditioner, len(labels), dtype, centre=False).operator
        precondition = Partial(_product, jax.lax.stop_gradient(M))
    if balance == "estimated":
        chances, unfinished = _walk(graph, members, free, precondition, ~rejected)
        # They add up to one, except in a part whose ties to the rest are lost in rounding.
        free &= jnp.abs(jnp.sum(chances, axis=0) - 1) < 1 / 4
        estimate = sharpened(jnp.where(free, chances, 1))
        failures.append(unfinished)
    problem = LabelledGraph(graph, members, labelled, free, estimate, precondition)
    return solve_cut(problem, failures, options, key)


def _checked_weights(
    system: System, dtype: np.dtype, options: Options, key: PRNGKeyArray | None
) -> tuple[LinearMap, list[Failure]]:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"`W` must hold real affinities, but has dtype {dtype}.")
    space, seed = system.space, seed_of(key)
    prepared = prepare(system.A, space.size, dtype, centre=False)
    still = jax.lax.stop_gradient(prepared)
    W, probes = (
        still.operator,
        (random_signs(space, seed + 1, dtype), random_signs(space, seed, dtype)),
    )
    infinite, asymmetric = measure("W", still, probes, None, options.tolerance(dtype).rtol).failures

    if W._absolute() is None:
        # A function shows a negative weight only where it outweighs the rest of a row.
        rows = W._apply(space.random(seed, dtype) ** 8)
        negative = jnp.min(rows) < -(epsilon(dtype) ** 0.5) * jnp.max(rows)
    else:
        below = jax.tree.map(lambda x: jnp.minimum(x, 0) if eqx.is_inexact_array(x) else x, W)
        negative = jnp.min(below._apply(jnp.ones(space.size, dtype))) < 0
    return prepared.operator, [
        Failure(infinite.happened, Status.non_finite, "`W` holds NaN or inf."),
        asymmetric,
        Failure(
            negative,
            Status.invalid_input,
            "`W` has negative weights. Pass affinities, and not a Laplacian.",
        ),
    ]


def _reached(graph: _OperatorGraph, start: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The nodes that a path joins to those of `start`."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        new = old | (graph.weights._apply(old.astype(graph.degrees.dtype)) > 0)
        return new, jnp.any(new != old)

    return jax.lax.while_loop(lambda state: state[1], spread, (start, jnp.array(True)))[0]


def _walk(
    graph: _OperatorGraph,
    members: Float[Array, "classes n"],
    free: Bool[Array, " n"],
    preconditioner: Callable[[Nodes], Nodes] | None,
    active: Bool[Array, ""],
) -> tuple[Chances, Failure]:
    """The chance that a random walk from each free node reaches each class first."""
    # In the variables `D^(1/2) x`, the matrix has a unit diagonal.
    scales = stored(jnp.where(free, jax.lax.rsqrt(jax.lax.stop_gradient(graph.outward)), 0))
    laplacian = Partial(_laplacian, graph)
    sources = -scales * jax.vmap(laplacian)(members)
    precondition = Partial(lambda r: r)
    if preconditioner is not None:
        precondition = Partial(_scaled, preconditioner, reciprocal(scales))
    apply = Partial(_scaled, laplacian, scales)
    x, failure = random_walk(apply, sources, precondition, active, reciprocal(scales))
    return scales * x, failure


def _product(operator: LinearMap, x: Nodes) -> Nodes:
    return operator._apply(x)


def _laplacian(graph: Graph, x: Nodes) -> Nodes:
    return graph.laplacian(x, for_derivative=True)


def _scaled(
    apply: Callable[[Nodes], Nodes], scales: Nodes, x: Float[Array, "*classes n"]
) -> Float[Array, "*classes n"]:
    return scales * (apply if x.ndim == 1 else jax.vmap(apply))(scales * x)


class LabelledGraph(NamedTuple):
    """A graph with its labels.

    Attributes:
        free: The unlabelled nodes, except for those that no label reaches.
        estimate: How far each node belongs to each class, which sets the volumes. With `None`
            the labelled nodes set them.
        preconditioner: Approximates the inverse of `D - W` on the free nodes.
    """

    graph: Graph
    members: Float[Array, "classes n"]
    labelled: Bool[Array, " n"]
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
    proved: Bool[Array, ""]
    history: History | None


def solve_cut(
    problem: LabelledGraph,
    bad_input: list[Failure],
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    rejected = any_failure(bad_input)
    side = functools.partial(_cut_one, problem, rejected, options, key)
    classes = problem.members, problem.estimate
    if len(problem.members) == 2:
        sides = jax.tree.map(lambda x: x[None], side(jax.tree.map(lambda x: x[0], classes)))
    else:
        sides = jax.lax.map(side, classes)

    failures = [Failure(jnp.any(sides.code == s.value), s, text) for s, text in _REMEDIES.items()]
    diagnosis = stored(Diagnosis.of(bad_input + failures))
    unanswered = stored(rejected | ~jnp.isfinite(jnp.sum(sides.residual)))
    scores, indicator, value = undefined_derivative(
        diagnosis.failed,
        jax.tree.map(
            lambda x: x + jnp.where(unanswered, jnp.nan, 0),
            (sides.score, sides.indicator, jnp.sum(sides.value)),
        ),
    )
    if len(scores) == 1:
        scores, indicator = jnp.stack([scores[0], 1 - scores[0]], -1), indicator[0]
        labels = jnp.where(scores[:, 0] >= scores[:, 1], np.int32(1), np.int32(2))
    else:
        scores, indicator = scores.T, indicator.T
        labels = jnp.argmax(scores, axis=-1).astype(jnp.int32) + 1
    return Cut(
        labels=jnp.where(unanswered, 0, labels),
        scores=scores,
        indicator=indicator,
        value=value,
        status=diagnosis.status,
        residual=jnp.where(unanswered, jnp.nan, jnp.max(sides.residual)),
        num_steps=jnp.max(sides.num_steps),
        num_matvecs=jnp.sum(sides.num_matvecs, dtype=jnp.int32),
        proved=jnp.all(sides.proved) & ~diagnosis.failed,
        history=None if sides.history is None else _joined(sides.history, sides.num_steps),
    ), diagnosis


def _cut_one(
    problem: LabelledGraph,
    rejected: Bool[Array, ""],
    options: Options,
    key: PRNGKeyArray | None,
    one_class: tuple[Nodes, Nodes | None],
) -> _Side:
    (held, estimate), graph, free = one_class, problem.graph, problem.free
    present = free | problem.labelled
    degrees = jnp.where(present, graph.degrees, 0)
    guess = held if estimate is None else jnp.where(free, estimate, held)
    # Both volumes are summed, since one taken from the total could round to nothing.
    parts, mask = stored(((guess * degrees, (1 - guess) * degrees), free.astype(degrees.dtype)))
    volumes = (jnp.sum(part * nodes) for nodes in (mask, 1 - mask) for part in parts)
    share, high, low, width, room = _balance(estimate is not None, *volumes)
    roots, inverse_roots = stored(_roots(degrees))
    start = stored(inverse_roots * (high * parts[0] - low * parts[1]))
    span = high + low
    if estimate is None:
        level = jnp.where(free, share, held)
        guess = jnp.where(free, level - graph.laplacian(level) * inverse_roots**2, held)

    # Where the constraints leave no room, the free nodes follow their neighbours.
    forced = (jnp.sum(free.astype(np.float32)) <= 1) | (room <= _NO_ROOM * epsilon(room.dtype))
    M = problem.preconditioner
    A = NormalisedLaplacian(graph, inverse_roots)
    M = None if M is None else Partial(_scaled, M, jax.lax.stop_gradient(roots))
    solution = constrained_minimum(
        A,
        roots,
        0,
        wanted=~rejected & ~forced,
        options=options,
        fixed=~free,
        fixed_values=start,
        preconditioner=M,
        v0=None if M is None or estimate is None else start,
        key=key,
    )

    code = stored(solution.status.code)
    forced |= code == Status.infeasible.value
    code = jnp.where(forced, Status.success.value, code)
    v = jnp.where(forced | jnp.isnan(solution.vector), 0, solution.vector)
    if graph.is_graded:
        active, tolerance = solution.success & ~forced, options.tolerance(v.dtype)
        still = jax.lax.stop_gradient((solution, A, M, jnp.where(free, roots, 0), span))
        correction, resolved = _light_correction(*still, tolerance.rtol + tolerance.atol, active)
        if estimate is None:
            # The scores of the heavier class are only the other's share away from 1/2.
            resolved &= ~active | (jnp.minimum(high, low) * width > 8 * epsilon(v.dtype))
        v, code = v + correction, jnp.where(resolved, code, Status.stagnated.value)
    u = stored(jnp.where(free & ~forced, share + v * inverse_roots * width, guess))
    threshold = jnp.where((share > 0) & (share < 1), share, 0.5) if estimate is None else 0.5
    indicator = jnp.where(present, span * (u - share), 0)
    return _Side(
        score=jnp.where(present, 0.5 + u - threshold, 0.5),
        indicator=indicator,
        value=jnp.where(forced, inner(indicator, graph.laplacian(indicator)), solution.value),
        residual=jnp.where(forced, 0, solution.residual),
        code=code,
        num_steps=solution.num_steps,
        num_matvecs=solution.num_matvecs,
        proved=solution.proved,
        history=solution.history,
    )


def _light_correction(
    solution: CRQSolution,
    A: NormalisedLaplacian,
    M: Callable[[Nodes], Nodes] | None,
    roots: Nodes,
    span: Real,
    rtol: Real,
    active: Bool[Array, ""],
) -> tuple[Nodes, Bool[Array, ""]]:
    """What `resolve_light_nodes` adds along the feasible sphere. `roots` is zero at held nodes."""
    v, free = solution.vector, roots > 0
    normal = roots * reciprocal(safe_norm(roots))
    outward = jnp.where(free, v - inner(normal, v) * normal, 0)
    outward *= reciprocal(norm(outward))

    def shifted(x: Nodes) -> Nodes:
        return A._apply(x) - solution.multiplier * x

    def project(x: Nodes) -> Nodes:
        return jnp.where(free, x - inner(normal, x) * normal - inner(outward, x) * outward, 0)

    x, resolved = resolve_light_nodes(
        v,
        lambda x: solution.constraint_multipliers[0] * roots - shifted(x),
        shifted,
        roots * span,
        precondition=M,
        active=active,
        project=project,
        rtol=rtol,
    )
    correction = jnp.where(active, x - v, 0)
    # A long step along the tangent would leave the sphere.
    return correction, resolved & (inner(correction, correction) <= rtol + epsilon(v.dtype))


def _balance(estimated: bool, *volumes: Real) -> tuple[Real, ...]:
    """p, the sizes of the indicator's two values, one over their sum, and the squared radius.

    `volumes` are those inside and outside the class: first of the free nodes, then of the others.
    """
    free_inside, free_outside, inside, outside = volumes
    free = free_inside + free_outside
    total = free + inside + outside
    if estimated:
        inside, outside = inside + free_inside, outside + free_outside
    share, rest = (part * reciprocal(inside + outside) for part in (inside, outside))
    width, span = _roots(share * rest * total)
    if not estimated:
        free_inside, free_outside = share * free, rest * free
    room = (free_inside * span) * (free_outside * span) * reciprocal(free)
    return share, span * rest, span * share, width, room


def _roots(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The square root and its reciprocal. At zero both are zero, as are their derivatives."""
    inverse = jnp.where(x > 0, jax.lax.rsqrt(jnp.where(x > 0, x, 1)), 0)
    return x * inverse, inverse


def _joined(histories: History, num_steps: Int[Array, " sides"]) -> History:
    """One history for all sides, in which those that have finished keep their last row."""
    rows = jnp.arange(histories.value.shape[1], dtype=jnp.int32)
    places = jnp.minimum(rows[None], num_steps[:, None])
    residual, value = (
        jnp.take_along_axis(x, places, axis=1) for x in (histories.residual, histories.value)
    )
    blank = jnp.where(rows > jnp.max(num_steps), jnp.nan, 0)
    return History(jnp.max(residual, axis=0) + blank, jnp.sum(value, axis=0) + blank)
