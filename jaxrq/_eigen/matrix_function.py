"""A function of a matrix that is diagonal, with derivatives that hold where entries repeat.

By the formulas of Daleckii and Krein, `f(diag(w) + E)` has the terms `f[w_i, w_j] E_ij` and
`sum_k f[w_i, w_k, w_j] E_ik E_kj`, in the divided differences of f.
"""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.implicit import has_order_above, substitute, undefined_derivative

Elementwise: TypeAlias = Callable[[Float[Array, "..."]], Inexact[Array, "..."]]


def matrix_function(
    f: Elementwise, H: Inexact[Array, "*lanes k k"]
) -> Inexact[Array, "*lanes k k"]:
    """`f(H)` for an H with an ascending real diagonal, and zeros beside it."""
    w = jnp.diagonal(jax.lax.stop_gradient(H), axis1=-2, axis2=-1).real

    def with_slope(w: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (w,), (jnp.ones_like(w),))

    (values, slopes), (_, curvatures) = jax.jvp(with_slope, (w,), (jnp.ones_like(w),))
    if not eqx.is_inexact_array(values) or values.shape != w.shape:
        raise TypeError(
            "`f` must act on each entry of an array and return floating-point numbers, but for "
            f"{jax.typeof(w)} it returned {jax.typeof(values)}."
        )
    of_lane = jnp.vectorize(_series, signature="(k,k),(k),(k),(k),(k)->(k,k)")
    return with_numpy_promotion(of_lane)(H, w, values, slopes, curvatures)


@jax.jit
def _series(H: Array, w: Array, values: Array, slopes: Array, curvatures: Array) -> Array:
    # A failed lane, or a pole of f, must not put its NaN into a gradient that masks it.
    smooth = jnp.isfinite(values + slopes)
    undefined = ~(smooth & smooth[:, None]) | has_order_above(H, orders=2)
    E = undefined_derivative(undefined, H)
    E = substitute(jnp.array(True), jnp.zeros_like(H), E)
    diagonal = jnp.where(np.eye(len(w), dtype=bool), values, 0)
    w, values, slopes = (jnp.where(smooth, x, 0) for x in (w, values, slopes))

    noise = 4 * epsilon(w.dtype) * (jnp.abs(values) + jnp.abs(w * slopes))
    first, noise = _divided(
        values[:, None] - values,
        w[:, None] - w,
        noise[:, None] + noise,
        (slopes[:, None] + slopes) / 2,
    )

    def second_order() -> Array:
        places = np.arange(len(w), dtype=np.int32)
        low, middle, high = jnp.sort(jnp.stack(jnp.meshgrid(places, places, places)), axis=0)
        second, _ = _divided(
            first[middle, high] - first[low, middle],
            w[high] - w[low],
            noise[middle, high] + noise[low, middle],
            (curvatures[low] + curvatures[middle] + curvatures[high]) / 6,
        )
        second = jnp.where(smooth[low] & smooth[middle] & smooth[high], second, 0)
        return jnp.sum(second * E[:, :, None] * E, axis=1)

    series = diagonal + first * E
    # Only transformations that may come later know the condition. XLA sees a constant.
    return jax.lax.cond(
        has_order_above(H, orders=1), lambda: series + second_order(), lambda: series
    )


def _divided(rise: Array, run: Array, noise: Array, limit: Array) -> tuple[Array, Array]:
    """`rise / run` with its error. Where that agrees with the `limit` to rounding, it is the limit.

    So f itself says how close is close, whatever its scale.
    """
    misfit = jnp.abs(rise - run * limit)
    close, run = (misfit <= noise) | (run == 0), jnp.where(run == 0, 1, run)
    quotient = jnp.where(close, limit, rise / run)
    # The error of the limit is at most what it is where the two ways meet.
    most = epsilon(run.dtype) ** (2 / 3) * jnp.abs(quotient)
    return quotient, jnp.where(close, jnp.minimum(noise / jnp.abs(run), most), noise / jnp.abs(run))
