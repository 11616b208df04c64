"""MINRES for a block of Hermitian systems, which may be indefinite."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.loops import repeat_while
from .._core.vectors import power_of_two, reciprocal, zeros_like
from .cg import usual_steps

Goal: TypeAlias = Callable[[PerColumn, PerColumn], PerColumn]
"""The residual to reach, given the lengths of the right-hand side and of the solution so far."""

# The recurred residual drifts from the true one on an ill-conditioned system. A new run from the
# true one mends that, so only several runs in a row without a gain end the solve.
_MAX_IDLE_RUNS = 3
# A new run that stopped right at the goal would leave no room for the rounding of that residual.
_MARGIN_OF_A_RESTART = 4
# An indefinite preconditioner gives a basis that grows skew, so its runs are short.
_MAX_INDEFINITE_STEPS = 24


class Solved(NamedTuple):
    x: Block
    converged: Bool[Array, " k"]
    num_products: Int[Array, ""]

    @staticmethod
    def nothing(rhs: Block) -> "Solved":
        """Zeros, which solve the columns that are zero."""
        return Solved(zeros_like(rhs), blocks.peaks(rhs) == 0, jnp.int32(0))


class _LanczosVector(NamedTuple):
    """q, and `sign` times its image under the preconditioner, both `beta` times too long.

    The sign makes their product positive, so that the usual recurrence holds.
    """

    q: Block
    image: Block | None
    beta: PerColumn
    sign: PerColumn | None


class _QR(NamedTuple):
    """The QR factorisation of the Lanczos matrix, as far as the next step needs it.

    Attributes:
        cosine, sine: The last rotation.
        carried, far: What the last two rotations made of the next column.
        remainder: The length of the residual, with a sign.
        near, scale, length: The entry of R above its diagonal, the inverse of that on it, and the
            length of the last step.
    """

    cosine: Inexact[Array, " k"]
    sine: PerColumn
    carried: Inexact[Array, " k"]
    far: PerColumn
    remainder: PerColumn
    near: PerColumn
    scale: PerColumn
    length: PerColumn

    @staticmethod
    def of(rows: Inexact[Array, "8 k"]) -> "_QR":
        """A loop carries the fields as one array, which is one kernel to compile."""
        return _QR(rows[0], rows[1].real, rows[2], *(rows[i].real for i in range(3, 8)))


class _Run(NamedTuple):
    """Only a preconditioner makes the `residual` differ in length from `_QR.remainder`."""

    x: Block
    running: Bool[Array, " k"]
    steps: Int[Array, ""]
    vector: _LanczosVector
    coupling: Block
    directions: tuple[Block, Block]
    qr: Inexact[Array, "8 k"]
    residual: Block | None
    indefinite: Bool[Array, " k"] | None


class _Restart(NamedTuple):
    x: Block
    residual: Block
    running: Bool[Array, " k"]
    steps: Int[Array, ""]
    preconditioned: Bool[Array, " k"]
    idle_runs: Int[Array, ""]


@with_numpy_promotion
def minres(
    apply: Callable[[Block], Block],
    rhs: Block,
    *,
    goal: Goal,
    max_steps: int | Int[Array, ""],
    precondition: Callable[[Block], Block] | None = None,
    project: Callable[[Block], Block] = lambda x: x,
    project_solution: Callable[[Block], Block] | None = None,
    damping: PerColumn | None = None,
    rough: bool = False,
) -> Solved:
    """Solve `P A x = rhs` column by column, where `rhs` lies in the range of P, which is `project`.

    x lies in the range of `project_solution`, the adjoint of P, which is needed unless P is
    orthogonal and there is no preconditioner. With an indefinite preconditioner this is the
    symmetric QMR method of Freund and Nachtigal. Where that stalls, the solve goes on without it.
    A zero column gives exactly zero. `apply` takes whole blocks, and may treat each column apart.

    Args:
        damping: Where this `eta` is not zero, x minimises `|P A x - rhs|^2 + eta^2 |x|^2`, without
            the preconditioner. That is the real part of a solve with `A - i eta`, in which only
            the rotations are complex.
        rough: Whether the recurred residual can be trusted, as it can for a mere correction.
    """
    # At unit size, a cotangent of 1e-200 does not underflow.
    unit = 1.0 if rough else power_of_two(blocks.peaks(rhs))
    rhs = rhs * (1 / unit)
    size = blocks.lengths(rhs)

    def unfinished(x: Block, error: PerColumn) -> Bool[Array, " k"]:
        return unit * error > goal(unit * size, unit * blocks.lengths(x))

    def run(outer: _Restart) -> _Run:
        def measured(q: Block) -> _LanczosVector:
            z = q = project(q)
            if precondition is not None:
                z = blocks.select_columns(outer.preconditioned, precondition(q), q)
            if project_solution is not None:
                z = project_solution(z)
            if precondition is None:
                return _LanczosVector(q, None if z is q else z, blocks.lengths(q), None)
            energy = blocks.inners(q, z)
            return _LanczosVector(q, z * jnp.sign(energy), abs(energy) ** 0.5, jnp.sign(energy))

        def step(old: _Run) -> _Run:
            last, inverse = _QR.of(old.qr), reciprocal(old.vector.beta)
            search = (old.vector.q if old.vector.image is None else old.vector.image) * inverse
            w = apply(search) - old.coupling
            alpha = blocks.inners(search, w)
            vector = measured(w - old.vector.q * (alpha * inverse))
            diagonal = alpha if damping is None else jax.lax.complex(alpha, -damping)
            rows = jnp.stack(_rotate(last, diagonal, vector.beta))
            qr, (older, previous) = _QR.of(rows), old.directions
            direction = (search - previous * qr.near - older * last.far) * qr.scale
            x = blocks.select_columns(old.running, old.x + direction * qr.length, old.x)

            error, running = abs(qr.remainder), old.running & (vector.beta > 0)
            residual = indefinite = None
            if old.residual is not None:
                along = qr.cosine.real * qr.remainder * reciprocal(vector.beta)
                residual = old.residual * qr.sine**2 + vector.q * along
                error = jnp.where(outer.preconditioned, blocks.lengths(residual), error)
                indefinite = old.indefinite | (vector.sign * start.sign < 0)  # type: ignore[operator]
                running &= ~indefinite | (old.steps + 1 < outer.steps + _MAX_INDEFINITE_STEPS)
            running &= unfinished(x, margin * error)
            coupling = old.vector.q * (vector.beta * inverse)
            directions = previous, direction
            return _Run(
                x, running, old.steps + 1, vector, coupling, directions, rows, residual, indefinite
            )

        margin = jnp.where(outer.steps > 0, _MARGIN_OF_A_RESTART, 1).astype(size.dtype)
        start, zeros, none = measured(outer.residual), zeros_like(rhs), jnp.zeros_like(size)
        one = none + (1 if damping is None else 1 + 0j)
        qr = jnp.stack(_QR(one, none, none, none, start.beta, none, none, none))
        extra = (None, None) if precondition is None else (outer.residual, none > 0)
        return repeat_while(
            lambda state: jnp.any(state.running) & (state.steps < max_steps),
            step,
            _Run(outer.x, outer.running, outer.steps, start, zeros, (zeros, zeros), qr, *extra),
            usual_steps(precondition),
        )

    def restart(outer: _Restart) -> _Restart:
        end = run(outer)
        residual = project(rhs - apply(end.x))
        error, preconditioned = blocks.lengths(residual), outer.preconditioned
        gained = 2 * error < blocks.lengths(outer.residual)
        if end.indefinite is not None:
            preconditioned &= gained | ~end.indefinite
            gained |= preconditioned != outer.preconditioned
        idle_runs = jnp.where(jnp.any(outer.running & gained), 0, outer.idle_runs + 1)
        running = unfinished(end.x, error) & undamped
        return _Restart(end.x, residual, running, end.steps + 1, preconditioned, idle_runs)

    def goes_on(outer: _Restart) -> Bool[Array, ""]:
        has_steps = (outer.steps < max_steps) & (outer.idle_runs < _MAX_IDLE_RUNS)
        return jnp.any(outer.running) & has_steps

    undamped = jnp.ones_like(size, bool) if damping is None else damping == 0
    first = _Restart(zeros_like(rhs), rhs, size > 0, jnp.int32(0), undamped, jnp.int32(0))
    if rough and precondition is None:
        only = run(first)
        return Solved(only.x * unit, ~only.running, only.steps * len(size))
    end = jax.lax.while_loop(goes_on, restart, first)
    converged = ~end.running & jnp.isfinite(blocks.lengths(end.residual))
    return Solved(end.x * unit, converged, end.steps * len(size))


def _rotate(old: _QR, diagonal: Inexact[Array, " k"], beta: PerColumn) -> _QR:
    """One more column, with these entries on and below the diagonal."""
    near = (old.cosine.conj() * old.carried + old.sine * diagonal).real
    pivot = old.cosine * diagonal - old.sine * old.carried
    square, least = (pivot.conj() * pivot).real + beta**2, epsilon(beta.dtype) ** 2
    # An exactly singular system gets a huge multiple of its null vector, as a nearly singular does.
    scale = jax.lax.rsqrt(jnp.maximum(square, least**2))
    cosine, sine = jnp.where(square < least**2, least, pivot) * scale, beta * scale
    ahead = old.cosine * beta, old.sine * beta, -sine * old.remainder
    return _QR(cosine, sine, *ahead, near, scale, cosine.real * old.remainder)
