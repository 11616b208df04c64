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
_BANDWIDTH = 0.2
_TEXTURE = 4.0
# The variance added to each class's positions, in units of the image's area.
_SPREAD = 0.01
# Its degrees of freedom. With normal tails, distance from a small label would outweigh any colour.
_FREEDOM = 16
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
    texture = _TEXTURE * jnp.log(_blurred(roughness, 1.5) + 0.1)
    centred = small - jnp.mean(small, axis=(1, 2), keepdims=True)
    appearance = jnp.concatenate([_whitened(centred, [centred]) / _BANDWIDTH, texture[None]])
    evidence = jax.lax.map(lambda s: _appearance_fit(appearance, s) + _position_fit(s), strokes)
    verdict = jax.nn.softmax(evidence, axis=0)

    # An edge in a busy neighbourhood must be stronger to count.
    busy = _blurred(roughness, 3.0) ** 2
    usual = _SHARPNESS * (1 + busy / jnp.mean(busy)) / 2
    weights = [jnp.exp(-x / _between(usual, axis)) + _FLOOR for axis, x in enumerate(contrasts)]
    chances, failure = _walk(weights, verdict, strokes, active)
    return _enlarged(chances, factor)[:, :height, :width], failure


def by_contrast(features: Planes) -> Planes:
    """The features, mixed so that neighbours differ by about one, and alike in every direction."""
    return _whitened(features, differences(features))


def differences(x: Planes) -> list[Float[Array, "planes _ _"]]:
    """Those between neighbours, down and across."""
    return [jnp.diff(x, axis=axis) for axis in (1, 2)]


def _walk(
    weights: list[Array], verdict: Planes, strokes: Planes, active: Bool[Array, ""]
) -> tuple[Planes, Failure]:
    count = len(verdict)
    sureness = (count * jnp.sum(verdict**2, axis=0, keepdims=True) - 1) / (count - 1)
    labels = strokes * reciprocal(jnp.sum(strokes, axis=0, keepdims=True))
    sources = _VERDICT / verdict[0].size * sureness * verdict + _LABEL * labels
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


def _appearance_fit(appearance: Planes, strokes: Plane) -> Plane:
    """The logarithm of a heavy-tailed kernel density, from evenly spaced samples of the strokes."""
    totals = jnp.cumsum(strokes.ravel())
    marks = (jnp.arange(_SAMPLES, dtype=totals.dtype) + 0.5) / _SAMPLES * totals[-1]
    points = appearance.reshape(len(appearance), -1)
    samples = points[:, jnp.minimum(jnp.searchsorted(totals, marks), len(totals) - 1)]
    squares = jnp.sum(points**2, axis=0)[None] + jnp.sum(samples**2, axis=0)[:, None]
    distances = jnp.maximum(squares - 2 * matmul(samples.T, points), 0)
    # The constant keeps the derivative at a far pixel within the range of float32.
    return jnp.log(jnp.sum((1e3 / (1 + distances)) ** 4, axis=0) + 1e-12).reshape(strokes.shape)


def _position_fit(strokes: Plane) -> Plane:
    """The logarithm of a Student's density fitted to the strokes, up to a constant."""
    mass = strokes * reciprocal(jnp.sum(strokes))
    down, across = jnp.indices(strokes.shape, strokes.dtype) / math.sqrt(strokes.size)
    down, across = down - jnp.sum(mass * down), across - jnp.sum(mass * across)
    a, c = (jnp.sum(mass * x**2) + _SPREAD for x in (down, across))
    b = jnp.sum(mass * down * across)
    determinant = a * c - b**2
    form = (c * down**2 - 2 * b * down * across + a * across**2) / determinant
    return -((_FREEDOM + 2) * jnp.log1p(form / _FREEDOM) + jnp.log(determinant)) / 2


def _whitened(x: Planes, samples: list[Array]) -> Planes:
    """x in coordinates in which the samples are uncorrelated, with a mean square of one."""
    rows = [s.reshape(len(x), -1) for s in samples]
    count = max(sum(r.shape[1] for r in rows), 1)
    covariance = functools.reduce(jnp.add, (matmul(r, r.T) for r in rows)) / count
    # The ridge keeps a direction that holds only noise from being raised to full size.
    identity = jnp.eye(len(x), dtype=x.dtype)
    ridge = 0.03 * jnp.trace(covariance) / len(x) + 1e-14
    factor = jnp.linalg.cholesky(covariance + ridge * identity)
    mixing = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    size = jnp.sum(matmul(mixing, covariance) * mixing)
    return matmul(mixing * jax.lax.rsqrt(size + 1e-6), x.reshape(len(x), -1)).reshape(x.shape)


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
