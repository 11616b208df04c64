"""Filters on the channels of an image."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.vectors import matmul, reciprocal
from .affinity import Plane, Planes

# Features are clipped at this many times their usual distance from the labels' mean.
_FAR_OUT = 6.0
# The shares of noise in the variance at which blurring begins, and at which it is complete.
_NOISY = 0.08, 0.23


def differences(x: Planes, stride: int = 1) -> list[Float[Array, "planes _ _"]]:
    """Those between neighbours, down and across, along every `stride`-th line."""
    return [jnp.diff(x[:, :, ::stride], axis=1), jnp.diff(x[:, ::stride], axis=2)]


def without_outliers(features: Planes, labelled: Bool[Array, "height width"]) -> Planes:
    """The features, clipped far from those of the labels, so that no hot pixel sets the scale."""
    weights = labelled.astype(features.dtype)[None]
    weights *= reciprocal(jnp.sum(weights))
    centred = features - jnp.sum(weights * features, axis=(1, 2), keepdims=True)
    squares = jnp.sum(centred**2, axis=0, keepdims=True) + 1e-30
    # The mean of a low power stands in for a median, in case all the labels look alike.
    size = jnp.sqrt(jnp.sum(weights * squares)) + jnp.mean(jnp.sqrt(jnp.sqrt(squares))) ** 2
    return jnp.clip(centred / size, -_FAR_OUT, _FAR_OUT) / _FAR_OUT


def denoised(x: Planes) -> Planes:
    """x, blurred as far as white noise makes up its variance, which in a photograph is little."""
    steps = jnp.concatenate([d.reshape(len(x), math.prod(d.shape[1:])) for d in differences(x)], 1)
    # A low power sees past the edges. The divisor makes this the variance of normal noise.
    noise = jnp.sum(jnp.mean((steps**2 + 1e-14) ** 0.25, axis=1) ** 4) / 0.914
    share = noise / (jnp.sum(jnp.var(x, axis=(1, 2))) + 1e-12)
    low, high = _NOISY
    blend = jnp.clip((share - low) / (high - low), 0, 1)
    return x + blend * (jax.vmap(lambda plane: blurred(plane, 1.0))(x) - x)


def whitened(x: Planes, samples: list[Array], ridge: float) -> Planes:
    """x in coordinates in which the samples are uncorrelated, with a mean square of one."""
    covariance = covariance_of(samples)
    least = ridge * jnp.trace(covariance) / len(x) + 1e-14
    mixing = inverse_root(covariance + least * jnp.eye(len(x), dtype=x.dtype))
    size = jnp.sum(matmul(mixing, covariance) * mixing)
    return mixed(mixing * jax.lax.rsqrt(size + 1e-6), x)


def covariance_of(samples: list[Array]) -> Float[Array, "planes planes"]:
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in samples]
    count = max(sum(x.shape[1] for x in rows), 1)
    return functools.reduce(jnp.add, (matmul(x, x.T) for x in rows)) / count


def inverse_root(matrix: Float[Array, "planes planes"]) -> Float[Array, "planes planes"]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def mixed(mixing: Float[Array, "planes planes"], x: Planes) -> Planes:
    return matmul(mixing, x.reshape(len(x), -1)).reshape(x.shape)


def pooled(x: Planes, factor: int, mode: str) -> Float[Array, "planes rows columns"]:
    x = jnp.pad(x, [(0, 0), *((0, -size % factor) for size in x.shape[1:])], mode)
    x = jnp.mean(x.reshape(len(x), -1, factor, x.shape[2]), axis=2)
    return jnp.mean(x.reshape(*x.shape[:2], -1, factor), axis=3)


def enlarged(x: Planes, factor: int) -> Float[Array, "planes rows columns"]:
    """Bilinear interpolation. `jax.image.resize` would take a dense matrix for each axis."""
    for axis in (2, 1):
        size = x.shape[axis]
        places = np.clip((np.arange(size * factor) + 0.5) / factor - 0.5, 0, size - 1)
        low, high = (jnp.take(x, f(places).astype(np.int32), axis) for f in (np.floor, np.ceil))
        x = low + np.expand_dims(places % 1, (0, 3 - axis)).astype(x.dtype) * (high - low)
    return x


def blurred(x: Plane, width: float) -> Plane:
    offsets = np.arange(-round(3 * width), round(3 * width) + 1)
    kernel = np.exp(-((offsets / width) ** 2) / 2)
    for _ in range(2):
        padded = jnp.pad(x, [(offsets[-1], offsets[-1]), (0, 0)], "edge")
        terms = (w * padded[i : i + len(x)] for i, w in enumerate((kernel / kernel.sum()).tolist()))
        x = functools.reduce(jnp.add, terms).T
    return x


def at_pixels(edges: list[Array]) -> Plane:
    """For each pixel, the sum over its edges, given those down and those across."""
    down, across = jnp.pad(edges[0], [(1, 1), (0, 0)]), jnp.pad(edges[1], [(0, 0), (1, 1)])
    return down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]


def between(x: Float[Array, "_ _"], axis: int) -> Float[Array, "_ _"]:
    """The means of neighbours along an axis."""
    return (
        jax.lax.slice_in_dim(x, 1, None, axis=axis) + jax.lax.slice_in_dim(x, 0, -1, axis=axis)
    ) / 2
