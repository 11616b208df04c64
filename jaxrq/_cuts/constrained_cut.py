"""The constrained normalised cut of any graph."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from .._core.compiling import with_automatic_sharding
from .._core.implicit import harmless
from .._core.options import Options, check_key, private_key
from .._core.results import Failure, Status, any_failure, raise_on_failure
from .._core.space import Space
from .._core.vectors import all_finite, reciprocal
from .._operators.base import LinearMap
from .._operators.convert import System, acting_on, as_operators
from .._operators.measure import draw_probes, prepare, symmetry_failure
from .cut import Cut, Labelled, solve_cut
from .graph import Nodes, OperatorGraph
from .harmonic import random_walk, sharpened
from .labels import check_balance, check_labels, members_of


def constrained_cut(
    W: Any,
    labels: Any,
    *,
    balance: Any = "estimated",
    num_classes: Any = None,
    preconditioner: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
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
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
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
    space = Space.flat(len(labels))
    weights, preconditioner = acting_on(space, operators)
    system = System(weights, None, preconditioner, space, ())
    return _constrained_cut(system, labels, num_classes, balance, options, key)


@eqx.filter_jit
def _constrained_cut(system: System, *rest: Any) -> Cut:
    return with_automatic_sharding(_solve, system.space.size, system, *rest)


def _solve(
    system: System,
    labels: Shaped[Array, " n"],
    num_classes: int,
    balance: str,
    options: Options,
    key: Any,
) -> Cut:
    members, failures = members_of(labels, num_classes)
    weights, bad_weights = _checked_weights(system, options, key)
    failures += bad_weights
    weights = harmless(any_failure(failures), weights)
    ones = jnp.ones(len(labels), system.working_dtype())
    graph = OperatorGraph(weights, ones)
    labelled = jnp.any(members, axis=0)
    free = _reached(jax.lax.stop_gradient(graph), labelled) & ~labelled

    precondition = None
    if system.preconditioner is not None:
        specialised = prepare(system.preconditioner, len(ones), ones.dtype, centre=False).operator
        precondition = jax.tree_util.Partial(_product, jax.lax.stop_gradient(specialised))
    problem = Labelled(graph, members, free, None, precondition)
    if balance == "estimated":
        chances, unfinished = _walk(problem, graph.outward, ~any_failure(failures))
        # They add up to one, except in a part whose ties to the rest are lost in rounding.
        resolved = jnp.abs(jnp.sum(chances, axis=0) - 1) < 1 / 4
        problem = problem._replace(free=free & resolved, estimate=sharpened(chances))
        failures.append(unfinished)
    cut, failures = solve_cut(problem, labels.shape, failures, options, key)
    return raise_on_failure(cut, failures, "constrained_cut") if options.throw else cut


def _checked_weights(system: System, options: Options, key: Any) -> tuple[LinearMap, list[Failure]]:
    size, dtype = system.space.size, system.working_dtype()
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"`W` must hold real affinities, but has dtype {dtype}.")
    prepared = prepare(system.A, size, dtype, centre=False)
    W, probes = jax.lax.stop_gradient(prepared.operator), draw_probes(private_key(key), size, dtype)
    images = tuple(W._apply(x) for x in probes)

    if W._absolute() is None:
        # A function shows a negative weight only where it outweighs the rest of a row.
        rows = W._apply(jnp.abs(probes.uniform) ** 8)
        negative = jnp.min(rows) < -(jnp.finfo(dtype).eps ** 0.5) * jnp.max(rows)
    else:
        below = jax.tree.map(lambda x: jnp.minimum(x, 0) if eqx.is_inexact_array(x) else x, W)
        negative = jnp.min(below._apply(jnp.ones(size, dtype))) < 0
    return prepared.operator, [
        Failure(~all_finite(images), Status.non_finite, "`W` holds NaN or inf."),
        symmetry_failure("W", prepared, probes, images, options.tolerance(dtype).rtol),
        Failure(
            negative,
            Status.invalid_input,
            "`W` has negative weights. Pass affinities, and not a Laplacian.",
        ),
    ]


def _reached(graph: OperatorGraph, start: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The nodes that a path joins to those of `start`."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        new = old | (graph.weights._apply(old.astype(graph.degrees.dtype)) > 0)
        return new, jnp.any(new != old)

    return jax.lax.while_loop(lambda state: state[1], spread, (start, jnp.array(True)))[0]


def _walk(
    problem: Labelled, outward: Nodes, active: Bool[Array, ""]
) -> tuple[Float[Array, "classes n"], Failure]:
    """The chance that a random walk from each free node reaches each class first."""
    graph, free = problem.graph, problem.free
    # In the variables `D^(1/2) x`, a node of small degree is solved for as well as any.
    scales = jnp.where(free, jax.lax.rsqrt(jax.lax.stop_gradient(outward)), 0)

    def apply(v: Nodes) -> Nodes:
        return scales * graph.laplacian(scales * v, for_derivative=True)

    def precondition(r: Nodes) -> Nodes:
        roots = reciprocal(scales)
        return r if problem.preconditioner is None else roots * problem.preconditioner(roots * r)

    def source(member: Bool[Array, " n"]) -> Nodes:
        return -scales * graph.laplacian(member.astype(scales.dtype), for_derivative=True)

    sources = jax.vmap(source)(problem.members)
    solved, failure = random_walk(jax.vmap(apply), sources, jax.vmap(precondition), active)
    return scales[None] * solved, failure


def _product(operator: LinearMap, x: Nodes) -> Nodes:
    return operator._apply(x)
