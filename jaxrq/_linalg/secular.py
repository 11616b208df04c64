"""The secular equation: the multiplier of a quadratic on the unit sphere.

With `x(t) = -(H - t)^-1 g`, the minimiser of `x'Hx + 2 g'x` on the sphere is `x(t)` at the root of
`|x(t)| = 1` that lies below the spectrum of H. Near the hard case that root is closer to an
eigenvalue than floating point can say, so the last bit of the way is taken along
`w = dx/dt = (H - t)^-1 x`, which there is the eigenvector: see `step_to_sphere`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.accuracy import rounding_level
from .._core.dtypes import epsilon
from .._core.lanes import any_lane
from .._core.loops import repeat_while
from .._core.vectors import Real, magnitude, norm, reciprocal, select

# Bisection alone would need fewer than this to cross the whole precision three times over.
_MAX_ITERATIONS = 256


class Moments(NamedTuple):
    """The inner products of `x(t)` and `w(t)`, and whether `H - t` is positive definite."""

    xx: Real
    xw: Real
    ww: Real
    definite: Bool[Array, ""]

    def scaled(self, factor: Real) -> "Moments":
        """The moments for `factor * g`."""
        square = factor**2
        return Moments(square * self.xx, square * self.xw, square * self.ww, self.definite)

    def plus(self, other: "Moments") -> "Moments":
        """The moments of a block-diagonal matrix, from those of its two blocks."""
        definite = self.definite & other.definite
        return Moments(self.xx + other.xx, self.xw + other.xw, self.ww + other.ww, definite)


def diagonal_moments(gaps: Float[Array, "*n"], g: Float[Array, "*n"]) -> Moments:
    """The moments where `H - t = diag(gaps)`."""
    x = g / gaps
    w = x / gaps
    return Moments(jnp.sum(x * x), jnp.sum(x * w), jnp.sum(w * w), jnp.min(gaps) > 0)


class _Search(NamedTuple):
    lower: Real
    upper: Real
    trial: Real
    by_newton: Bool[Array, ""]
    running: Bool[Array, ""]


def solve_secular(
    moments: Callable[[Real], Moments],
    lower: Real,
    upper: Real,
    resolution: Real,
    active: Bool[Array, ""],
    usual: int = 1,
) -> Real:
    """The root in `[lower, upper]`, or a point at most `resolution` below it.

    This is Newton's method on `1 / |x(t)|` (Moré and Sorensen), started at `upper` and kept in
    the bracket. Where `active` is false it does no work. `usual` is for `repeat_while`.
    """
    eps = epsilon(lower.dtype)

    def refine(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, iterations = state
        at = moments(search.trial)
        length = jnp.sqrt(at.xx)
        definite = at.definite & jnp.isfinite(at.ww)
        inside = definite & (length <= 1)
        lower = jnp.where(inside, search.trial, search.lower)
        upper = jnp.where(inside, search.upper, search.trial)

        # A step that rounding would swallow is lengthened, so that it closes the bracket.
        width = jnp.maximum(resolution, 2 * eps * jnp.abs(search.trial))
        step = jnp.maximum(jnp.abs(1 - length) * at.xx / at.xw, width / 2)
        newton = search.trial + jnp.where(inside, step, -step)
        by_newton = definite & (lower < newton) & (newton < upper)
        # From below, Newton's method overshoots a nearby pole only slightly.
        retreat = jnp.where(search.by_newton & ~definite, 1 / 32, 1 / 2).astype(lower.dtype)
        trial = jnp.where(by_newton, newton, upper - retreat * (upper - lower))

        solved = definite & (jnp.abs(1 - length) <= 8 * eps)
        running = ~solved & (upper - lower > width)
        trial = jnp.where(running, trial, jnp.where(solved, search.trial, lower))
        moved = _Search(lower, upper, trial, by_newton, running)
        return select(search.running, moved, search), iterations + 1

    search, _ = repeat_while(
        lambda state: any_lane(state[0].running) & (state[1] < _MAX_ITERATIONS),
        refine,
        (_Search(lower, upper, upper, active, active), jnp.int32(0)),
        usual,
    )
    return jnp.where(search.running, search.lower, search.trial)


def step_to_sphere(
    xx: Float[Array, "*lanes"], xw: Float[Array, "*lanes"], ww: Float[Array, "*lanes"]
) -> Float[Array, "*lanes"]:
    """The shortest `tau` with `|x + tau w| = 1`, or that of the nearest point if there is none.

    The point has the multiplier `t + tau` and a residual of only `tau^2 |w|`. Rescaling x instead
    would leave a residual of first order in its error of length.
    """
    inverse_length = reciprocal(jnp.sqrt(ww))
    along, missing = xw * inverse_length, 1 - xx
    discriminant = along**2 + missing
    root = jnp.where(along < 0, -1, 1) * jnp.sqrt(jnp.maximum(discriminant, 0))
    return inverse_length * jnp.where(discriminant > 0, missing * reciprocal(along + root), -along)


def response_on_sphere(
    eigenvalues: Float[Array, " n"], sizes: Float[Array, " n"], active: Bool[Array, ""]
) -> tuple[Float[Array, " n"], Real]:
    """The minimiser is `response * g` for `H = diag(eigenvalues)`, ascending, and `|g| = sizes`.

    The first size must not be zero. The second result is the multiplier.
    """
    # Measured from the lowest eigenvalue, the root keeps its relative accuracy however close.
    unit = magnitude(sizes)
    gaps, sizes = (eigenvalues - eigenvalues[0]) / unit, sizes / unit
    root = solve_secular(
        lambda t: diagonal_moments(gaps - t, sizes),
        lower=-norm(sizes),
        upper=jnp.min(gaps - sizes),
        resolution=epsilon(sizes.dtype) * sizes[0],
        active=active,
        usual=5,
    )
    tau = step_to_sphere(*diagonal_moments(gaps - root, sizes)[:3])
    return -(1 + tau / (gaps - root)) / (gaps - root) / unit, eigenvalues[0] + unit * root


def response_in_ball(
    eigenvalues: Float[Array, " n"], sizes: Float[Array, " n"], operator_norm: Real
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Likewise the shortest unconstrained minimiser, and whether it exists and is in the ball."""
    noise = rounding_level(operator_norm) / 4
    response = -1 / jnp.maximum(eigenvalues, noise / 64)
    # What only rounding puts along a null vector is left out.
    regular = eigenvalues > noise
    terms = operator_norm * norm(jnp.where(regular, response * sizes, 0)) + norm(sizes)
    stray = norm(jnp.where(regular, 0, sizes)) <= rounding_level(terms) / 4
    response = jnp.where(regular | ~stray, response, 0)
    return response, (eigenvalues[0] >= -noise) & (norm(response * sizes) < 1)
