"""Judging what a solver found, from the answer itself, and handing it to the caller."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from .._core import blocks
from .._core.blocks import Block
from .._core.results import Failure, Solution, Status, any_failure, raise_on_failure, status_of
from .._core.vectors import as_pytree, scale
from .derivative import Linearisation, Operators, attach_derivative
from .eigenproblem import Eigenproblem
from .outcome import Controls, Outcome, record
from .reduce import Setup
from .ritz import Ritz, evaluate


class EigenSolution(Solution):
    """The result of `eigsh` and `grqi`, with the fields of `Solution` besides these.

    It unpacks as `eigenvalues, eigenvectors`. `basis` and `projected` hold the same numbers as
    those two, but have the derivative of the subspace as a whole.

    Attributes:
        eigenvalues: Ascending.
        eigenvectors: Along the last axis, with `V'BV = I` and each largest entry real and positive.
        basis: A basis X of their span, for a loss that does not depend on which basis it is.
        projected: `X'AX`.
        repeated: Which eigenvalues equal another of these, to their accuracy. The vector of such
            a one has no derivative by itself, but only the span of all the copies.
        num_matvecs: The number of products with `A`, one for each column of a block.
    """

    eigenvalues: Float[Array, "*lanes k"]
    eigenvectors: Block
    basis: Block
    projected: Inexact[Array, "*lanes k k"]
    repeated: Bool[Array, "*lanes k"]
    num_matvecs: Int[Array, "*lanes"]

    def __iter__(self) -> Iterator[Array | Block]:
        return iter((self.eigenvalues, self.eigenvectors))


def conclude(
    setup: Setup, outcome: Outcome, controls: Controls, key: PRNGKeyArray
) -> EigenSolution:
    problem, rejected = setup.problem, ~controls.active
    order = jnp.argsort(outcome.ritz.values)
    X = blocks.with_positive_peaks(blocks.permute(outcome.ritz.vectors, order))
    ritz = evaluate(problem, outcome.ritz.values[order], X, problem.A(X))
    failures = setup.failures + _verify(problem, ritz, outcome)
    ritz = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), ritz)

    tied = None if outcome.tied is None else outcome.tied[order]
    at = Linearisation(problem, ritz, outcome.complement, tied, any_failure(failures), key)
    pairs, whole = attach_derivative(Operators(setup.A, setup.B), at)
    eigenvectors = pairs.basis
    if jnp.issubdtype(problem.dtype, jnp.complexfloating):
        # Turning them again moves nothing, but gives the derivative that keeps the phases.
        eigenvectors = blocks.with_positive_peaks(eigenvectors)
    shift = scale(problem.shift, jnp.eye(len(order), dtype=problem.dtype))
    log = record(problem, outcome.log, ritz)

    solution = EigenSolution(
        eigenvalues=problem.unit * jnp.diagonal(pairs.projected).real + problem.shift,
        eigenvectors=as_pytree(scale(problem.vector_unit, eigenvectors)),
        basis=as_pytree(scale(problem.vector_unit, whole.basis)),
        projected=scale(problem.unit, whole.projected) + shift,
        repeated=(jnp.sum(ritz.clusters(problem), axis=1) > 1) & ~rejected,
        status=status_of(failures),
        residual=problem.residual_unit * jnp.max(ritz.errors),
        num_steps=jnp.where(rejected, 0, log.num_steps),
        num_matvecs=setup.num_matvecs + log.num_matvecs + len(order),
        history=log.history,
    )
    return (
        raise_on_failure(solution, failures, controls.name) if controls.options.throw else solution
    )


def _verify(problem: Eigenproblem, ritz: Ritz, outcome: Outcome) -> list[Failure]:
    inaccurate = ~ritz.excused(problem)
    at_rounding = ritz.errors <= jnp.maximum(
        ritz.allowed(problem), problem.rounding(ritz.values) * ritz.sizes
    )
    return [
        Failure(
            ~jnp.isfinite(jnp.sum(ritz.errors)),
            Status.non_finite,
            "A product held NaN or inf during the solve.",
        ),
        Failure(
            inaccurate & jnp.all(at_rounding & ritz.present),
            Status.stagnated,
            "The problem is too badly scaled for this precision: the rounding errors of its "
            "largest rows swamp the rest. Hold entries with `fixed` in place of a penalty, or set "
            "`atol` to the residual that you accept.",
        ),
        Failure(
            inaccurate & outcome.out_of_steps,
            Status.max_steps_reached,
            "The residual did not meet the tolerance in `max_steps` steps. Raise `max_steps` or "
            "`rtol`, pass a `preconditioner`, or raise `k` to hold a tight cluster whole.",
        ),
        Failure(
            inaccurate,
            Status.stagnated,
            "The iteration stopped making progress short of the tolerance. Products may be "
            "inexact, or a start may lie midway between two subspaces. Raise `rtol`, or move it.",
        ),
        *outcome.failures,
    ]
