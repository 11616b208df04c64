"""Conjugate gradients, to solve on a subspace and to test whether an operator is definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import vectors
from .._core.vectors import Real, Vector

# A random start has less than this along a given unit vector with probability at most 1e-6.
_NEGLIGIBLE = 1e-6 / 2**0.5


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    energy: Real
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]


class _Probe(NamedTuple):
    residual: Vector
    direction: Vector
    energy: Real
    steps: Int[Array, ""]
    curvature: Real
    agrees: Bool[Array, ""]
    length: Real


def cg(
    apply: Callable[[Vector], Vector],
    rhs: Vector,
    *,
    inner: Callable[[Vector, Vector], Real],
    project: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector] | None,
    rtol: Real,
    backward_tol: Real,
    singular_below: Real,
    max_steps: int,
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve `P A x = rhs` for x in the range of P, where `rhs` lies. Returns x and its success.

    Success needs a residual below both `rtol |rhs|` and `backward_tol |x|`. The second keeps the
    large eigenvalues of a stiff A, which dominate `rhs`, from excusing an error in the small.
    The solve fails on meeting curvature below `singular_below`. A zero `rhs` gives exactly zero.
    """
    # At unit size, a cotangent of 1e-20 neither underflows nor looks converged.
    size = vectors.safe_norm(rhs)
    unit = vectors.power_of_two(size)
    rhs = vectors.scale(1 / unit, rhs)

    def step(state: _State) -> _State:
        residual, direction, energy, curvature = _advance(
            apply, inner, project, precondition, state
        )
        x = vectors.add_scaled(state.x, energy / curvature, direction)

        xx = inner(x, x)
        goal = jnp.minimum(rtol * size / unit, backward_tol * jnp.sqrt(xx))
        # x'rhs = x'Ax. A nearly singular direction comes to dominate x, so x reveals it.
        sound = (curvature > 0) & (inner(x, rhs) > singular_below * xx)
        converged = sound & (inner(residual, residual) <= goal**2)
        return _State(x, residual, direction, energy, state.steps + 1, converged, ~sound)

    zeros = vectors.zeros_like(rhs)
    state = jax.lax.while_loop(
        lambda state: ~state.converged & ~state.failed & (state.steps < max_steps),
        step,
        _State(zeros, rhs, zeros, jnp.ones_like(size), jnp.int32(0), size == 0, jnp.isnan(size)),
    )
    return vectors.scale(unit, state.x), state.converged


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


def probe_curvature(
    apply: Callable[[Vector], Vector],
    start: Vector,
    *,
    inner: Callable[[Vector, Vector], Real],
    precondition: Callable[[Vector], Vector] | None,
    active: Bool[Array, ""],
    max_steps: int,
    project: Callable[[Vector], Vector] = lambda x: x,
) -> Curvature:
    """Test whether an operator is positive definite, from a `start` that is uniform on [-1, 1].

    While all curvatures are positive, CG's polynomial is at least one in size at zero and below.
    So the residual keeps whatever the start has along an eigenvector there, and a negligible
    residual shows that there is none. That verdict is wrong with probability at most 1e-6.
    With `project`, the test is on its range, and `start` is the projection of such a vector.
    """

    def step(state: _Probe) -> _Probe:
        residual, direction, energy, curvature = _advance(
            apply, inner, project, precondition, state
        )
        agrees = (energy * state.energy > 0) | ((state.steps == 0) & (jnp.abs(energy) > 0))
        return _Probe(
            residual, direction, energy, state.steps + 1, curvature, agrees, vectors.norm(residual)
        )

    def sound(state: _Probe) -> Bool[Array, ""]:
        return active & state.agrees & (state.curvature > 0)

    length = vectors.norm(start)
    one = jnp.ones_like(length)
    state = jax.lax.while_loop(
        lambda state: sound(state) & (state.length > _NEGLIGIBLE) & (state.steps < max_steps),
        step,
        _Probe(start, vectors.zeros_like(start), one, jnp.int32(0), one, jnp.array(True), length),
    )
    return Curvature(
        definite=sound(state) & (state.length <= _NEGLIGIBLE),
        refuted=state.agrees & (state.curvature <= 0),
        bad_preconditioner=~state.agrees & ~jnp.isnan(state.energy),
        direction=state.direction,
        steps=state.steps,
    )


def _advance(
    apply: Callable[[Vector], Vector],
    inner: Callable[[Vector, Vector], Real],
    project: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector] | None,
    state: _State | _Probe,
) -> tuple[Vector, Vector, Real, Real]:
    """The next residual, with the direction, energy and curvature of the step that led to it."""
    # Where a step cancels, one projection leaves the residual far enough outside to mislead.
    search = project(state.residual if precondition is None else precondition(state.residual))
    energy = inner(state.residual, search)
    direction = vectors.add_scaled(search, energy / state.energy, state.direction)
    image = apply(direction)
    curvature = inner(direction, image)
    residual = project(vectors.add_scaled(state.residual, -energy / curvature, image))
    return residual, direction, energy, curvature
