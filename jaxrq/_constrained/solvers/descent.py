"""What the solvers that only go downhill share: their loop, and the locally optimal step.

Each round recomputes the iterate's image, which the steps update by recurrence. If the point is
then stationary it is checked, and a check that fails yields a direction that leads further down.

The step goes to the best point in the span of the iterate, its last move and one more direction.
The first two are kept B-orthonormal with their images, so a step takes one product. A complex space
counts as a real one of twice the dimension.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane
from ..._core.options import static_flag
from ..._core.vectors import (
    Real,
    Tree,
    Vector,
    inner,
    matmul,
    norm,
    reciprocal,
    select,
    vdot,
    zeros_like,
)
from ..._linalg.cg import Linear
from ..._linalg.secular import response_in_ball, response_on_sphere
from ..sphere import Point, Solver, SolverResult, SphereProblem
from ..verify import check_minimum

# Rounds that fail to halve the residual, or to end an escape at the global minimum.
_MAX_SETBACKS = 8
_MAX_PASSES = 3
_FIRST_RESTART = 16

Triple = Float[Array, "3"]


class Column(NamedTuple):
    """A vector x with `H x` and `B x`, neither of them projected. Without B the last is `None`."""

    vector: Vector
    image: Vector
    under_B: Vector | None

    @property
    def mass_image(self) -> Vector:
        return self.vector if self.under_B is None else self.under_B


class Iterate(NamedTuple):
    """The point `distance * heading`, and the `move` that led there, which is zero at a start."""

    heading: Column
    move: Column
    distance: Real


class Gradient(NamedTuple):
    """`Hy + g - multiplier By`, projected, and what else an iterate says about itself.

    Attributes:
        gauge: What scales `heading` to unit length, from which rounding lets it drift.
        quotient: The Rayleigh quotient of `heading`.
    """

    vector: Vector
    point: Point
    gauge: Real
    quotient: Real

    @property
    def direction(self) -> Vector:
        return reciprocal(self.point.residual) * self.vector


class Quadratic(NamedTuple):
    """A problem of the kind of `SphereProblem`, given by functions."""

    matvec: Linear
    mass_matvec: Linear | None
    project: Linear
    linear: Vector
    phase_is_free: Bool[Array, ""]
    ball: bool

    def column(self, x: Vector) -> Column:
        return Column(x, self.matvec(x), None if self.mass_matvec is None else self.mass_matvec(x))

    def iterate(self, heading: Vector, distance: Real) -> Iterate:
        column = self.column(heading)
        return Iterate(column, zeros_like(column), distance)

    def gradient(self, at: Iterate) -> Gradient:
        u, distance = at.heading, at.distance
        mass_square, energy, along = (
            inner(u.vector, x) for x in (u.mass_image, u.image, self.linear)
        )
        square = None if u.under_B is None else inner(u.vector, u.vector)

        gauge = reciprocal(jnp.sqrt(mass_square))
        quotient, factor = gauge**2 * energy, gauge * distance
        multiplier = slope = distance**2 * quotient + factor * along
        if self.ball:
            multiplier = jnp.where(distance < 1, 0, jnp.minimum(slope, 0))
        length = distance if square is None else factor * jnp.sqrt(square)
        value = slope + factor * along
        vector = self.project(self.linear + factor * (u.image - multiplier * u.mass_image))
        return Gradient(vector, Point(multiplier, norm(vector), value, length), gauge, quotient)

    def step(
        self, at: Iterate, gradient: Gradient, direction: Vector, size: Real, steps: Int[Array, ""]
    ) -> tuple[Iterate, Real]:
        """The iterate after so many `steps` and one more, and a better bound on the `size` of H."""
        u, d = at.heading, at.move
        w = self.column(self._orthogonalise(at, direction))
        d_gauge, w_gauge = (reciprocal(jnp.sqrt(inner(x.vector, x.mass_image))) for x in (d, w))
        gauges = jnp.stack([gradient.gauge, d_gauge, w_gauge])
        slopes = gauges * jnp.stack([inner(x.vector, gradient.vector) for x in (u, d, w)])
        pairs = (u, d), (u, w), (d, d), (d, w), (w, w)
        ud, uw, dd, dw, ww = (inner(x.vector, y.image) for x, y in pairs)
        H = _from_entries([ud, ud, uw, ud, dd, dw, uw, dw, ww], (3, 3)) * gauges[:, None] * gauges
        H = jnp.where(_places(3, 3) == 0, gradient.quotient, H)
        largest, multiplier = jnp.max(jnp.abs(H)), gradient.point.multiplier
        x, inside = _minimise(H, slopes, gauges, at.distance, multiplier, largest, size, self.ball)

        # The two new vectors are a rotation of `heading` and the move, so no error is magnified.
        first, sideways = _places(3) == 0, jnp.sqrt(x[1] ** 2 + x[2] ** 2)
        length = jnp.sqrt(x[0] ** 2 + sideways**2)
        across = jnp.where(first, -sideways, x[0] * x * reciprocal(sideways))
        # Moves made before the multiplier settled would spoil the conjugacy of all later ones,
        # so the move is dropped at every power of two.
        restart = _is_restart(steps + 1)
        rows = jnp.where(_places(2)[:, None] == 0, x, jnp.where(restart, 0, across))
        # A matrix product keeps XLA from repeating the scalar work in the loops over long vectors.
        rows = matmul(rows, jnp.eye(3, dtype=rows.dtype) * gauges * reciprocal(length))
        heading, move = ((a * Tree(u) + b * Tree(d) + c * Tree(w)).leaves for a, b, c in rows)
        size = jnp.maximum(size, largest) if self.mass_matvec is None else size
        return Iterate(heading, move, jnp.where(inside, length, 1)), size

    def _orthogonalise(self, at: Iterate, w: Vector) -> Vector:
        """The part of w that is new to the iterate and its move, or zero if only rounding is."""
        u, d = at.heading, at.move

        def sweep(state: tuple) -> tuple:
            w, square, passes = state
            along = vdot(u.mass_image, w)
            if along.dtype.kind == "c":
                # Turning the phase of an eigenvector changes nothing, so it is not searched.
                along = jnp.where(self.phase_is_free, along, along.real)
            w = w - along * u.vector - inner(d.mass_image, w) * d.vector
            w = self.project(reciprocal(jnp.sqrt(square)) * w)
            return w, inner(w, w), passes + 1

        w, square, _ = jax.lax.while_loop(
            lambda state: (state[2] == 0) | ((state[1] < 1 / 16) & (state[2] < _MAX_PASSES)),
            sweep,
            (w, inner(w, w), jnp.int32(0)),
        )
        return select(square < 1 / 16, zeros_like(w), w)


def _is_restart(steps: Int[Array, ""]) -> Bool[Array, ""]:
    return (steps >= _FIRST_RESTART) & (steps & (steps - 1) == 0)


def _places(*shape: int) -> Int[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)


def _from_entries(entries: list[Real], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Selecting by place is one small kernel, where stacking would be one for each entry."""
    array = jnp.broadcast_to(entries[0], shape)
    for place, entry in enumerate(entries[1:], 1):
        array = jnp.where(_places(*shape) == place, entry, array)
    return array


def _minimise(
    H: Float[Array, "3 3"],
    slopes: Triple,
    gauges: Triple,
    distance: Real,
    multiplier: Real,
    largest: Real,
    size: Real,
    ball: bool,
) -> tuple[Triple, Bool[Array, ""]]:
    """The minimiser in three dimensions, and whether it lies inside the ball.

    The iterate is `distance * e1`. `slopes`, the gradient there, gives the linear term, so that
    errors in H slow the iteration but cannot move its end. A gauge of zero marks a missing column.
    """
    eps, first = epsilon(H.dtype), _places(3) == 0

    # A pull of the size of rounding towards the iterate keeps it where two minimisers tie.
    pull = 2 * eps * size
    away = 6 * largest + 2 * jnp.abs(multiplier) + pull
    K = H + jnp.eye(3, dtype=H.dtype) * jnp.where(gauges > 0, pull - multiplier, away)
    linear = slopes - distance * K[0]
    rotation, eigenvalues = jax.lax.linalg.eigh(K, symmetrize_input=False)

    components = jnp.sum(linear[:, None] * rotation, axis=0)
    floor = jnp.where(rotation[0, 0] < 0, eps * pull, -eps * pull)
    raised = jnp.where(first & ~(jnp.abs(components) > eps * pull), floor, components)
    response, _ = response_on_sphere(eigenvalues, jnp.abs(raised), jnp.isfinite(away))
    x, inside = response * raised, jnp.array(False)
    if ball:
        response, inside = response_in_ball(eigenvalues + multiplier, jnp.abs(components), pull)
        x = jnp.where(inside, response * components, x)
    x = jnp.where(gauges > 0, jnp.sum(rotation * x, axis=1), 0)

    # A short step would drown in the rounding of x. Newton's step then agrees with it, is exact
    # in the relative sense, and makes the iteration that of conjugate gradients.
    newton, here = _newton_step(K, slopes, inside), jnp.where(first, distance, 0)
    short = jnp.maximum(inner(newton, newton), inner(x - here, x - here) / 64) < eps * distance**2
    x = jnp.where(short & (inside == (distance < 1)), here + newton, x)
    return x, inside & (inner(x, x) < 1)


def _newton_step(K: Float[Array, "3 3"], slopes: Triple, inside: Bool[Array, ""]) -> Triple:
    """By elimination, and NaN unless K is definite. On the sphere the first unknown stays zero."""
    inverse = jnp.where(inside, jnp.where(K[0, 0] > 0, 1 / K[0, 0], jnp.nan), 0)
    p, q = inverse * K[0, 1], inverse * K[0, 2]
    a, b, c = K[1, 1] - p * K[0, 1], K[1, 2] - p * K[0, 2], K[2, 2] - q * K[0, 2]
    r, s, determinant = slopes[1] - p * slopes[0], slopes[2] - q * slopes[0], a * c - b * b
    factor = jnp.where((a > 0) & (determinant > 0), 1 / determinant, jnp.nan)
    y, z = factor * (c * r - b * s), factor * (a * s - b * r)
    return -_from_entries([inverse * slopes[0] - p * y - q * z, y, z], (3,))


class Situation(NamedTuple):
    """What a step knows besides its iterate and the gradient there.

    Attributes:
        escaping: Whether it must search along `escape`, a direction of negative curvature.
        size: A lower bound on the norm of H.
        left: How much of `max_steps` it may spend.
    """

    escaping: Bool[Array, ""]
    escape: Vector
    size: Real
    steps: Int[Array, ""]
    left: Int[Array, ""]


Step = Callable[[Iterate, Gradient, Situation], tuple[Iterate, Real, Int[Array, ""] | int]]
"""Gives the next iterate, a better `size`, and what it spent."""


class _Round(NamedTuple):
    """`result.vector` is the point as the last round found it, and `heading` as it left it."""

    heading: Vector
    distance: Real
    result: SolverResult
    residual: Real
    escaping: Bool[Array, ""]
    escape: Vector
    spent: Int[Array, ""]
    setbacks: Int[Array, ""]
    running: Bool[Array, ""]


class Descent(Solver):
    """A solver that is defined by its step."""

    certify: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        static_flag(self.certify, "certify")

    @abc.abstractmethod
    def _stepper(self, sphere: SphereProblem, quadratic: Quadratic) -> tuple[Step, int]:
        """The step, and the number of products that it took to prepare."""

    def solve(self, problem: SphereProblem) -> SolverResult:
        quadratic = Quadratic(
            problem.matvec,
            None if problem.mass is None else problem.mass_matvec,
            problem.project,
            problem.linear,
            problem.linear_norm == 0,
            problem.ball,
        )
        (step, matvecs), y = self._stepper(problem, quadratic), problem.start()
        bound = problem.floor if self.certify else jnp.inf
        result = SolverResult(y, 0, matvecs, bound, norm=problem.norm, history=problem.history)
        distance, zero, no = jnp.ones_like(problem.norm), jnp.int32(0), jnp.array(False)
        if problem.ball:
            square = problem.inner(y, y)
            distance = jnp.where(problem._is_inside(inner(y, y), square), jnp.sqrt(square), 1)
        return jax.lax.while_loop(
            lambda state: any_lane(state.running),
            functools.partial(self._round, problem, quadratic, step),
            _Round(y, distance, result, distance + jnp.inf, no, y, zero, zero, problem.active),
        ).result

    def _round(
        self, sphere: SphereProblem, quadratic: Quadratic, step: Step, old: _Round
    ) -> _Round:
        """Descend from a fresh image. If that takes no step, the point is ready to be checked."""
        heading = sphere._normalise(sphere.project(old.heading))
        at, fresh, result, spent = _descend(
            sphere, quadratic, step, old, quadratic.iterate(heading, old.distance)
        )

        stationary = sphere.is_stationary(fresh, result.norm)
        setbacks = old.setbacks + (2 * fresh.residual > old.residual) + old.escaping
        matvecs = result.num_matvecs + spent - old.spent + old.running
        ready = old.running & stationary & (spent == old.spent)
        out_of_steps = spent >= sphere.max_steps
        y = select(old.running, old.distance * heading, result.vector)
        result = result._replace(vector=y, num_matvecs=matvecs, out_of_steps=out_of_steps)
        refuted, escape = jnp.array(False), old.escape
        if self.certify:
            result, refuted, escape = check_minimum(sphere, result, fresh, ready)
        running = (spent > old.spent) | (refuted & ~out_of_steps & (setbacks < _MAX_SETBACKS))
        y, distance, residual = at.heading.vector, at.distance, fresh.residual
        return _Round(y, distance, result, residual, refuted, escape, spent, setbacks, running)


def _descend(
    sphere: SphereProblem, quadratic: Quadratic, step: Step, old: _Round, start: Iterate
) -> tuple[Iterate, Point, SolverResult, Int[Array, ""]]:
    """Take steps until the residual by recurrence is well within the tolerance.

    Returns the last iterate, the point that `start` was, the result and the steps spent.
    """

    def turn(state: tuple) -> tuple:
        at, fresh, size, steps, spent, history, moved = state
        gradient = quadratic.gradient(at)
        point = gradient.point

        first, allowed = spent == old.spent, sphere._allowed(point.multiplier, size, point.length)
        target = jnp.maximum(0.9 * sphere._requested(point.multiplier, point.length), allowed / 4)
        escaping = first & old.escaping
        # Rounding can hold the residual above the target, so at a restart the tolerance will do.
        going = escaping | (point.residual > jnp.where(first | _is_restart(steps), allowed, target))
        going &= old.running & (spent < sphere.max_steps) & (old.setbacks < _MAX_SETBACKS)
        going &= point.residual < jnp.inf
        fresh = select(first, point, fresh)
        if history is not None:
            history = history.record(
                jnp.where(first, len(history.value), steps), point.residual, point.value
            )
        sphere._report(moved & ~first & ((steps < 10) | (steps % 10 == 0)), steps, point.residual)

        def advance(state: tuple) -> tuple:
            at, size, steps, spent, _ = state
            left = sphere.max_steps - spent
            at, size, cost = step(at, gradient, Situation(escaping, old.escape, size, steps, left))
            return at, size, steps + 1, spent + cost, jnp.array(False)

        # Unlike `lax.cond`, a loop of at most one turn updates the vectors in place.
        at, size, steps, spent, _ = jax.lax.while_loop(
            lambda state: state[-1], advance, (at, size, steps, spent, going)
        )
        return at, fresh, size, steps, spent, history, going

    result, blank = old.result, Point(*[old.residual] * 4)
    first = start, blank, result.norm, result.num_steps, old.spent, result.history, jnp.array(True)
    at, fresh, size, steps, spent, history, _ = jax.lax.while_loop(
        lambda s: any_lane(s[-1]), turn, first
    )
    return at, fresh, result._replace(norm=size, num_steps=steps, history=history), spent
