"""What a solver is given, and what it must return."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int, PyTree

from .._core.accuracy import MOST_ERROR, rounding_level
from .._core.dtypes import epsilon, real_dtype
from .._core.results import History, report_progress
from .._core.vectors import (
    Real,
    Vector,
    dtype_of,
    inner,
    largest_entry,
    reciprocal,
    select,
    zeros_like,
)
from .._linalg.cg import cg
from .._pencil.pencil import Pencil
from .._pencil.shifted import ShiftedSolver


class Point(NamedTuple):
    """What one product tells about a feasible vector. `length` is its 2-norm."""

    multiplier: Real
    residual: Real
    value: Real
    length: Real


class SphereProblem(Pencil):
    """The reduced problem that a `Solver` is given: a quadratic on the unit sphere or ball.

        minimise y'Hy + 2 Re(g'y)  over the y with project(y) = y and y'By = 1, or y'By <= 1

    H is `matvec`, scaled to a size of about one, B is `mass_matvec`, and g is `linear`. A
    stationary point has `project(Hy + g - multiplier By) = 0`. It is the global minimum exactly
    when the multiplier is at most the lowest eigenvalue of `(H, B)` on the range of `project`. In
    the ball the multiplier is also at most zero, and zero inside.

    Vectors are arrays, unless `trust_region` was given a pytree. Both kinds take `+`, `-` and `*`.

    Attributes:
        linear: g. It is exactly zero where it is no more than rounding.
        ball: Whether the inside of the sphere is feasible too.
        max_steps: The limit on the steps.
        active: False in a lane of a `vmap` that needs no solve, where a loop should end at once.
    """

    linear: Vector
    ball: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    active: Bool[Array, ""]

    # The caller's vector is `centre + radius * y`.
    centre: Vector
    radius: Real
    linear_norm: Real
    # A `random` vector, and the caller's start as a feasible vector.
    probe: Vector
    guess: Vector | None
    # A lower bound on the spectrum, which is -inf unless the entries prove one.
    floor: Real
    # The record to extend from row 1, and the name to report progress under, if they are wanted.
    history: History | None
    progress: str | None = eqx.field(static=True)
    residual_unit: Real

    def matvec(self, x: Vector) -> Vector:
        """`H x`, before projection."""
        return self.A.operator._apply(x) * self.A.factor

    def mass_matvec(self, x: Vector) -> Vector:
        """`B x`, before projection."""
        return x if self.B is None else self.B.operator._apply(x)

    def mass_solve(self, r: Vector) -> Vector:
        """`B^-1 r` on the range of `project`, once it is projected."""
        return r if self.B is None else solve_with_mass(self, r, self.active)

    def precondition(self, r: Vector) -> Vector:
        """The caller's preconditioner, if there is one. Project the result."""
        return r if self.preconditioner is None else self.preconditioner(r)

    def inner(self, x: Vector, y: Vector) -> Real:
        """`Re(x'By)`."""
        return inner(x, self.mass_matvec(y))

    def retract(self, x: Vector) -> Vector:
        """x, projected and scaled to the sphere. In the ball it is scaled only if too long."""
        return self._normalise(self.project(x), self.ball)

    def start(self) -> Vector:
        """The caller's start, or else the middle of the ball, or else the direction of descent."""
        if self.guess is not None:
            return self.guess
        if self.ball:
            return zeros_like(self.linear)
        return self._normalise(select(self.linear_norm > 0, -self.linear, self.probe))

    def evaluate(self, y: Vector) -> Point:
        """The `multiplier`, `residual` and `value` of a feasible y. It takes one product."""
        return self._evaluate(y, self.linear, self.ball)[0]

    def is_stationary(self, point: Point, norm: Real | None = None) -> Bool[Array, ""]:
        """Whether the residual is finite, and meets the caller's tolerance or is at rounding level.

        `norm` sets that level, as it does in `SolverResult`. The default is the measured one.
        """
        allowed = self._allowed(point.multiplier, self.norm if norm is None else norm, point.length)
        return (point.residual <= allowed) & (point.residual < jnp.inf)

    def _normalise(self, x: Vector, inside: ArrayLike = False) -> Vector:
        return reciprocal(jnp.sqrt(jnp.maximum(self.inner(x, x), 1 * inside))) * x

    def _evaluate(
        self, y: Vector, linear: Vector, ball: ArrayLike
    ) -> tuple[Point, Bool[Array, ""]]:
        """The point, and whether it lies within the ball by more than rounding."""
        mass_image, gradient = self.mass_matvec(y), self.project(self.matvec(y)) + linear
        slope, linear_part = inner(y, gradient), inner(y, linear)
        multiplier, length, inside = slope, jnp.ones_like(slope), jnp.array(False)
        if self.B is not None or self.ball:
            square, mass_square = inner(y, y), inner(y, mass_image)

            inside = jnp.logical_and(ball, self._is_inside(square, mass_square))
            capped = jnp.where(ball, jnp.minimum(slope, 0), slope)
            multiplier, length = jnp.where(inside, 0, capped), jnp.sqrt(square)
        residual = gradient - multiplier * (y if self.B is None else self.project(mass_image))
        return Point(
            multiplier, jnp.sqrt(inner(residual, residual)), slope + linear_part, length
        ), inside

    def _is_inside(self, square: Real, mass_square: Real) -> Bool[Array, ""]:
        return mass_square < 1 - rounding_level(self._mass_norm * square)

    @property
    def _mass_norm(self) -> Real | float:
        return 1.0 if self.B is None else jnp.maximum(self.norm_of_B, 1)

    @property
    def _bulk(self) -> Real:
        """About the norm that H would have without its few largest rows."""
        return 4 * self.typical_row

    # Each tolerance below takes the largest lower bound that a solver has seen on the norm.

    def _requested(self, multiplier: Real, length: Real | float) -> Real:
        """The residual that the caller's tolerance asks for."""
        # An error in the residual moves the multiplier and the value by `length` times as much.
        size = jnp.minimum(self.width, jnp.abs(multiplier + self.offset)) / jnp.maximum(length, 1)
        return self.tolerance.bound(jnp.maximum(size, self.linear_norm) if self.ball else size)

    def _shifted_norm(self, multiplier: Real, norm: Real) -> Real:
        """The size of what `(H - multiplier B) x` is summed from, for an x of unit length."""
        if self.B is None:
            return norm
        # Solvers that divide by B report the norm of that quotient, which excuses nothing.
        return jnp.maximum(jnp.minimum(norm, 8 * self.norm), jnp.abs(multiplier) * self.norm_of_B)

    def _rounding(self, multiplier: Real, norm: Real, length: Real | float) -> Real:
        # On a sphere g is a product too, so rows of this `norm` make only so much of it.
        most = jnp.inf if self.ball else norm / self.radius
        linear = jnp.minimum(self.linear_norm, most)
        return rounding_level(self._shifted_norm(multiplier, norm) * length + linear)

    def _allowed(self, multiplier: Real, norm: Real, length: Real | float) -> Real:
        requested = self._requested(multiplier, length)
        return jnp.maximum(requested, self._rounding(multiplier, norm, length))

    def _target(self, multiplier: Real, norm: Real, length: Real | float) -> Real:
        """What to aim an estimate at. It leaves most of the rounding level to actual rounding."""
        return self._allowed(multiplier, norm, length / 16)

    def _slack(self, multiplier: Real, norm: Real, length: Real | float) -> Real:
        """How far apart a multiplier and an eigenvalue may be and still count as equal."""
        length = jnp.maximum(length, 1)
        # The caller's diagonal was rounded with its shift in place.
        stored = 2 * epsilon(self.offset.dtype) * jnp.abs(self.offset)
        # A few huge rows excuse no more than a small share of the multiplier.
        usual = self._allowed(multiplier, jnp.minimum(norm, self._bulk), length)
        most = jnp.maximum(length * usual, MOST_ERROR / 4 * jnp.abs(multiplier + self.offset))
        return jnp.minimum(length * self._allowed(multiplier, norm, length), most) + stored

    def _is_global(
        self, multiplier: Real, norm: Real, length: Real, bound: Real
    ) -> Bool[Array, ""]:
        """Whether a stationary point is the minimum, given a lower `bound` on the spectrum."""
        return multiplier - bound <= 3 * self._slack(multiplier, norm, length)

    def _orient(
        self, z: Vector, pair: Point, norm: Real, coupling: Inexact[Array, ""]
    ) -> tuple[Inexact[Array, ""], Real]:
        """The phase that gives the minimiser a positive part of a lowest eigenvector z, and z'g.

        `coupling` is z'g before the turn. Where g has no say, as in the hard case, the largest
        entry of z is made real and positive. The z'g returned is negative, if only by a rounding
        error: that small change to g turns the hard case into a nearly hard one, which needs no
        treatment of its own.
        """
        entry = largest_entry(z, z)

        terms = self._shifted_norm(pair.multiplier, norm) * pair.length + self.linear_norm
        tiny = epsilon(norm.dtype) * jnp.minimum(norm, terms)
        noise = jnp.minimum(2 * pair.residual + 4 * tiny, 1e-3 * self.linear_norm)
        noise = jnp.minimum(noise, self._allowed(pair.multiplier, norm, pair.length) / 4)
        # The wrong sign raises the value by four times the coupling, which only a zero can afford.
        size = jnp.abs(pair.multiplier + self.offset)
        noise = jnp.where(size > 8 * tiny, jnp.minimum(noise, MOST_ERROR / 16 * size), noise)
        decided = jnp.abs(coupling) > noise
        strength = jnp.maximum(jnp.where(decided, jnp.abs(coupling), 0), tiny)
        return jnp.sign(jnp.where(decided, -coupling, entry.conj())), -strength

    def _report(self, due: ArrayLike, step: ArrayLike, residual: Real) -> None:
        if self.progress is not None:
            report_progress(self.progress, due, step, self.residual_unit * residual)


class SolverResult(eqx.Module):
    """What a `Solver` found. Only `vector` is needed: its residual is computed afresh.

    Args:
        vector: The minimiser y.
        num_steps: The steps that moved the iterate.
        num_matvecs: The calls of `matvec` and `evaluate`.
        lower_bound: A number that no eigenvalue of `(H, B)` lies below, which shows that the
            minimum is global. With `None` that is checked for you, and inf waives the check.
        out_of_steps: Whether the step limit cut the work short, where `num_steps` does not tell.
        lowest: The lowest eigenvalue, if it was computed. `hard_case` is told from it.
        coupling: Then `z'g`, for its eigenvector z.
        norm: A lower bound on the norm of H, which sets the rounding level.
        bad_preconditioner: Whether the preconditioner proved indefinite.
        history: `problem.history`, with a row for each step.
        proved: Whether `lower_bound` is certain, and not only likely.
        inverse: What the solver leaves for the linear solves of the checks and the derivative.
        whole: The caller's vector for y, where it is known better than y gives it, and else NaN.
    """

    vector: Vector
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    lower_bound: Real
    out_of_steps: Bool[Array, ""]
    lowest: Real
    coupling: Real
    norm: Real
    bad_preconditioner: Bool[Array, ""]
    history: History | None
    proved: Bool[Array, ""]
    inverse: ShiftedSolver | None
    whole: Vector | None
    _needs_check: bool = eqx.field(static=True)

    def __init__(
        self,
        vector: Vector,
        num_steps: ArrayLike = 0,
        num_matvecs: ArrayLike = 0,
        lower_bound: ArrayLike | None = None,
        *,
        out_of_steps: ArrayLike = False,
        lowest: ArrayLike = math.inf,
        coupling: ArrayLike = 0.0,
        norm: ArrayLike = 0.0,
        bad_preconditioner: ArrayLike = False,
        history: History | None = None,
        proved: ArrayLike = False,
        inverse: ShiftedSolver | None = None,
        whole: Vector | None = None,
    ):
        real = real_dtype(dtype_of(vector))
        self.vector, self.history, self._needs_check = vector, history, lower_bound is None
        self.num_steps = jnp.asarray(num_steps, jnp.int32)
        self.num_matvecs = jnp.asarray(num_matvecs, jnp.int32)
        self.lower_bound = jnp.asarray(-math.inf if lower_bound is None else lower_bound, real)
        self.lowest, self.coupling, self.norm = (
            jnp.asarray(x, real) for x in (lowest, coupling, norm)
        )
        self.proved, self.inverse, self.whole = jnp.asarray(proved), inverse, whole
        self.out_of_steps = jnp.asarray(out_of_steps)
        self.bad_preconditioner = jnp.asarray(bad_preconditioner)

    def _replace(self, **changes: PyTree) -> "SolverResult":
        fields = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return SolverResult(**fields | changes)


class Solver(eqx.Module):
    """A method for a `SphereProblem`. Subclass it, write `solve`, and pass it as `solver=`.

    A solver only iterates. The checks of the input, the verification of the answer and the
    derivatives are done around it. It is never differentiated, so it may use `lax.while_loop`.
    """

    @abc.abstractmethod
    def solve(self, problem: SphereProblem) -> SolverResult:
        """The minimiser, or the best vector found in `problem.max_steps` steps."""

    @property
    def _needs_matrices(self) -> bool:
        """Whether the operators are to be made dense, and the vectors plain."""
        return False

    @property
    def _factorises(self) -> bool:
        """Whether it needs the entries of the operators, and plain vectors."""
        return False


def solve_with_mass(pencil: Pencil, rhs: Vector, active: Bool[Array, ""]) -> Vector:
    """The x in the subspace with `P B x = P rhs`, to rounding.

    A factor must be that of `PBP + I - P`.
    """
    rhs = pencil.subspace.project_twice(rhs)
    if pencil.cholesky is not None:
        return pencil.project(pencil.cholesky.solve(rhs))
    return cg(
        pencil.mass,
        select(active, rhs, zeros_like(rhs)),
        project=pencil.project,
        rtol=epsilon(pencil.dtype),
        max_steps=pencil.krylov_steps,
    )[0]
