"""The way of `crqopt` and `trust_region` through the driver."""

import dataclasses
from collections.abc import Callable
from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.accuracy import imprecise
from .._core.compiling import Result
from .._core.results import Diagnosis, History, Log, Solution
from .._core.space import Space
from .._core.stages import Stages
from .._core.vectors import (
    Real,
    Vector,
    inner,
    largest_entry,
    reciprocal,
    safe_norm,
    select,
    zeros_like,
)
from .._linalg.definite import DENSE_UP_TO, MAX_MATERIALISED_SIZE
from .._linalg.factor.entries import Entries
from .._pencil.arguments import Arguments, Request
from .._pencil.choice import Facts, Plan, check_factorable
from .._pencil.driver import Attempt
from .._pencil.shifted import ShiftedSolver
from .check import check_minimum
from .derivative import OptimalityConditions
from .problem import Answer, Problem, over, times
from .reduce import Reduction, reduce_to_sphere
from .refine import refined
from .solvers.davidson import Davidson
from .solvers.dense import SWAMPS, Dense, QuickDense
from .solvers.factorized import Factorized
from .solvers.lanczos import Lanczos
from .solvers.lopcg import LOPCG
from .sphere import Point, Solver, SolverResult, SphereProblem
from .verify import by_rows, by_spectrum, verify

_DEFAULTS: dict[str, Solver] = {
    "dense": Dense(),
    "factorize": Factorized(),
    "Davidson": Davidson(),
    "Lanczos": Lanczos(),
    "LOPCG": LOPCG(),
}


class SphereSolution(Solution):
    """The fields that `CRQSolution` and `TrustRegionSolution` take as they are."""

    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]


class SphereFamily(eqx.Module, Generic[Result]):
    """The stages of both problems, which differ in how they `conclude`.

    Attributes:
        wanted: A lane that is not fails without doing any work.
        value_matters: Otherwise the value may be lost in rounding.
    """

    conclude: Callable[[Arguments, Reduction, Attempt], tuple[Result, Diagnosis]]
    wanted: ArrayLike = True
    value_matters: bool = True

    def reduce(
        self, stages: Stages, arguments: Arguments, request: Request, plan: Plan
    ) -> Reduction:
        solver, space = _solver(plan), arguments.space
        # A solver that takes over may need plain vectors too.
        flat = solver._needs_matrices or solver._factorises
        flat |= bool(plan.gives_way_on) and space.size <= MAX_MATERIALISED_SIZE
        operators = arguments.A, arguments.B, arguments.preconditioner
        flat |= any(x is not None and x._space != space for x in operators)
        dense = solver._needs_matrices and space.size > DENSE_UP_TO
        space, request = Space.flat(space.size) if flat else space, request._replace(method=None)
        return stages.run(reduce_to_sphere, arguments, request, space, dense, self.wanted)

    def attempt(
        self, stages: Stages, reduction: Reduction, request: Request, plan: Plan, wanted: ArrayLike
    ) -> Attempt:
        method, sphere = _solver(plan), reduction.sphere
        result, place, swamped, solver = stages.run(
            _iterate, reduction, method, plan.budget, plan.entries, wanted
        )
        if self.value_matters and not (method._needs_matrices or method._factorises):
            result = stages.run_if(swamped, result, refined, sphere, result, swamped, place[1])
        verdict = stages.run(verify, reduction, result, *place)
        if not plan.quick:
            verdict = stages.run_if(verdict.unsettled, verdict, by_rows, reduction, verdict)
        minimum, diagnosis, due = verdict.minimum, verdict.diagnosis, verdict.unsettled
        if plan.quick:
            diagnosis = diagnosis.also(imprecise(due, "the minimum"))
        elif self.value_matters:
            diagnosis = stages.run_if(due, diagnosis, by_spectrum, sphere, verdict, solver)
        else:
            minimum = minimum._replace(blur=jnp.zeros_like(minimum.blur))
        log = Log(result.num_steps, verdict.num_matvecs, result.history)
        return Attempt(minimum, diagnosis, log, solver)

    def finish(
        self, stages: Stages, arguments: Arguments, reduction: Reduction, found: Attempt
    ) -> tuple[Result, Diagnosis]:
        return stages.run(self.conclude, arguments, reduction, found)


def check_solver(arguments: Arguments, request: Request) -> None:
    solver, size = request.method, arguments.space.size
    if solver is None:
        return
    if not isinstance(solver, Solver):
        raise TypeError(
            "`solver` must be an instance such as `jaxrq.Lanczos()`, `jaxrq.LOPCG()` or "
            f"`jaxrq.Dense()`, but is {solver!r}."
        )
    if solver._factorises:
        check_factorable(Facts(arguments, request))
    stored = arguments.A._is_array and (arguments.B is None or arguments.B._is_array)
    if solver._needs_matrices and size > MAX_MATERIALISED_SIZE and not stored:
        raise ValueError(
            "`solver=Dense()` makes a sparse or matrix-free operator dense only up to "
            f"{MAX_MATERIALISED_SIZE:,} unknowns, but there are {size:,}. Use `Lanczos()`, "
            "or pass arrays."
        )


def is_dense(request: Request) -> bool:
    """Whether the solver is `Dense`, if the problem is small and has no preconditioner."""
    return request.method is None or type(request.method) is Dense


def _solver(plan: Plan) -> Solver:
    if plan.quick:
        return QuickDense()
    solver = _DEFAULTS[plan.method] if isinstance(plan.method, str) else plan.method
    assert isinstance(solver, Solver)
    return solver


def _iterate(
    reduction: Reduction,
    solver: Solver,
    budget: int | None,
    entries: Entries | None,
    wanted: ArrayLike,
) -> tuple[SolverResult, tuple[Array, Array], Bool[Array, ""], ShiftedSolver]:
    """The result, its place in a ball, whether huge rows limited it, and what the solver leaves."""
    sphere, weights = reduction.sphere, reduction.weights
    steps = sphere.max_steps if budget is None else budget
    sphere = dataclasses.replace(
        sphere, active=sphere.active & wanted, max_steps=steps, entries=entries
    )
    result = _checked_result(sphere, solver, weights)
    binding = inside = jnp.array(False)
    if sphere.ball:
        point, inside = sphere._evaluate(result.vector, sphere.linear, True)
        result, multiplier = result._replace(num_matvecs=result.num_matvecs + 1), point.multiplier
        if not isinstance(solver, QuickDense):
            result, multiplier, inside = _with_cauchy_decrease(
                sphere, result, weights, point, inside
            )
        binding = multiplier < 0
    if result.whole is None and not sphere.ball:
        result = result._replace(whole=jnp.nan * result.vector)
    swamped = sphere.active & ~result.out_of_steps & (result.norm > SWAMPS * sphere._bulk)
    left = result.inverse or ShiftedSolver()
    return result._replace(inverse=None), (binding, inside), swamped, left


def _checked_result(sphere: SphereProblem, solver: Solver, weights: Vector | None) -> SolverResult:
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
    entry = largest_entry(times(weights, y), y)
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
        due = sphere.active & sphere.is_stationary(point)
        result = check_minimum(sphere, result, point, due)[0]
    return result


def _with_cauchy_decrease(
    sphere: SphereProblem,
    result: SolverResult,
    weights: Vector | None,
    point: Point,
    inside: Bool[Array, ""],
) -> tuple[SolverResult, Real, Bool[Array, ""]]:
    """The result, with its multiplier and whether it lies inside the ball.

    A trust-region method needs some decrease even of a solve that was cut short. So a point that is
    not stationary gives way to a better one along `-g` or `-B^-1 g`.
    """
    g, y = sphere.linear, result.vector

    def try_direction(state: tuple) -> tuple:
        left, (y, value, multiplier, inside) = state
        # Were the solve the same at each turn, XLA would hoist it to run beside other LAPACK calls.
        d = sphere.mass_solve(select(left == 1, g, zeros_like(g)))
        # The second is the caller's own g, which is a step there and a gradient here.
        d = select(left == 1, d, over(weights, over(weights, g)))
        d = sphere._normalise(reciprocal(safe_norm(d)) * d)
        slope, curvature = inner(g, d), inner(d, sphere.matvec(d))

        t = jnp.where(curvature > slope, -slope / curvature, -1)
        low = t * (t * curvature + 2 * slope)
        found = low, jnp.where(t > -1, 0, curvature - slope), t > -1
        better = low < value
        facts = select(low < value, found, (value, multiplier, inside))
        return left - 1, (select(better, t * d, y), *facts)

    short = ~sphere.is_stationary(point, result.norm)
    count = jnp.where(short & sphere.active, 1 + (weights is not None), 0).astype(jnp.int32)
    start = count, (y, point.value, point.multiplier, inside)
    _, end = jax.lax.while_loop(lambda state: state[0] > 0, try_direction, start)
    y, _, multiplier, inside = end
    return result._replace(vector=y, num_matvecs=result.num_matvecs + count), multiplier, inside


def with_derivative(
    problem: Problem, reduction: Reduction, found: Attempt
) -> tuple[Answer, SphereSolution]:
    """The answer as a function of the problem, and the fields that do not depend on which it is."""
    (minimum, diagnosis, log, solver), sphere, shift = found, reduction.sphere, problem.A.shift
    answer, residual = jax.tree.map(
        lambda x: jnp.where(minimum.rejected, jnp.nan, x), (minimum.answer, minimum.residual)
    )
    history = log.history
    if history is not None:
        value = reduction.constant + sphere.unit * sphere.radius**2 * history.value
        history = History(
            sphere.residual_unit * history.residual, value, history.normalised_residual
        )
        history = history.record(log.num_steps, residual, answer.value + shift)
    shared = SphereSolution(
        diagnosis.status,
        residual,
        log.num_steps,
        history,
        minimum.hard_case & ~minimum.rejected,
        log.num_matvecs + sphere.num_matvecs + (history is not None),
        minimum.proved & ~diagnosis.failed,
    )
    conditions = OptimalityConditions(sphere, minimum, diagnosis.failed, problem.weights, solver)
    answer = conditions.attach(problem, answer)
    return answer._replace(value=answer.value + shift, multiplier=answer.multiplier + shift), shared
