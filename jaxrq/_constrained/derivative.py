"""The derivative of the answer to a `Problem`.

The answer is a zero of the gradient of the Lagrangian. Its tangent solves those equations
linearised, by the null-space method, and the tangent of the value is that of the Lagrangian with
the answer held still.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.accuracy import MOST_ERROR, Accuracy, rounding_level
from .._core.dtypes import epsilon
from .._core.implicit import (
    Linearisation,
    attach_derivative,
    hermitian_solve,
    undefined_derivative,
)
from .._core.vectors import (
    Real,
    Tree,
    Vector,
    dtype_of,
    inner,
    largest_entry,
    magnitude,
    norm,
    normalise,
    reciprocal,
    select,
    size_of,
    vdot,
    zeros_like,
)
from .._linalg.cg import Linear, cg, solve_until_accurate
from .._linalg.gap import gap_to_next
from .._operators.measure import on_free
from .._pencil.shifted import Shifted, ShiftedSolver
from .._pencil.subspace import Constrained
from .problem import Answer, Problem
from .sphere import SphereProblem


class Unknowns(NamedTuple):
    """The unknowns of the optimality conditions, or anything of their shape."""

    vector: Vector
    multiplier: Real
    constraint_multipliers: Inexact[Array, " m"] | None


class Minimum(NamedTuple):
    """What a solve found. `answer` and `residual` are for A without its shift, in its own units.

    Attributes:
        y, multiplier: Those of the reduced problem.
        norm, rows: A lower bound on the norm of H, and the sizes of the rows of `H - multiplier B`.
        blur: About how far rounding leaves the residual from zero, for a vector of unit length.
        binding, inside: In a ball, whether the multiplier is not zero, and whether y is within it.
        rejected: Whether the input allows no answer.
    """

    answer: Answer
    y: Vector
    multiplier: Real
    residual: Real
    norm: Real
    rows: Vector
    blur: Real
    hard_case: Bool[Array, ""]
    proved: Bool[Array, ""]
    binding: Bool[Array, ""]
    inside: Bool[Array, ""]
    rejected: Bool[Array, ""]


class OptimalityConditions(Linearisation[Problem, Answer]):
    """The conditions at a minimum, with what its solver left."""

    sphere: SphereProblem
    at: Minimum
    failed: Bool[Array, ""]
    weights: Vector | None
    solver: ShiftedSolver

    def attach(self, problem: Problem, answer: Answer) -> Answer:
        """`answer` as a function of the problem's data."""
        # A single feasible point does not move with A, and leaves the sphere if the constraints do.
        if problem.constraints is not None:
            spoiled = undefined_derivative(
                self.sphere.radius == 0, (problem.B, problem.constraints)
            )
            problem = problem._replace(B=spoiled[0], constraints=spoiled[1])
        undefined = Answer(self.failed, self.failed, ~self._regular, ~self._regular)
        data = problem._replace(weights=None)
        return attach_derivative(data, answer, self, self.failed, undefined)

    @property
    def _regular(self) -> Bool[Array, ""]:
        return ~self.failed & (self.sphere.radius > 0)

    @property
    def _inside(self) -> Bool[Array, ""] | bool:
        """Whether the radius of a ball has no hold on the answer."""
        return self.sphere.ball and (self.at.multiplier == 0) & self._regular

    def equations(self, data: Problem, answer: Answer) -> tuple[Unknowns, Real, Vector]:
        """Half the gradient of the Lagrangian in each unknown, the Lagrangian, and v.

        Inside the ball the multiplier is zero, whatever the radius.
        """
        v, mu, constraints = (
            data.fill(answer.vector),
            answer.constraint_multipliers,
            data.constraints,
        )
        multiplier = jnp.where(self._inside, 0, answer.multiplier)
        gradient, mass_image = _products(data, v)
        unmet_length = (1 if data.radius is None else data.radius**2) - inner(v, mass_image)
        lagrangian = inner(v, gradient) + multiplier * unmet_length
        gradient, unmet = gradient - multiplier * mass_image, None
        if data.g is not None:
            gradient, lagrangian = gradient + data.g, lagrangian + 2 * inner(data.g, v)
        if constraints is not None and mu is not None:
            gradient, unmet = (
                gradient - constraints.combine(mu),
                constraints.b - constraints.left_sides(v),
            )
            lagrangian += 2 * inner(mu, unmet)
        unmet_length = jnp.where(self._inside, answer.multiplier, unmet_length / 2)
        return Unknowns(on_free(data.free, gradient), unmet_length, unmet), lagrangian, v

    def tangent(
        self, data: Problem, answer: Answer, change: tuple[Unknowns, Real, Vector]
    ) -> Answer:
        d_equations, d_value, d_fixed = change
        linearised = functools.partial(self._linearised, data, answer)
        step = hermitian_solve(linearised, (-Tree(d_equations)).leaves, self._solve)
        dv, d_multiplier, d_mu = self._keep_phase(answer, step)
        if data.constraints is not None:
            # A single feasible point is tied to the constraints, which spoil its derivative.
            signs = self.sphere.signs(0)
            tie = d_equations.multiplier + inner(signs, d_fixed)
            tie += sum(jnp.sum(x).real for x in jax.tree.leaves(d_equations.constraint_multipliers))
            dv += d_fixed + jnp.where(self._regular, 0, tie) * signs
        return Answer(dv, d_value, d_multiplier, d_mu)

    def _linearised(self, data: Problem, answer: Answer, step: Unknowns) -> Unknowns:
        """The derivative of the equations in the unknowns, which is self-adjoint."""
        dv, constraints, unmet = on_free(data.free, step.vector), data.constraints, None
        multiplier, d_multiplier = (
            jnp.where(self._inside, 0, x.multiplier) for x in (answer, step)
        )
        (image, mass_image), outward = _products(data, dv), _products(data, answer.vector)[1]
        gradient = image - multiplier * mass_image - d_multiplier * outward
        if constraints is not None and step.constraint_multipliers is not None:
            gradient -= constraints.combine(step.constraint_multipliers)
            unmet = -constraints.left_sides(dv)
        unmet_length = jnp.where(self._inside, step.multiplier, -inner(outward, dv))
        return Unknowns(on_free(data.free, gradient), unmet_length, unmet)

    def _phase_is_free(self) -> Bool[Array, ""]:
        """In a homogeneous problem, a complex minimiser times any phase is one too."""
        return (self.sphere.linear_norm == 0) & (norm(self.sphere.centre) == 0)

    def _keep_phase(self, answer: Answer, step: Unknowns) -> Unknowns:
        """Where the phase of a complex v is free, turn it so that the largest entry stays real."""
        v, mu = answer.vector, answer.constraint_multipliers
        if dtype_of(v).kind != "c":
            return step
        place = jax.lax.stop_gradient(v if self.weights is None else self.weights * v)
        turn = -largest_entry(place, step.vector).imag * reciprocal(largest_entry(place, v).real)
        turn = 1j * jnp.where(self._phase_is_free() & self._regular, turn, 0)
        d_mu = jax.tree.map(lambda d_mu, mu: d_mu + turn * mu, step.constraint_multipliers, mu)
        return Unknowns(step.vector + turn * v, step.multiplier, d_mu)

    @property
    def _system(self) -> Shifted:
        return Shifted(self.sphere, self.at.multiplier)

    def _solve(self, rhs: Unknowns) -> Unknowns:
        """The `(dv, dlam, dmu)` with, on the free entries,

            (A - lam B) dv - dlam B v - C dmu = rhs.vector
            -Re(v'B dv) = rhs.multiplier
            -C'dv = rhs.constraint_multipliers

        Inside a ball `dlam` leaves the first equation, and the second is `dlam = rhs.multiplier`.
        The result is NaN if the solve fails, and zero without a derivative or where `rhs` is zero.
        """
        sphere, y, inside = self.sphere, self.at.y, self._inside
        centre, radius = sphere.centre, sphere.radius
        subspace, mask, d_mu = sphere.subspace, sphere.subspace.mask, rhs[2]
        outward = mask(sphere.mass_matvec(centre + radius * y))
        inverse_radius = jnp.where(inside, 0, reciprocal(radius))
        gradient, shifted = mask(rhs.vector) * (1 / sphere.unit), self._system.apply

        # The constraints fix the part of dv that is normal to the feasible set.
        normal = zeros_like(y)
        if isinstance(subspace, Constrained) and d_mu is not None:
            normal = subspace.shortest_solution(-d_mu)
        normal -= (rhs.multiplier + inner(outward, normal)) * inverse_radius * y
        along, solved = self._solve_on_tangent_space(gradient, normal, shifted(normal))

        dv = normal + along
        unbalanced = mask(shifted(dv)) - gradient
        d_multiplier = inner(y, unbalanced) * inverse_radius
        if isinstance(subspace, Constrained):
            d_mu = sphere.unit * subspace.multipliers(unbalanced - d_multiplier * outward)
        step = Unknowns(dv, jnp.where(inside, rhs.multiplier, sphere.unit * d_multiplier), d_mu)
        return jax.tree.map(
            lambda x: jnp.where(self._regular, jnp.where(solved, x, jnp.nan), 0), step
        )

    @property
    def _level(self) -> Real:
        """The size of the rows in which the answer lies."""
        sphere, y = self.sphere, self.at.y
        whole = sphere._shifted_norm(self.at.multiplier, self.at.norm)
        own = inner(y, y * self.at.rows) * reciprocal(inner(y, y))
        return jnp.where(own > 0, jnp.minimum(own, whole + sphere.linear_norm), whole)

    def _tangent_space(self) -> tuple[Linear, Linear | None]:
        """The projection on the directions that keep the length, and a preconditioner there."""
        sphere, y, outward = self.sphere, self.at.y, self.at.y
        # The selection makes a LAPACK call here wait for all that the diagnosis needed.
        level = jnp.where(self.failed, 1, self._level)
        if sphere.B is not None:
            outward = normalise(sphere.subspace.project_twice(sphere.mass_matvec(y)))
        outward = select(self._inside, zeros_like(y), outward) if sphere.ball else outward
        phase_is_free = self._phase_is_free()

        def project(x: Vector) -> Vector:
            x = sphere.project(x)
            along = vdot(outward, x)
            if along.dtype.kind == "c":
                along = jnp.where(phase_is_free, along, along.real)
            return x - along * outward

        def definite(x: Vector) -> Vector:
            """An operator on the whole space that agrees with the system on the tangent space."""
            inside = sphere.project(x)
            outside = x - inside + vdot(outward, x) * outward
            image = sphere.project(self._system.apply(inside))
            return image + level * outside + rounding_level(jnp.ones_like(level)) * self.at.rows * x

        inverse = self.solver.preconditioner(self._system._replace(lifted=definite))
        if inverse is None or not self.solver.is_factor or sphere.ball:
            return project, inverse
        # y reaches into huge rows that the solves keep out of, so it is removed along a solve too.
        image = inverse(outward)
        image *= reciprocal(inner(outward, image))

        def oblique(r: Vector) -> Vector:
            z = inverse(r)
            return z - inner(outward, z) * image

        return project, oblique

    def gap(self, rounding: Real, needed: Bool[Array, ""]) -> Real:
        """From the multiplier to the next distinct eigenvalue on the tangent space, if `needed`."""
        sphere = self.sphere
        # Copies of the multiplier may lie in larger rows than the answer does.
        usual = epsilon(rounding.dtype) / 2 * sphere._bulk
        rounding = jnp.clip(usual, rounding, 4 * rounding)
        project, precondition = self._tangent_space()
        maps = self._system.apply, sphere.mass, project, project, precondition
        return gap_to_next(*maps, sphere.random(1), rounding, needed)

    def _solve_on_tangent_space(
        self, gradient: Vector, normal: Vector, image: Vector
    ) -> tuple[Vector, Bool[Array, ""]]:
        """Solve `(H - lam B) x = gradient - image`, which is definite there at a strict minimum."""
        sphere, y, multiplier, level = self.sphere, self.at.y, self.at.multiplier, self._level
        eps, (project, precondition) = epsilon(multiplier.dtype), self._tangent_space()

        # The right-hand side is rounding if it is this small beside what it was summed from.
        terms = abs(gradient) + abs(image) + level * abs(normal)
        unit = magnitude(terms)
        noise = (8 * eps) ** 2 * inner(terms * (1 / unit), terms * (1 / unit))
        rtol = jnp.maximum(jnp.minimum(sphere.tolerance.rtol, 1e-3), eps**0.5)
        # In the hard case, an eigenvalue within the tolerance of the lowest may repeat it.
        allowed = sphere._allowed(multiplier, level, 1.0)
        singular_below = jnp.where(self.at.hard_case, allowed, rounding_level(level))
        # Across a smaller gap, rounding turns y by 2%.
        singular_below = jnp.maximum(singular_below, self.at.blur / (2 * MOST_ERROR))

        def project_twice(x: Vector) -> Vector:
            return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), lambda _, x: project(x), x)

        # A minimiser that can turn freely has no derivative, though a right-hand side that misses
        # the free direction would not show it. A random one does, and is solved for first.
        # It must be unrelated to the `probe`, which may have picked this minimiser.
        def solve(state: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
            left, _, solved = state
            rhs = select(left == 2, sphere.random(0), (gradient - image) * (1 / unit))
            rhs = project_twice(rhs)
            needed = self._regular & (left > 0) & ((left == 2) | ~(inner(rhs, rhs) <= noise))
            rhs = select(needed, rhs, zeros_like(rhs))

            def correction(rest: Vector) -> Vector:
                x, converged = cg(
                    self._system.apply,
                    rest,
                    project=project,
                    precondition=precondition,
                    rtol=jnp.minimum(rtol, jnp.where(left == 2, 1e-3 / size_of(y) ** 0.5, 1)),
                    backward_tol=sphere._target(multiplier, self.at.norm, 1.0),
                    singular_below=singular_below,
                    max_steps=max(sphere.max_steps, sphere.krylov_steps),
                )
                return project(x) * jnp.where(converged, 1, jnp.nan)

            def judge(x: Vector) -> tuple[Vector, Accuracy]:
                rest = project_twice(rhs - self._system.apply(x))
                return rest, Accuracy.of(x, rest, inner(x, rhs), self.at.rows, None, inner)

            x, _, passed = solve_until_accurate(
                correction, judge, rhs, norm(rhs), sphere.tolerance.rtol
            )
            return left - 1, x, solved & passed

        count = jnp.where(self.at.hard_case & (noise != 0), 2, 1).astype(jnp.int32)
        start = count, zeros_like(y), jnp.array(True)
        _, x, solved = jax.lax.while_loop(lambda state: state[0] > 0, solve, start)
        return unit * x, solved


def _products(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """`A x` and `B x`, as derivatives go through them."""
    mass_image = x if problem.B is None else problem.B.operator._apply(x, for_derivative=True)
    return problem.A.operator._apply(x, for_derivative=True), mass_image
