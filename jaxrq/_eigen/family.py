"""The way of an eigenproblem through the driver, and from its pairs to the caller's result."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._core import blocks
from .._core.blocks import Block
from .._core.results import Diagnosis
from .._core.stages import Stages
from .._core.tables import take
from .._core.vectors import as_pytree
from .._pencil.arguments import Arguments, Request
from .._pencil.choice import Plan
from .._pencil.driver import Attempt
from .clusters import in_generic_basis
from .derivative import Operators, differentiable
from .outcome import Judged
from .reduction import Eigenproblem, Reduced, reduce_to_unit_scale
from .solution import EigenSolution


class EigenFamily(NamedTuple):
    """The stages of `eigsh` and `grqi`, which differ in how they `iterate`."""

    iterate: Callable[[Reduced, Request, Plan, ArrayLike], Judged]

    def reduce(self, stages: Stages, arguments: Arguments, request: Request, plan: Plan) -> Reduced:
        options, rough = request.options, plan.method == "lanczos"
        reorders = rough or (request.name == "eigsh" and plan.method == "iterate")
        order = arguments.reordering() if reorders else None
        settings = options.rtol, options.atol, request.key, order, rough
        given = arguments if arguments.start is None else dataclasses.replace(arguments, start=None)
        if plan.method == "dense" and given.keeps_sparse:
            given = dataclasses.replace(given, keeps_sparse=False)
        reduced = stages.run(reduce_to_unit_scale, given, *settings)
        return reduced._replace(start=arguments.start)

    def attempt(
        self, stages: Stages, reduced: Reduced, request: Request, plan: Plan, wanted: ArrayLike
    ) -> Attempt:
        judged = stages.run(self.iterate, reduced, request, plan, wanted)
        return judged.settled(stages, reduced.problem)

    def finish(
        self, stages: Stages, arguments: Arguments, reduced: Reduced, found: Attempt
    ) -> tuple[EigenSolution, Diagnosis]:
        return stages.run(_conclude, arguments, reduced.problem, found), found.diagnosis


def with_gradients(arguments: Arguments, problem: Eigenproblem) -> Operators:
    """The operators of the problem, as functions of the arguments that it was reduced from."""
    A, B, _, constraints = arguments.reordered(problem.reordering).operands()[0]
    return Operators(
        dataclasses.replace(problem.A, operator=A.operator),
        problem.B and B and dataclasses.replace(problem.B, operator=B.operator),
        constraints if problem.subspace.is_constrained else None,
    )


def _conclude(arguments: Arguments, problem: Eigenproblem, found: Attempt) -> EigenSolution:
    """Attach the derivative, and return to the caller's units and order."""
    (ritz, tied, proves, rejected), diagnosis, log, solver = found
    ritz = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), in_generic_basis(ritz))
    X = ritz.vectors * blocks.phases(ritz.vectors)
    BX = None if problem.B is None else problem.B(X)
    ritz = ritz._replace(
        vectors=X, images_under_B=None if BX is None else BX * jnp.sign(blocks.inners(X, BX))
    )
    operators = with_gradients(arguments, problem)
    pairs = differentiable(operators, problem, ritz, solver, tied, diagnosis.failed)
    eigenvectors, multipliers = pairs.eigenvectors, pairs.multipliers
    repeated = (jnp.sum(ritz.clusters, axis=1) > 1) | (tied is not None and tied)
    if multipliers is None:
        multipliers = jnp.zeros((0, len(ritz.values)), problem.dtype)
    if jnp.issubdtype(problem.dtype, jnp.complexfloating):
        # Turning them again moves nothing, but gives the derivative that keeps the phases.
        # The NaN of a repeated one would spread to the others' second derivatives.
        still = jax.lax.stop_gradient(eigenvectors)
        phases = blocks.phases(blocks.select_columns(repeated, still, eigenvectors))
        eigenvectors, multipliers = eigenvectors * phases, multipliers * phases

    def as_given(X: Block) -> Block:
        X = X if problem.reordering is None else take(X, problem.reordering.rank)
        return as_pytree(problem.vector_unit * X)

    identity = jnp.eye(len(ritz.values), dtype=problem.dtype)
    residual, value = ritz.summary(problem)
    return EigenSolution(
        eigenvalues=problem.unit * pairs.eigenvalues + problem.shift,
        eigenvectors=as_given(eigenvectors),
        basis=as_given(pairs.basis),
        projected=problem.unit * pairs.projected + problem.shift * identity,
        constraint_multipliers=problem.vector_unit / problem.A.factor * multipliers,
        repeated=repeated & ~rejected,
        status=diagnosis.status,
        residual=residual,
        num_steps=jnp.where(rejected, 0, log.num_steps),
        num_matvecs=problem.num_matvecs + log.num_matvecs,
        # The last row is that of the answer, which need not be the last iterate.
        history=log.history and log.history.record(jnp.maximum(log.num_steps, 0), residual, value),
        proved=proves & ~diagnosis.failed,
    )
