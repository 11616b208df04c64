"""The path that `crqopt` and `trust_region` share, from the reduced problem to the solution."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.accuracy import imprecise
from .._core.options import krylov_step_limit
from .._core.results import Diagnosis, History, Solution
from .._core.vectors import Vector, largest_entry, select, size_of
from .derivative import OptimalityConditions
from .problem import Answer, Problem
from .reduce import Reduction
from .sphere import Solver, SolverResult, SphereProblem
from .verify import check_minimum, verify


class SphereSolution(Solution):
    """The fields that `CRQSolution` and `TrustRegionSolution` take as they are."""

    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]


def solve_on_sphere(sphere: SphereProblem, solver: Solver, weights: Vector | None) -> SolverResult:
    """The solver's result, with a feasible vector and with whatever check it left undone."""
    found = solver.solve(sphere)
    if not isinstance(found, SolverResult):
        raise TypeError(f"`solve` must return a `SolverResult`, not a {type(found).__name__}.")
    for x, like in zip(*map(jax.tree.leaves, (found.vector, sphere.linear)), strict=True):
        if (x.shape, x.dtype) != (like.shape, like.dtype):
            raise TypeError(
                f"`solve` must return a vector like {jax.typeof(like)}, not {jax.typeof(x)}."
            )

    y = sphere.retract(found.vector)
    # In an eigenproblem, the largest entry is made real and positive.
    entry = largest_entry(y if weights is None else weights * y, y)
    turn = (sphere.linear_norm == 0) & (entry != 0)
    phase, whole = jnp.where(turn, jnp.sign(entry).conj(), 1), found.whole
    y *= phase
    if whole is not None:
        whole = select(phase == 1, whole, sphere.centre + phase * (whole - sphere.centre))
    result = found._replace(
        vector=y,
        whole=whole,
        out_of_steps=found.out_of_steps | (found.num_steps >= sphere.max_steps),
        norm=jnp.maximum(found.norm, sphere.norm),
        history=found.history or sphere.history,
    )
    if found._needs_check:
        point = sphere.evaluate(y)
        result = result._replace(num_matvecs=result.num_matvecs + 1, lower_bound=sphere.floor)
        result = check_minimum(sphere, result, point, sphere.active & sphere.is_stationary(point))[
            0
        ]
    return result


def conclude(
    name: str,
    problem: Problem,
    reduction: Reduction,
    result: SolverResult,
    solver: Solver,
    value_matters: bool = True,
) -> tuple[Answer, SphereSolution, Diagnosis]:
    """Verify the result, and attach the derivative. `name` is what the caller knows A by.

    Unless the `value_matters`, it may be lost in rounding.
    """
    sphere, shift, rejected = reduction.sphere, problem.A.shift, reduction.diagnosis.failed
    if result.inverse is not None:
        sphere = dataclasses.replace(sphere, preconditioner=result.inverse)
        reduction = reduction._replace(sphere=sphere)
    verdict = verify(name, jax.lax.stop_gradient(problem), reduction, result)
    answer, multiplier, residual, hard_case, diagnosis = verdict[:5]
    steps = max(sphere.max_steps, krylov_step_limit(size_of(answer.vector)))
    conditions = OptimalityConditions(
        reduction,
        result.vector,
        multiplier,
        result.norm,
        verdict.rows,
        value_matters * verdict.blur,
        hard_case,
        diagnosis.failed,
        problem.weights,
        solver,
        steps,
    )
    if value_matters:
        unresolved = ~diagnosis.failed & ~verdict.is_resolved(0.0)
        gap = 0.0 if sphere.ball else conditions.gap(verdict.accuracy.rounding, unresolved)
        diagnosis = diagnosis.then([imprecise(~verdict.is_resolved(gap), "the minimum")])
        conditions = dataclasses.replace(conditions, failed=diagnosis.failed)
    answer, residual = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), (answer, residual))

    history = result.history
    if history is not None:
        value = reduction.offset + sphere.unit * reduction.sphere.radius**2 * history.value
        history = History(
            sphere.residual_unit * history.residual, value, history.normalised_residual
        )
        history = history.record(result.num_steps, residual, answer.value + shift)
    # Three products measure A, and one finds g.
    matvecs = result.num_matvecs + verdict.num_matvecs + 3 + (problem.g is None)
    matvecs += sphere.history is not None
    shared = SphereSolution(
        diagnosis.status,
        residual,
        result.num_steps,
        history,
        hard_case,
        matvecs,
        result.proved & ~diagnosis.failed,
    )

    answer = conditions.attach(problem, answer)
    answer = answer._replace(value=answer.value + shift, multiplier=answer.multiplier + shift)
    return answer, shared, diagnosis
