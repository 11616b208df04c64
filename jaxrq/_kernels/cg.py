"""Conjugate gradients on a subspace."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._ground import vectors
from .._ground.vectors import Real, Vector


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    energy: Real
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]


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
        search = state.residual if precondition is None else project(precondition(state.residual))
        energy = inner(state.residual, search)
        direction = vectors.add_scaled(search, energy / state.energy, state.direction)
        image = apply(direction)
        curvature = inner(direction, image)
        x = vectors.add_scaled(state.x, energy / curvature, direction)
        residual = project(vectors.add_scaled(state.residual, -energy / curvature, image))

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
