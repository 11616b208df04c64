"""Conjugate gradients: to solve, to refine a solve, and to test whether an operator is definite."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core import vectors
from .._core.accuracy import Accuracy, PerAnswer
from .._core.compiling import with_numpy_promotion
from .._core.loops import repeat_while
from .._core.vectors import Real, Vector, zeros_like

Linear: TypeAlias = Callable[[Vector], Vector]
Inner: TypeAlias = Callable[[Vector, Vector], Real]

MISS_PROBABILITY = 1e-6
"""The most that a finished test from a random start can be wrong."""

NEGLIGIBLE = MISS_PROBABILITY / 2**0.5
"""A `Space.random` vector has less than this along a given unit vector with that probability."""

_MAX_PASSES = 4

# One number holds how an iteration ended, since each scalar in a loop is a kernel to compile.
_RUNNING, _CONVERGED, _NOT_DEFINITE, _BAD_PRECONDITIONER, _STOPPED = np.arange(5, dtype=np.int32)


class _Iterate(NamedTuple):
    """`direction` was made from the residual `before`, whose `r'Mr` is `energy`."""

    residual: Vector
    before: Vector | None
    direction: Vector
    energy: Real
    steps: Int[Array, ""]
    ending: Int[Array, ""]


def usual_steps(precondition: Linear | None) -> int:
    """For `repeat_while`. A preconditioner leaves few steps, and may hold loops of its own."""
    return 16 if precondition is None else 1


def _unchanged(x: Vector) -> Vector:
    return x


def _start(rhs: Vector, like: Real, ending: Int[Array, ""], flexible: bool) -> _Iterate:
    zero, before = zeros_like(rhs), rhs if flexible else None
    return _Iterate(rhs, before, zero, jnp.full_like(like, jnp.inf), jnp.int32(0), ending)


def _advance(
    apply: Linear, inner: Inner, project: Linear, precondition: Linear | None, old: _Iterate
) -> tuple[_Iterate, Real]:
    """The iterate after one step, and the curvature along the direction that it took."""
    # Where a step cancels, one projection leaves the residual far enough outside to mislead.
    search = project(old.residual if precondition is None else precondition(old.residual))
    energy = inner(old.residual, search)
    # This is zero but for the rounding of a preconditioner, which would otherwise stall the steps.
    overlap = 0 if old.before is None else inner(old.before, search)
    direction = search + (energy - overlap) / old.energy * old.direction
    image = apply(direction)
    curvature = inner(direction, image)
    residual = project(old.residual - energy / curvature * image)
    before = None if old.before is None else old.residual
    return _Iterate(residual, before, direction, energy, old.steps + 1, old.ending), curvature


@with_numpy_promotion
def cg(
    apply: Linear,
    rhs: Vector,
    *,
    rtol: Real | float,
    max_steps: int,
    inner: Inner = vectors.inner,
    project: Linear = _unchanged,
    precondition: Linear | None = None,
    backward_tol: Real | None = None,
    singular_below: Real | None = None,
    definite: bool = True,
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve `P A x = rhs` for x in the range of P, where `rhs` lies. Returns x and its success.

    Success needs a residual below both `rtol |rhs|` and `backward_tol |x|`. The second keeps the
    large eigenvalues of a stiff A, which dominate `rhs`, from excusing an error in the small.
    The solve fails on meeting curvature below `singular_below`. A zero `rhs` gives exactly zero.
    Unless A is to be `definite` it goes on past negative curvature, which suits a rough solve.
    """
    # At unit size, a cotangent of 1e-20 neither underflows nor looks converged.
    unit = vectors.magnitude(rhs)
    rhs = rhs * (1 / unit)
    square = inner(rhs, rhs)

    def step(state: tuple[Vector, _Iterate]) -> tuple[Vector, _Iterate]:
        new, curvature = _advance(apply, inner, project, precondition, state[1])
        x, rr = state[0] + new.energy / curvature * new.direction, inner(new.residual, new.residual)
        sound, converged = (curvature if definite else abs(curvature)) > 0, rr <= rtol**2 * square
        if backward_tol is not None:
            converged &= rr <= backward_tol**2 * inner(x, x)
        if singular_below is not None:
            # x'rhs = x'Ax. A nearly singular direction comes to dominate x, so x reveals it.
            sound &= inner(x, rhs) > singular_below * inner(x, x)
        ending = jnp.where(converged, _CONVERGED, _RUNNING)
        return x, new._replace(ending=jnp.where(sound, ending, _NOT_DEFINITE))

    ending = jnp.where(square == 0, _CONVERGED, _RUNNING)
    x, end = repeat_while(
        lambda state: (state[1].ending == _RUNNING) & (state[1].steps < max_steps),
        step,
        (zeros_like(rhs), _start(rhs, square, ending, definite and precondition is not None)),
        usual_steps(precondition),
    )
    return unit * x, end.ending == _CONVERGED


class Refined(NamedTuple):
    """`rest` is what x leaves unmet, and `unfinished` says that the passes ran out."""

    x: Vector
    rest: Vector
    solved: Bool[Array, ""]
    unfinished: Bool[Array, ""]


def refine(
    solve: Callable[[Vector, Int[Array, ""]], tuple[Vector, Bool[Array, ""]]],
    remainder: Callable[[Vector, Vector, Vector], tuple[Vector, Bool[Array, ""]]],
    x: Vector,
    rest: Vector,
    *,
    max_passes: int,
    needed: ArrayLike = True,
) -> Refined:
    """Iterative refinement of x, which leaves `rest` unmet. The solver is traced once.

    Args:
        solve: Takes the rest and the number of passes so far. Gives a correction and its success.
        remainder: Takes the new x, the correction and the old rest. Gives the new rest, and whether
            to go on.
    """

    def one_pass(state: tuple[Refined, Array]) -> tuple[Refined, Array]:
        old, passes = state
        correction, solved = solve(old.rest, passes)
        x = old.x + correction
        rest, again = remainder(x, correction, old.rest)
        return Refined(x, rest, solved, again & solved), passes + 1

    return jax.lax.while_loop(
        lambda state: state[0].unfinished & (state[1] < max_passes),
        one_pass,
        (Refined(x, rest, jnp.array(True), jnp.asarray(needed)), jnp.int32(0)),
    )[0]


def solve_until_accurate(
    solve: Linear,
    judge: Callable[[Vector], tuple[Vector, Accuracy]],
    rhs: Vector,
    given: PerAnswer,
    rtol: Real,
) -> tuple[Vector, Accuracy, Bool[Array, "..."]]:
    """Refine until the backward error passes: the solution, its accuracy and whether it did.

    Args:
        judge: Gives the residual of a solution, and its accuracy.
        given: The length of `rhs`, or that of each column. Where it is zero, so is the solution.
    """

    def remainder(x: Vector, _: Vector, old: tuple) -> tuple[tuple, Bool[Array, ""]]:
        residual, accuracy = judge(x)
        excess = jnp.where(accuracy.condition > 0, accuracy.excess(rtol), jnp.inf)
        excess = jnp.where(given == 0, 0, excess)
        again = (excess > 1) & (2 * excess < old[2])
        return (residual * again, accuracy, excess), jnp.any(again)

    x, (_, accuracy, excess), *_ = refine(
        lambda rest, _: (solve(rest[0]), jnp.array(True)),
        remainder,
        zeros_like(rhs),
        (rhs, Accuracy(*[0 * given] * 3), jnp.where(given == 0, 0 * given, jnp.inf)),
        max_passes=_MAX_PASSES,
        needed=jnp.any(given != 0),
    )
    return x, accuracy, excess <= 1


class Curvature(NamedTuple):
    """The end of a test. If none of the flags holds, the steps ran out.

    Attributes:
        definite: The operator is positive definite.
        refuted: It is not, and `direction` has a curvature of zero or less.
        bad_preconditioner: The preconditioner proved indefinite, which voids the test.
    """

    definite: Bool[Array, ""]
    refuted: Bool[Array, ""]
    bad_preconditioner: Bool[Array, ""]
    direction: Vector
    steps: Int[Array, ""]


@with_numpy_promotion
def probe_curvature(
    apply: Linear,
    start: Vector,
    *,
    active: Bool[Array, ""],
    max_steps: int | Int[Array, ""],
    inner: Inner = vectors.inner,
    project: Linear = _unchanged,
    precondition: Linear | None = None,
) -> Curvature:
    """Test whether an operator is positive definite, from a `start` that is uniform on [-1, 1].

    While all curvatures are positive, CG's polynomial is at least one in size at zero and below.
    So the residual keeps whatever the start has along an eigenvector there, and a negligible
    residual shows that there is none. That verdict is wrong with probability at most 1e-6.
    With `project`, the test is on its range, and `start` is the projection of such a vector.
    """

    def step(old: _Iterate) -> _Iterate:
        new, curvature = _advance(apply, inner, project, precondition, old)
        small = vectors.inner(new.residual, new.residual) <= NEGLIGIBLE**2
        ending = jnp.where(curvature > 0, jnp.where(small, _CONVERGED, _RUNNING), _NOT_DEFINITE)
        # A preconditioner may have either sign, but must keep it.
        agrees = jnp.where(old.steps == 0, new.energy != 0, new.energy * old.energy > 0)
        ending = jnp.where(agrees, ending, _BAD_PRECONDITIONER)
        return new._replace(ending=jnp.where(jnp.isnan(curvature), _STOPPED, ending))

    square = vectors.inner(start, start)
    ending = jnp.where(square <= NEGLIGIBLE**2, _CONVERGED, _RUNNING)
    # In a tie the least eigenvalues are as small as the rounding errors of a product. The flexible
    # step would take those for the preconditioner's, and restart for ever.
    end = repeat_while(
        lambda state: (state.ending == _RUNNING) & (state.steps < max_steps),
        step,
        _start(start, square, jnp.where(active, ending, _STOPPED), flexible=False),
        usual_steps(precondition),
    )
    return Curvature(
        definite=end.ending == _CONVERGED,
        refuted=end.ending == _NOT_DEFINITE,
        bad_preconditioner=end.ending == _BAD_PRECONDITIONER,
        direction=end.direction,
        steps=end.steps,
    )
