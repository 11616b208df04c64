"""A first estimate of the classes of an image, made on a small copy of it.

The labels give each class a density of colour and texture, and one of position. Their verdict on
each pixel pulls at a random walk between neighbours, the more strongly the surer it is.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.results import Failure
from .._core.vectors import matmul, reciprocal
from .affinity import Plane, Planes
from .filters import (
    at_pixels,
    between,
    blurred,
    covariance_of,
    denoised,
    differences,
    enlarged,
    inverse_root,
    mixed,
    pooled,
    whitened,
)
from .harmonic import random_walk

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
    small = denoised(pooled(features, factor, "edge"))
    strokes = pooled(members.astype(small.dtype), factor, "constant")

    contrasts = [jnp.sum(x**2, axis=0) for x in differences(by_contrast(small))]
    roughness = jnp.sqrt(at_pixels(contrasts) / 4 + 1e-6)
    texture = _TEXTURE * jnp.log(blurred(roughness, 1.5) + 0.3)
    verdict = _verdict(_colours(small), texture, strokes)

    # An edge in a busy neighbourhood must be stronger to count.
    busy = blurred(roughness, 3.0) ** 2
    usual = _SHARPNESS * (1 + busy / jnp.mean(busy)) / 2
    weights = [jnp.exp(-x / between(usual, axis)) + _FLOOR for axis, x in enumerate(contrasts)]
    chances, failure = _walk(weights, verdict, strokes, active)
    return enlarged(chances, factor)[:, :height, :width], failure


def by_contrast(features: Planes) -> Planes:
    """The features, mixed so that neighbours differ by about one, and alike in every direction."""
    # On a large image, some of the lines tell as much as all.
    samples = differences(features, stride=reduction(features.shape[1:]))
    return whitened(features, samples, _CONTRAST_RIDGE)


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

    diagonal = grounding + at_pixels(weights)[None]
    diagonal = jax.lax.stop_gradient(diagonal)
    chances, failure = random_walk(apply, sources[:-1], lambda r: r / diagonal, active)
    return jnp.concatenate([chances, 1 - jnp.sum(chances, axis=0, keepdims=True)]), failure


def _colours(x: Planes) -> Planes:
    """The features in units of the kernel's width, which is no less than the noise."""
    centred = x - jnp.mean(x, axis=(1, 2), keepdims=True)
    scaled = whitened(centred, [centred], _COLOUR_RIDGE) / _BANDWIDTH
    widths = jnp.eye(len(x), dtype=x.dtype) + covariance_of(differences(scaled))
    return mixed(inverse_root(widths), scaled)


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
