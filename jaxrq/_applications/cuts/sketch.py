"""A first estimate of the classes of an image, made on a small copy of it.

The labels give each class a density of colour and texture, and one of position. Their verdict on
each pixel pulls at a random walk between neighbours, the more strongly the surer it is.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._ground.operators.dense import matmul
from ..._ground.status import Failure
from ..._ground.vectors import reciprocal
from .affinity import Plane, Planes
from .harmonic import random_walk, with_last_class

_PIXELS = 20_000
_SAMPLES = 128
# The squared contrast at which a weight is 1/e, as a share of the usual one.
_SHARPNESS = 0.25
_FLOOR = 1e-3
# The width of the colour kernel, in standard deviations of the image's colours.
_BANDWIDTH = 0.15
# Shares of the mean variance, which keep a direction that holds only noise from growing large.
_CONTRAST_RIDGE, _COLOUR_RIDGE = 0.03, 0.3
_TEXTURE = 4.0
# The variance added to each class's positions, in units of the image's area.
_SPREAD = 0.01
# No class is less likely than this on account of position, which must not outweigh a clear colour.
_LEAST_PRIOR = 0.03
# A verdict that rests on this many labelled pixels of a class counts for half.
_FEW_LABELS = 10
# The pull of a sure verdict on the whole image, and that of one label, in units of one edge.
_VERDICT = 30.0
_LABEL = 30.0


def reduction(shape: tuple[int, ...]) -> int:
    """How many pixels each way become one of the small copy."""
    return math.ceil(math.sqrt(math.prod(shape) / _PIXELS))


def sketch(
    features: Planes, members: Bool[Array, "classes height width"], active: Bool[Array, ""]
) -> tuple[Float[Array, "classes height width"], Failure]:
    """The chance of each class at each pixel."""
    _, height, width = members.shape
    factor = reduction((height, width))
    small = _pooled(features, factor, "edge")
    strokes = _pooled(members.astype(small.dtype), factor, "constant")

    contrasts = [jnp.sum(x**2, axis=0) for x in differences(by_contrast(small))]
    roughness = jnp.sqrt(_at_pixels(contrasts) / 4 + 1e-6)
    texture = _TEXTURE * jnp.log(_blurred(roughness, 1.5) + 0.3)
    verdict = _verdict(_colours(small), texture, strokes)

    # An edge in a busy neighbourhood must be stronger to count.
    busy = _blurred(roughness, 3.0) ** 2
    usual = _SHARPNESS * (1 + busy / jnp.mean(busy)) / 2
    weights = [jnp.exp(-x / _between(usual, axis)) + _FLOOR for axis, x in enumerate(contrasts)]
    chances, failure = _walk(weights, verdict, strokes, active)
    return _enlarged(chances, factor)[:, :height, :width], failure


def by_contrast(features: Planes) -> Planes:
    """The features, mixed so that neighbours differ by about one, and alike in every direction."""
    return _whitened(features, differences(features), _CONTRAST_RIDGE)


def differences(x: Planes) -> list[Float[Array, "planes _ _"]]:
    """Those between neighbours, down and across."""
    return [jnp.diff(x, axis=axis) for axis in (1, 2)]


def _walk(
    weights: list[Array], verdict: Planes, strokes: Planes, active: Bool[Array, ""]
) -> tuple[Planes, Failure]:
    count = len(verdict)
    sureness = (count * jnp.sum(verdict**2, axis=0, keepdims=True) - 1) / (count - 1)
    labels = strokes * reciprocal(jnp.sum(strokes, axis=0, keepdims=True))
    fewest = jnp.min(jnp.sum(labels, axis=(1, 2)))
    pull = _VERDICT / verdict[0].size * fewest / (fewest + _FEW_LABELS)
    sources = pull * sureness * verdict + _LABEL * labels
    grounding = jnp.sum(sources, axis=0, keepdims=True)

    def apply(x: Planes) -> Planes:
        flows = (w[None] * d for w, d in zip(weights, differences(x), strict=True))
        return grounding * x - sum(
            jnp.diff(flow, axis=axis, prepend=0, append=0) for axis, flow in enumerate(flows, 1)
        )

    diagonal = grounding + _at_pixels(weights)[None]
    diagonal = jax.lax.stop_gradient(diagonal)
    chances, failure = random_walk(apply, sources, lambda r: r / diagonal, active)
    return with_last_class(chances), failure


def _colours(x: Planes) -> Planes:
    """The features in units of the kernel's width, which is no less than the noise."""
    centred = x - jnp.mean(x, axis=(1, 2), keepdims=True)
    scaled = _whitened(centred, [centred], _COLOUR_RIDGE) / _BANDWIDTH
    widths = jnp.eye(len(x), dtype=x.dtype) + _covariance(differences(scaled))
    return _mixed(_inverse_root(widths), scaled)


def _verdict(
    colours: Planes, texture: Plane, strokes: Float[Array, "classes height width"]
) -> Float[Array, "classes height width"]:
    """The chance of each class, from each pixel alone."""
    likeness = jax.lax.map(functools.partial(_likeness, colours, texture), strokes)
    prior = jax.nn.softmax(jax.vmap(_position_fit)(strokes), axis=0) + _LEAST_PRIOR
    return jax.nn.softmax(likeness + jnp.log(prior), axis=0)


def _likeness(colours: Planes, texture: Plane, strokes: Plane) -> Plane:
    """The logarithm of a heavy-tailed kernel density, from evenly spaced samples of the strokes."""
    totals = jnp.cumsum(strokes.ravel())
    marks = (jnp.arange(_SAMPLES, dtype=totals.dtype) + 0.5) / _SAMPLES * totals[-1]
    places = jnp.minimum(jnp.searchsorted(totals, marks), len(totals) - 1)
    points, texture = colours.reshape(len(colours), -1), texture.ravel()
    squares = jnp.sum(points**2, axis=0)
    distances = squares[None] + squares[places, None] - 2 * matmul(points[:, places].T, points)
    spread = (1 + jnp.maximum(distances, 0)) ** 2 * (
        1 + (texture[None] - texture[places, None]) ** 2
    )
    # The constants keep the derivative at a far pixel within the range of float32.
    return jnp.log(jnp.sum((1e6 / spread) ** 2, axis=0) + 1e-12).reshape(strokes.shape)


def _position_fit(strokes: Plane) -> Plane:
    """The logarithm of a normal density fitted to the strokes, up to a constant."""
    mass = strokes * reciprocal(jnp.sum(strokes))
    down, across = jnp.indices(strokes.shape, strokes.dtype) / math.sqrt(strokes.size)
    down, across = down - jnp.sum(mass * down), across - jnp.sum(mass * across)
    a, c = (jnp.sum(mass * x**2) + _SPREAD for x in (down, across))
    b = jnp.sum(mass * down * across)
    determinant = a * c - b**2
    form = (c * down**2 - 2 * b * down * across + a * across**2) / determinant
    return -(form + jnp.log(determinant)) / 2


def _whitened(x: Planes, samples: list[Array], ridge: float) -> Planes:
    """x in coordinates in which the samples are uncorrelated, with a mean square of one."""
    covariance = _covariance(samples)
    least = ridge * jnp.trace(covariance) / len(x) + 1e-14
    mixing = _inverse_root(covariance + least * jnp.eye(len(x), dtype=x.dtype))
    size = jnp.sum(matmul(mixing, covariance) * mixing)
    return _mixed(mixing * jax.lax.rsqrt(size + 1e-6), x)


def _covariance(samples: list[Array]) -> Float[Array, "planes planes"]:
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in samples]
    count = max(sum(x.shape[1] for x in rows), 1)
    return functools.reduce(jnp.add, (matmul(x, x.T) for x in rows)) / count


def _inverse_root(matrix: Float[Array, "planes planes"]) -> Float[Array, "planes planes"]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def _mixed(mixing: Float[Array, "planes planes"], x: Planes) -> Planes:
    return matmul(mixing, x.reshape(len(x), -1)).reshape(x.shape)


def _pooled(x: Planes, factor: int, mode: str) -> Float[Array, "planes rows columns"]:
    x = jnp.pad(x, [(0, 0), *((0, -size % factor) for size in x.shape[1:])], mode)
    x = jnp.mean(x.reshape(len(x), -1, factor, x.shape[2]), axis=2)
    return jnp.mean(x.reshape(*x.shape[:2], -1, factor), axis=3)


def _enlarged(x: Planes, factor: int) -> Float[Array, "planes rows columns"]:
    """Bilinear interpolation. `jax.image.resize` would take a dense matrix for each axis."""
    for axis in (2, 1):
        size = x.shape[axis]
        places = np.clip((np.arange(size * factor) + 0.5) / factor - 0.5, 0, size - 1)
        low, high = (jnp.take(x, f(places).astype(np.int32), axis) for f in (np.floor, np.ceil))
        x = low + np.expand_dims(places % 1, (0, 3 - axis)).astype(x.dtype) * (high - low)
    return x


def _blurred(x: Plane, width: float) -> Plane:
    offsets = np.arange(-round(3 * width), round(3 * width) + 1)
    kernel = np.exp(-((offsets / width) ** 2) / 2)
    for _ in range(2):
        padded = jnp.pad(x, [(offsets[-1], offsets[-1]), (0, 0)], "edge")
        terms = (w * padded[i : i + len(x)] for i, w in enumerate((kernel / kernel.sum()).tolist()))
        x = functools.reduce(jnp.add, terms).T
    return x


def _at_pixels(edges: list[Array]) -> Plane:
    """For each pixel, the sum over its edges, given those down and those across."""
    down, across = jnp.pad(edges[0], [(1, 1), (0, 0)]), jnp.pad(edges[1], [(0, 0), (1, 1)])
    return down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]


def _between(x: Float[Array, "_ _"], axis: int) -> Float[Array, "_ _"]:
    """The means of neighbours along an axis."""
    return (
        jax.lax.slice_in_dim(x, 1, None, axis=axis) + jax.lax.slice_in_dim(x, 0, -1, axis=axis)
    ) / 2
