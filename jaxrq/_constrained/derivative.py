"""The derivative of the answer to a `Problem`, by the implicit function theorem.

The answer is a zero of `_equations`. Its tangent solves those equations linearised, and the
tangent of the value is that of the Lagrangian with the answer held still. Only the equations are
ever differentiated. The factorisations serve to solve them, so nothing depends on a derivative of
an eigendecomposition, and higher orders follow from the rule calling itself.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.implicit import (
    filter_custom_jvp,
    harmless,
    hermitian_solve,
    partial_jvp,
    substitute,
    undefined_derivative,
)
from .._core.vectors import (
    Real,
    Vector,
    add,
    add_scaled,
    inner,
    largest_entry,
    multiply,
    reciprocal,
    scale,
)
from .problem import Answer, Problem
from .tangent import Linearisation, Unknowns, solve_linearised


def attach_derivative(
    problem: Problem, answer: Answer, failed: Bool[Array, ""], linearisation: Linearisation
) -> Answer:
    """`answer`, which was computed without gradients, as a function of the problem's data."""
    # A single feasible point does not move with A, and leaves the sphere if the constraints do.
    is_point = linearisation.feasible.radius == 0
    B, constraints = undefined_derivative(is_point, (problem.B, problem.constraints))
    problem = problem._replace(B=B, constraints=constraints)
    vector, value, *multipliers = _implicit(problem, answer, failed, linearisation)
    return Answer(
        *undefined_derivative(failed, (vector, value)),
        *undefined_derivative(failed | is_point, multipliers),
    )


@filter_custom_jvp
def _implicit(
    problem: Problem, answer: Answer, failed: Bool[Array, ""], linearisation: Linearisation
) -> Answer:
    return answer


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    problem, _, failed, linearisation = primals
    answer = _implicit(*primals)
    irregular = failed | (linearisation.feasible.radius == 0)
    inside = linearisation.inside & ~irregular

    # Where there is no derivative, any finite and generic numbers will do.
    problem, generic = harmless(failed, problem), linearisation.generic
    point = Unknowns(
        jax.tree.map(functools.partial(substitute, failed), generic, answer.vector),
        *jax.tree.map(
            lambda x: substitute(irregular, jnp.ones_like(x), x),
            (answer.multiplier, answer.constraint_multipliers),
        ),
    )

    def conditions(problem: Problem) -> tuple[Unknowns, Real, Vector]:
        vector = problem.fill(point.vector)
        return *_equations(problem, inside, point._replace(vector=vector)), vector

    _, (d_equations, d_value, d_fixed) = partial_jvp(conditions, problem, tangents[0])
    step = hermitian_solve(
        functools.partial(_linearised, problem, inside, point),
        scale(-1, d_equations),
        functools.partial(solve_linearised, linearisation, ~irregular),
    )
    step = _keep_phase(linearisation, point, step)

    # Lanes without a derivative tie each output to the inputs that spoil it.
    d_constraints = d_equations.multiplier + inner(generic, d_fixed)
    if problem.constraints is not None:
        d_constraints += jnp.sum(d_equations.constraint_multipliers).real
    spoils_vector = jnp.where(failed, d_value, jnp.where(irregular, d_constraints, 0))
    spoils_multipliers = jnp.where(irregular, d_value, 0)
    return answer, Answer(
        add_scaled(add(step.vector, d_fixed), spoils_vector, generic),
        d_value,
        *jax.tree.map(lambda x: x + spoils_multipliers.astype(x.dtype), step[1:]),
    )


def _equations(problem: Problem, inside: Bool[Array, ""], point: Unknowns) -> tuple[Unknowns, Real]:
    """Half the gradient of the Lagrangian in each unknown, and the Lagrangian.

    Inside the ball the multiplier is zero, whatever the radius.
    """
    (v, multiplier, mu), constraints = point, problem.constraints
    multiplier = jnp.where(inside, 0, multiplier)
    force, weighed = problem.A._apply(v, for_derivative=True), _weigh(problem, v)
    room = (1 if problem.radius is None else problem.radius**2) - inner(v, weighed)
    lagrangian = inner(v, force) + multiplier * room
    force, unmet = add_scaled(force, -multiplier, weighed), None
    if problem.g is not None:
        force, lagrangian = add(force, problem.g), lagrangian + 2 * inner(problem.g, v)
    if constraints is not None and mu is not None:
        force, unmet = force - constraints.force(mu), constraints.b - constraints.measure(v)
        lagrangian += 2 * inner(mu, unmet)
    room = jnp.where(inside, point.multiplier, room / 2)
    return Unknowns(_on_free(problem, force), room, unmet), lagrangian


def _linearised(
    problem: Problem, inside: Bool[Array, ""], point: Unknowns, step: Unknowns
) -> Unknowns:
    """The derivative of `_equations` in the unknowns, which is self-adjoint."""
    dv, constraints = _on_free(problem, step.vector), problem.constraints
    multiplier, d_multiplier = (jnp.where(inside, 0, x.multiplier) for x in (point, step))
    weighed = _weigh(problem, point.vector)
    force = add_scaled(problem.A._apply(dv, for_derivative=True), -multiplier, _weigh(problem, dv))
    force, unmet = add_scaled(force, -d_multiplier, weighed), None
    if constraints is not None and step.constraint_multipliers is not None:
        force -= constraints.force(step.constraint_multipliers)
        unmet = -constraints.measure(dv)
    room = jnp.where(inside, step.multiplier, -inner(weighed, dv))
    return Unknowns(_on_free(problem, force), room, unmet)


def _keep_phase(linearisation: Linearisation, point: Unknowns, step: Unknowns) -> Unknowns:
    """Where the phase of a complex v is free, turn it so that the largest entry stays real."""
    v, _, mu = point
    if not jnp.iscomplexobj(jax.tree.leaves(v)[0]):
        return step
    place = multiply(linearisation.weights, jax.lax.stop_gradient(v))
    turn = -largest_entry(place, step.vector).imag * reciprocal(largest_entry(place, v).real)
    rotation = Unknowns(scale(1j, v), jnp.zeros_like(turn), scale(1j, mu))
    return add_scaled(step, jnp.where(linearisation.phase_is_free, turn, 0), rotation)


def _weigh(problem: Problem, x: Vector) -> Vector:
    return x if problem.B is None else problem.B._apply(x, for_derivative=True)


def _on_free(problem: Problem, x: Vector) -> Vector:
    return x if problem.free is None else jnp.where(problem.free, x, 0)
