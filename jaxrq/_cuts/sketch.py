"""A first estimate of the classes of an image, made on a small copy of it.

The labels give each class a density of colour and texture, and one of position. Their verdict on
each pixel pulls at a random walk between neighbours, the more strongly the surer it is.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from .._core.implicit import custom_jvp
from .._core.results import Failure
from .._core.vectors import matmul
from .affinity import IN_BOUNDS, Plane, Planes, Stencil, shifted
from .graph import random_walk, short_sum, stored

Rows = Float[Array, "planes n"]
Square = Float[Array, "planes planes"]
Taps = tuple[Int[np.ndarray, "_ _"], Float[np.ndarray, "_ _"]]
"""A filter along one axis: the places that each result is summed from, and their weights."""

# Features are clipped at this many times their usual distance from the labels' mean.
_FAR_OUT = 6.0
# The shares of noise in the variance at which blurring begins, and at which it is complete.
_NOISY = 0.08, 0.23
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
# Up to this many entries a filter is a dense matrix, whose products XLA need not compile.
_DENSE_FILTER = 2**20
# Up to this many classes are compared with the pixels at once.
_CLASSES_AT_ONCE = 3


def reduction(shape: tuple[int, ...]) -> int:
    """How many pixels each way become one of the small copy."""
    return math.ceil(math.sqrt(math.prod(shape) / _PIXELS))


def without_outliers(features: Planes, members: Float[Array, "classes n"]) -> Planes:
    """The features, clipped far from those of the labels, so that no hot pixel sets the scale."""
    weights = short_sum(members) / jnp.maximum(jnp.sum(jnp.sum(members, axis=1)), 1)
    centred = _rows(features) - stored(jnp.sum(weights * _rows(features), axis=1, keepdims=True))
    squares = stored(short_sum(centred**2) + 1e-30)
    # The mean of a low power stands in for a median, in case all the labels look alike.
    size = jnp.sqrt(jnp.sum(weights * squares)) + jnp.mean(jnp.sqrt(jnp.sqrt(squares))) ** 2
    scaled = centred / (_FAR_OUT * size)
    return stored(jnp.where(abs(scaled) < 1, scaled, jnp.sign(scaled)).reshape(features.shape))


def by_contrast(features: Planes) -> Planes:
    """The features, mixed so that neighbours differ by about one, and alike in every direction."""
    # On a large image, some of the lines tell as much as all.
    stride = reduction(features.shape[1:])
    if stride == 1:
        steps, count = _steps(features)
    else:
        down, across = jnp.diff(features[:, :, ::stride], axis=1), jnp.diff(features[:, ::stride])
        steps = jnp.concatenate([_rows(down), _rows(across)], axis=1)
        count = steps.shape[1]
    mixing = _whitening(_gram(steps) / count, _CONTRAST_RIDGE)
    return matmul(mixing, _rows(features)).reshape(features.shape)


def sketch(
    features: Planes, members: Float[Array, "classes n"], active: Bool[Array, ""]
) -> tuple[Float[Array, "classes n"], Failure]:
    """The chance of each class at each pixel."""
    shape = features.shape[1:]
    factor, strokes = reduction(shape), members.reshape(-1, *shape)
    if factor > 1:
        features = _filtered(features, *(_pooling(size, factor, mean=True) for size in shape))
        strokes = _filtered(strokes, *(_pooling(size, factor, mean=False) for size in shape))
    small = _denoised(features)

    steps, count = _steps(small)
    noise = _gram(steps) / count
    contrasts = jnp.sum(matmul(_whitening(noise, _CONTRAST_RIDGE), steps) ** 2, axis=0)
    down, across = contrasts = contrasts.reshape(2, *small.shape[1:])
    around = down + across + shifted(down, -1, 0) + shifted(across, 0, -1)
    roughness = jnp.sqrt(around / 4 + 1e-6)[None]
    texture = _TEXTURE * jnp.log(_blurred(roughness, 1.5) + 0.3)
    verdict = _verdict(_colours(small, noise), texture.ravel(), strokes)

    # An edge in a busy neighbourhood must be stronger to count.
    busy = stored(_blurred(roughness, 3.0)[0] ** 2)
    usual = jnp.stack([busy + shifted(busy, 1, 0), busy + shifted(busy, 0, 1)])
    usual = _SHARPNESS * (1 + usual * (0.5 / jnp.mean(busy))) / 2
    weights = jnp.where(_has_neighbour(busy.shape), jnp.exp(-contrasts / usual) + _FLOOR, 0)
    chances, failure = _walk(Stencil(weights), verdict, strokes, active)
    if factor > 1:
        chances = _filtered(chances, *(_interpolation(size, factor) for size in shape))
    return _rows(chances), failure


def _denoised(x: Planes) -> Planes:
    """x less its mean, blurred as far as white noise makes up its variance."""
    x = stored(x - jnp.mean(x, axis=(1, 2), keepdims=True))
    steps, count = _steps(x)
    # A low power sees past the edges. The divisor makes this the variance of normal noise.
    sizes = jnp.sum(jnp.sqrt(jnp.sqrt(steps**2 + 1e-14)), axis=1)
    noise = jnp.sum(((sizes - (steps.shape[1] - count) * 1e-14**0.25) / count) ** 4) / 0.914
    share, (low, high) = noise / (jnp.sum(x * x) / x[0].size + 1e-12), _NOISY
    blend = (share - low) / (high - low)
    blend = jnp.where(blend > 1, 1, jnp.where(blend > 0, blend, 0))
    return stored(x + blend * (_blurred(x, 1.0) - x))


def _colours(x: Planes, noise: Square) -> Rows:
    """The centred features in units of the kernel's width, which is no less than the noise."""
    mixing = _whitening(_gram(_rows(x)) / x[0].size, _COLOUR_RIDGE) / _BANDWIDTH
    widths = np.eye(len(x), dtype=x.dtype) + matmul(matmul(mixing, noise), mixing.T)
    return matmul(matmul(_inverse_root(widths), mixing), _rows(x))


def _verdict(
    colours: Rows, texture: Float[Array, " n"], strokes: Float[Array, "classes height width"]
) -> Float[Array, "classes height width"]:
    """The chance of each class, from each pixel alone."""
    # With these rows, both distances from a sample are products with a row of its own.
    extra = jnp.sum(colours * colours, axis=0), jnp.ones_like(texture), texture
    points = stored(jnp.concatenate([colours, jnp.stack(extra)]))
    distance, contrast = np.zeros((2, len(points), len(points)), points.dtype)
    distance[:-3, :-3] = -2 * np.eye(len(colours))
    distance[-3, -2] = distance[-2, -3] = contrast[-2, -1] = 1
    contrast[-1, -2] = -1

    def density(places: Int[Array, "*classes samples"]) -> Float[Array, "*classes n"]:
        samples = points.T.at[places.ravel()].get(**IN_BOUNDS)
        terms = _kernel(*(matmul(matmul(samples, form), points) for form in (distance, contrast)))
        return jnp.sum(terms.reshape(*places.shape, -1), axis=-2)

    places = _samples(_rows(strokes))
    if len(strokes) <= _CLASSES_AT_ONCE:
        densities = density(places)
    else:
        densities = jax.lax.map(jax.checkpoint(density), places)
    odds = stored((stored(densities) + 1e-12) * _prior(strokes))
    return (odds / jnp.sum(odds, axis=0)).reshape(strokes.shape)


@custom_jvp
def _kernel(distances: Array, contrasts: Array) -> Array:
    """A bell with heavy tails, in squared distances of colour and in differences of texture."""
    # The constant keeps the derivative at a far pixel within the range of float32.
    return (1e6 / ((1 + jnp.maximum(distances, 0)) ** 2 * (1 + contrasts**2))) ** 2


@_kernel.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule would store five arrays of this size, which are the largest of all.
    (distances, contrasts), value = primals, _kernel(*primals)
    along = (
        -4 * value / (1 + jnp.maximum(distances, 0)),
        -4 * value * contrasts / (1 + contrasts**2),
    )
    return value, along[0] * tangents[0] + along[1] * tangents[1]


def _samples(strokes: Rows) -> Int[Array, "classes samples"]:
    """Places that are evenly spaced along the strokes of each class."""
    # A running sum by blocks is two products, where `cumsum` compiles to eight kernels.
    classes, size = strokes.shape
    side = math.isqrt(size - 1) + 1
    blocks = jnp.pad(strokes, [(0, 0), (0, side**2 - size)]).reshape(classes, side, side)
    upper, strict = (jnp.asarray(np.tri(side, k=k, dtype=strokes.dtype).T) for k in (0, -1))
    within, before = matmul(blocks, upper), matmul(jnp.sum(blocks, axis=2), strict)
    totals = (within + before[..., None]).reshape(classes, 1, -1)
    marks = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES).astype(strokes.dtype)[:, None]
    passed = jnp.sum((totals < marks * totals[..., -1:]).astype(np.float32), axis=2)
    return passed.astype(np.int32)


def _prior(strokes: Planes) -> Rows:
    """The chance of each class from position alone, by a normal density fitted to its strokes."""
    y, x = np.indices(strokes.shape[1:]).reshape(2, -1) / strokes[0].size ** 0.5
    y, x = ((z - z.mean()).astype(strokes.dtype) for z in (y, x))
    moments = matmul(_rows(strokes), jnp.asarray(np.transpose([y, x, y * y, y * x, x * x])))
    moments /= jnp.maximum(jnp.sum(strokes, axis=(1, 2)), 1)[:, None]
    down, across, yy, yx, xx = jnp.split(moments, 5, axis=1)
    a, c = (jnp.maximum(variance, 0) + _SPREAD for variance in (yy - down**2, xx - across**2))
    b = yx - down * across
    y, x, determinant = y - down, x - across, a * c - b * b
    form = (c * y**2 - 2 * b * y * x + a * x**2) / determinant
    return jax.nn.softmax(-(form + jnp.log(determinant)) / 2, axis=0) + _LEAST_PRIOR


def _walk(
    edges: Stencil, verdict: Planes, strokes: Planes, active: Bool[Array, ""]
) -> tuple[Planes, Failure]:
    count = len(verdict)
    sureness = (count * jnp.sum(verdict * verdict, axis=0) - 1) / (count - 1)
    labels = strokes / jnp.maximum(short_sum(strokes), 1)
    fewest = jnp.min(jnp.sum(labels, axis=(1, 2)))
    pull = _VERDICT / verdict[0].size * fewest / (fewest + _FEW_LABELS)
    sources = stored(pull * sureness * verdict + _LABEL * labels)
    grounding = jnp.sum(sources, axis=0)

    def apply(edges: Stencil, grounding: Plane, x: Planes) -> Planes:
        return grounding * x + edges.laplacian(x)

    jacobi = Partial(jnp.multiply, 1 / (grounding + edges.degrees()))
    chances, failure = random_walk(Partial(apply, edges, grounding), sources[:-1], jacobi, active)
    return stored(jnp.concatenate([chances, 1 - short_sum(chances)[None]])), failure


def _rows(x: Float[Array, "planes ..."]) -> Rows:
    return x.reshape(len(x), math.prod(x.shape[1:]))


def _gram(x: Rows) -> Square:
    return jnp.einsum("in,jn->ij", x, x, precision=jax.lax.Precision.HIGHEST)


def _has_neighbour(shape: tuple[int, ...]) -> Bool[np.ndarray, "2 height width"]:
    """Down, and across."""
    return np.indices(shape) + 1 < np.reshape(shape, (2, 1, 1))


def _steps(x: Planes) -> tuple[Rows, int]:
    """The differences down and across, with zeros past the border, and how many are not those."""
    exists = _has_neighbour(x.shape[1:])
    others = jnp.stack([shifted(x, 1, 0), shifted(x, 0, 1)], axis=1)
    return stored(_rows(jnp.where(exists, others - x[:, None], 0))), max(int(exists.sum()), 1)


@jax.jit
def _whitening(covariance: Square, ridge: float | Float[Array, ""]) -> Square:
    """The mixing after which the samples are uncorrelated, with a mean square of one."""
    identity = np.eye(len(covariance), dtype=covariance.dtype)
    covariance, ridges = stored((covariance, (ridge * identity / len(identity))))
    least = jnp.sum(covariance * ridges) + 1e-14
    mixing = _inverse_root(covariance + least * identity)
    return stored(mixing * jax.lax.rsqrt(jnp.sum(matmul(mixing, covariance) * mixing) + 1e-6))


@custom_jvp
def _inverse_root(matrix: Square) -> Square:
    """An M with `M matrix M' = I`, of which only `M'M` may matter, as it does to distances."""
    # Elimination, since independent calls of LAPACK can wait for each other under `vmap`.
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(both, k, 0, allow_negative_indices=False)
        row *= jax.lax.rsqrt(jax.lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False))
        places = jnp.arange(size)[:, None]
        return jnp.where(places == k, row, both - jnp.where(places > k, row[:, :size].T * row, 0))

    both = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, both)[:, size:]


@_inverse_root.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    M = _inverse_root(*primals)
    return M, matmul(matmul(M, tangents[0]), matmul(M.T, M) / -2)


def _blurred(x: Planes, width: float) -> Planes:
    offsets = np.arange(-round(3 * width), round(3 * width) + 1)
    kernel = np.exp(-((offsets / width) ** 2) / 2)

    def taps(size: int) -> Taps:
        places = np.clip(np.arange(size)[:, None] + offsets, 0, size - 1)
        return places, np.broadcast_to(kernel / kernel.sum(), places.shape)

    return _filtered(x, *map(taps, x.shape[1:]))


def _pooling(size: int, factor: int, *, mean: bool) -> Taps:
    """The mean of each run of `factor` pixels, with the last pixel repeated, or the sum."""
    places = np.arange(size + -size % factor).reshape(-1, factor)
    weights = np.full(places.shape, 1 / factor) if mean else 1.0 * (places < size)
    return np.minimum(places, size - 1), weights


def _interpolation(size: int, factor: int) -> Taps:
    """Linear, from the results of `_pooling` back to the pixels."""
    at = np.clip((np.arange(size) + 0.5) / factor - 0.5, 0, (size - 1) // factor)
    return np.stack([np.floor(at), np.ceil(at)], 1).astype(int), np.stack([1 - at % 1, at % 1], 1)


def _filtered(x: Planes, down: Taps, across: Taps) -> Planes:
    for axis, (places, weights) in ((2, across), (1, down)):
        shape = len(places), x.shape[axis]
        if math.prod(shape) * (len(x) if axis == 1 else 1) <= _DENSE_FILTER:
            matrix = np.zeros(shape, x.dtype)
            np.add.at(matrix, (np.arange(len(places))[:, None], places), weights)
            factor = jnp.asarray(matrix.T if axis == 2 else np.stack([matrix] * len(x)))
            x = matmul(x, factor) if axis == 2 else matmul(factor, x)
        else:
            weights = weights.T.astype(x.dtype)
            terms = jnp.take(x, places.T.astype(np.int32), axis, mode="clip")
            x = jnp.sum(terms * (weights if axis == 2 else weights[..., None]), axis)
    return x
