"""The derivative of a simple eigenpair, by the implicit function theorem.

The pair is a zero of `(A x - lam x, (1 - x'x) / 2)`, whichever eigenvector function found it. Its
tangent solves those equations linearised, and higher orders follow from the rule calling itself.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.implicit import (
    filter_custom_jvp,
    harmless,
    linear_solve,
    partial_jvp,
    stop_gradient,
    substitute,
    undefined_derivative,
)
from ..._core.vectors import inner
from ..._operators.base import LinearMap
from .problem import Measured, Problem
from .tangent import Linearisation, Unknowns, is_simple, linearise, solve_linearised


@filter_custom_jvp
def attach_derivative(
    A: LinearMap, problem: Problem, solution: Measured, failed: Bool[Array, ""], *, max_steps: int
) -> Unknowns:
    """`solution`, which was computed without gradients, as a function of `problem`'s operator A."""
    return Unknowns(solution.point.vector, solution.point.quotient)


@attach_derivative.def_jvp
def _(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple[Unknowns, Unknowns]:
    # A rule of its own keeps the factorisation and the check out of a solve that needs neither.
    problem, solution, failed = stop_gradient(primals[1:])
    linearisation = linearise(problem, solution, max_steps)
    undefined = ~is_simple(linearisation, solution.residual_norm, ~failed)

    def pair(A: LinearMap) -> Unknowns:
        return undefined_derivative(undefined, _implicit(A, linearisation, undefined))

    return partial_jvp(pair, primals[0], tangents[0])


@filter_custom_jvp
def _implicit(A: LinearMap, linearisation: Linearisation, undefined: Bool[Array, ""]) -> Unknowns:
    return linearisation.at


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Unknowns, Unknowns]:
    A, linearisation, undefined = primals
    pair = _implicit(*primals)

    # Where there is no derivative, any finite and generic numbers will do.
    A, generic = harmless(undefined, A), linearisation.problem.generic
    unit = jnp.where(undefined, 1, linearisation.problem.unit)
    x = substitute(undefined, generic, pair.vector)
    value = substitute(undefined, jnp.ones_like(pair.value), pair.value)

    def linearised(step: Unknowns) -> Unknowns:
        force = A._general_product(step.vector) / unit - value * step.vector - step.value * x
        return Unknowns(force, -inner(x, step.vector))

    _, d_image = partial_jvp(lambda A: A._general_product(x) / unit, A, tangents[0])
    solve = functools.partial(solve_linearised, linearisation, ~undefined)
    step = linear_solve(
        linearised,
        Unknowns(-d_image, jnp.zeros_like(value)),
        functools.partial(solve, False),
        functools.partial(solve, True),
    )
    # Lanes without a derivative tie each output to the inputs that spoil it.
    spoils = jnp.where(undefined, inner(jnp.exp(generic), d_image), 0)
    return pair, Unknowns(step.vector + spoils * generic, step.value + spoils)
