"""The derivative of `crqopt`'s answer, by the implicit function theorem.

The answer is a zero of `_equations`. Its tangent solves those equations linearised, and the
tangent of the value is that of the Lagrangian with the answer held still. Only the equations are
ever differentiated. The factorisations serve to solve them, so nothing depends on a derivative of
an eigendecomposition, and higher orders follow from the rule calling itself.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._ground.operators.base import Operator
from ..._ground.operators.dense import matmul
from ..._ground.vectors import add_scaled, inner, largest_entry, reciprocal, scale
from ..._kernels.implicit import (
    harmless,
    hermitian_solve,
    partial_jvp,
    substitute,
    undefined_derivative,
)
from .inputs import Constraints
from .tangent import Linearisation, Unknowns, solve_linearised
from .verify import Answer


class _Data(NamedTuple):
    A: Operator
    constraints: Constraints


def attach_derivative(
    A: Operator,
    constraints: Constraints,
    answer: Answer,
    failed: Bool[Array, ""],
    linearisation: Linearisation,
) -> Answer:
    """`answer`, which was computed without gradients, as a function of A and the constraints."""
    # A single feasible point does not move with A, and leaves the sphere if the constraints do.
    is_point = linearisation.feasible.radius == 0
    data = _Data(A, undefined_derivative(is_point, constraints))
    vector, value, *multipliers = _implicit(data, answer, failed, linearisation)
    return Answer(
        *undefined_derivative(failed, (vector, value)),
        *undefined_derivative(failed | is_point, multipliers),
    )


@eqx.filter_custom_jvp
def _implicit(
    data: _Data, answer: Answer, failed: Bool[Array, ""], linearisation: Linearisation
) -> Answer:
    return answer


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    data, _, failed, linearisation = primals
    answer = _implicit(*primals)
    irregular = failed | (linearisation.feasible.radius == 0)

    # Where there is no derivative, any finite and generic numbers will do.
    data, generic = harmless(failed, data), linearisation.generic
    point = Unknowns(
        substitute(failed, generic, answer.vector),
        substitute(irregular, jnp.ones_like(answer.multiplier), answer.multiplier),
        substitute(
            irregular, jnp.ones_like(answer.constraint_multipliers), answer.constraint_multipliers
        ),
    )

    def conditions(data: _Data) -> tuple[Unknowns, Array, Array]:
        vector = data.constraints.fill(point.vector)
        equations, image = _equations(data, point._replace(vector=vector))
        lagrangian = inner(vector, image) + 2 * (
            inner(point.constraint_multipliers, equations.constraint_multipliers)
            + point.multiplier * equations.multiplier
        )
        return equations, lagrangian, vector

    _, (d_equations, d_value, d_fixed) = partial_jvp(conditions, data, tangents[0])
    step = hermitian_solve(
        functools.partial(_linearised, data, point),
        scale(-1, d_equations),
        functools.partial(solve_linearised, linearisation, ~irregular),
    )
    step = _keep_phase(linearisation, point, step)
    d_vector = step.vector + d_fixed

    # Lanes without a derivative tie each output to the inputs that spoil it.
    d_constraints = jnp.sum(d_equations.constraint_multipliers).real + inner(generic, d_fixed)
    spoils_vector = jnp.where(failed, d_value, jnp.where(irregular, d_constraints, 0))
    spoils_multipliers = jnp.where(irregular, d_value, 0)
    return answer, Answer(
        add_scaled(d_vector, spoils_vector, generic),
        d_value,
        step.multiplier + spoils_multipliers,
        step.constraint_multipliers + spoils_multipliers.astype(d_vector.dtype),
    )


def _equations(data: _Data, point: Unknowns) -> tuple[Unknowns, Inexact[Array, " n"]]:
    """Half the gradient of the Lagrangian in each unknown, and `A v`."""
    (C, b, _, _), (v, multiplier, mu) = data.constraints, point
    image = data.A._hermitian_product(v)
    force = _on_free(data, add_scaled(image, -multiplier, v) - matmul(C, mu))
    return Unknowns(force, (1 - inner(v, v)) / 2, b - matmul(v.conj(), C).conj()), image


def _linearised(data: _Data, point: Unknowns, step: Unknowns) -> Unknowns:
    """The derivative of `_equations` in the unknowns, which is self-adjoint."""
    C, dv = data.constraints.C, _on_free(data, step.vector)
    force = add_scaled(data.A._hermitian_product(dv), -point.multiplier, dv)
    force = add_scaled(force, -step.multiplier, point.vector)
    force = _on_free(data, force - matmul(C, step.constraint_multipliers))
    return Unknowns(force, -inner(point.vector, dv), -matmul(dv.conj(), C).conj())


def _keep_phase(linearisation: Linearisation, point: Unknowns, step: Unknowns) -> Unknowns:
    """Where the phase of a complex v is free, turn it so that the largest entry stays real."""
    v, _, mu = point
    if not jnp.iscomplexobj(v):
        return step
    place = jax.lax.stop_gradient(v)
    turn = -largest_entry(place, step.vector).imag * reciprocal(largest_entry(place, v).real)
    rotation = Unknowns(1j * v, jnp.zeros_like(turn), 1j * mu)
    return add_scaled(step, jnp.where(linearisation.phase_is_free, turn, 0), rotation)


def _on_free(data: _Data, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    free = data.constraints.free
    return x if free is None else jnp.where(free, x, 0)
