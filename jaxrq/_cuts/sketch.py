"""A first estimate of the classes of an image, made on a small copy of it.

The labels give each class a density of colour and texture, and one of position. Their verdict on
each pixel pulls at a random walk between neighbours, the more strongly the surer it is.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from .._core.implicit import custom_jvp
from .._core.precision import matmul
from .._core.results import Failure
from .._core.vectors import Real, reciprocal, stored
from .affinity import Stencil
from .graph import random_walk, short_sum
from .grid import IN_BOUNDS, Classes, Count, Grid, Pixels, Planes

Square = Float[Array, "planes planes"]
Small = Float[Array, "_ small"]
"""Planes or classes on the small copy."""

# Features are clipped at this many times their usual distance from the labels' mean.
_FAR_OUT = 6.0
# The shares of noise in the variance at which blurring begins, and at which it is complete.
_NOISY = 0.08, 0.23
# The size of the small copy, and the room that it needs with its rows and columns rounded up.
_PIXELS, _ROOM = 20_000, 21_000
# The labels of each class that the pixels are compared with, and how many of them fit in the cache.
_SAMPLES, _SAMPLES_AT_ONCE = 128, 4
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


class Reduction(eqx.Module):
    """An image and its small copy, of which one pixel stands for `factor` each way."""

    grid: Grid
    small: Grid
    factor: Count

    @staticmethod
    def of(shape: tuple[int, ...], room: int = 0) -> "Reduction":
        """`room` is as for `Grid.of`."""
        factor = math.ceil(math.sqrt(math.prod(shape) / _PIXELS))
        small = Grid.of(tuple(-(-side // factor) for side in shape), min(room, _ROOM))
        return Reduction(Grid.of(shape, room), small, np.array(factor, np.int32))

    def shrunk(self, features: Planes, members: Classes) -> tuple[Small, Small]:
        """The mean of the features in each pixel of the copy, and the sum of the members."""
        factor, small = jnp.asarray(self.factor), self.small
        rows, columns = (jax.lax.div(place, factor) for place in self.grid.places())
        cells = stored(rows * small.width + columns)

        def total(x: Pixels) -> Float[Array, " small"]:
            return jnp.zeros(small.size, x.dtype).at[cells].add(x, **IN_BOUNDS)

        planes = jnp.concatenate([features, members, jnp.ones_like(members[:1])])
        sums = jax.lax.map(total, stored(jnp.where(self.grid.inside, planes, 0)))
        return sums[: len(features)] * reciprocal(sums[-1]), sums[len(features) : -1]

    def enlarged(self, x: Small) -> Classes:
        """Linear interpolation from the copy."""

        def taps(place: Array, side: Count) -> list[tuple[Array, Array]]:
            at = (place.astype(x.dtype) + 0.5) / jnp.asarray(self.factor, x.dtype) - 0.5
            at = jnp.maximum(at, 0)
            low, share = at.astype(np.int32), at - jnp.floor(at)
            return [(low, 1 - share), (jnp.minimum(low + 1, side - 1), share)]

        rows, columns = stored(self.grid.places())
        down, across = taps(rows, self.small.height), taps(columns, self.small.width)
        corners = [(i * self.small.width + j, a * b) for i, a in down for j, b in across]

        def interpolate(plane: Float[Array, " small"]) -> Pixels:
            first, *others = (plane.at[i].get(**IN_BOUNDS) * weight for i, weight in corners)
            return sum(others, first)

        return jax.vmap(interpolate)(x)


def without_outliers(grid: Grid, features: Planes, members: Classes) -> Planes:
    """The features, clipped far from those of the labels, so that no hot pixel sets the scale."""
    weights = short_sum(members) / jnp.maximum(jnp.sum(jnp.sum(members, axis=1)), 1)
    centred = features - stored(jnp.sum(weights * features, axis=1, keepdims=True))
    squares = stored(short_sum(centred**2) + 1e-30)
    # The mean of a low power stands in for a median, in case all the labels look alike.
    size = jnp.sqrt(jnp.sum(weights * squares)) + grid.mean(jnp.sqrt(jnp.sqrt(squares))) ** 2
    scaled = centred / (_FAR_OUT * size)
    return stored(jnp.where(abs(scaled) < 1, scaled, jnp.sign(scaled)))


def by_contrast(grid: Grid, features: Planes) -> Planes:
    """The features, mixed so that neighbours differ by about one, and alike in every direction."""
    steps, count = _steps(grid, features)
    return matmul(_whitening(_gram(steps) / count, _CONTRAST_RIDGE), features)


def sketch(
    grid: Grid, features: Planes, strokes: Classes, active: Bool[Array, ""]
) -> tuple[Classes, Failure]:
    """The chance of each class at each pixel of the small copy."""
    features = _denoised(grid, features)
    steps, count = _steps(grid, features)
    noise = _gram(steps) / count
    contrasts = jnp.sum(matmul(_whitening(noise, _CONTRAST_RIDGE), steps) ** 2, axis=0)
    contrasts = contrasts.reshape(2, grid.size)
    down, across = stored(grid.bordered(contrasts))
    around = short_sum(contrasts) + grid.moved(down, -1, 0) + grid.moved(across, 0, -1)
    roughness = stored(jnp.sqrt(around / 4 + 1e-6)[None])
    texture = _TEXTURE * jnp.log(_blurred(grid, roughness, 1.5)[0] + 0.3)
    verdict = _verdict(grid, _colours(grid, features, noise), texture, strokes)

    # An edge in a busy neighbourhood must be stronger to count.
    busy = stored(_blurred(grid, roughness, 3.0)[0] ** 2)
    usual = _SHARPNESS * (1 + (busy + _next(grid, busy)) * (0.5 / grid.mean(busy))) / 2
    weights = jnp.where(_has_next(grid), jnp.exp(-contrasts / usual) + _FLOOR, 0)
    edges = Stencil(grid, np.eye(2, dtype=np.int32)[None], stored(grid.bordered(weights[None])))
    return _walk(edges, verdict, strokes, active)


def _denoised(grid: Grid, x: Planes) -> Planes:
    """x less its mean, blurred as far as white noise makes up its variance."""
    x = stored(jnp.where(grid.inside, x - grid.mean(x), 0))
    steps, count = _steps(grid, x)
    # A low power sees past the edges. The divisor makes this the variance of normal noise.
    powers = jnp.where(_has_next(grid).ravel(), jnp.sqrt(jnp.sqrt(steps**2 + 1e-14)), 0)
    noise = jnp.sum((jnp.sum(powers, axis=1) / count) ** 4) / 0.914
    share, (low, high) = noise / (jnp.sum(grid.mean(x * x)) + 1e-12), _NOISY
    blend = (share - low) / (high - low)
    blend = jnp.where(blend > 1, 1, jnp.where(blend > 0, blend, 0))
    return stored(jnp.where(grid.inside, x + blend * (_blurred(grid, x, 1.0) - x), 0))


def _colours(grid: Grid, x: Planes, noise: Square) -> Planes:
    """The centred features in units of the kernel's width, which is no less than the noise."""
    mixing = _whitening(_gram(x) / grid.count.astype(x.dtype), _COLOUR_RIDGE) / _BANDWIDTH
    widths = np.eye(len(x), dtype=x.dtype) + matmul(matmul(mixing, noise), mixing.T)
    return matmul(matmul(_inverse_root(widths), mixing), x)


def _verdict(grid: Grid, colours: Planes, texture: Pixels, strokes: Classes) -> Classes:
    """The chance of each class, from each pixel alone."""
    # With these rows, both distances from a sample are products with a row of its own.
    extra = jnp.sum(colours * colours, axis=0), jnp.ones_like(texture), texture
    points = stored(jnp.concatenate([colours, jnp.stack(extra)]))
    distance, contrast = np.zeros((2, len(points), len(points)), points.dtype)
    distance[:-3, :-3] = -2 * np.eye(len(colours))
    distance[-3, -2] = distance[-2, -3] = contrast[-2, -1] = 1
    contrast[-1, -2] = -1

    @jax.checkpoint
    def add(total: Classes, rows: Float[Array, "some classes 2 _"]) -> tuple[Classes, None]:
        distances, contrasts = jnp.unstack(stored(matmul(rows, points)), axis=2)
        return total + short_sum(_kernel(distances, contrasts)), None

    samples = points.T.at[_samples(strokes).T].get(**IN_BOUNDS)
    rows = matmul(samples, np.hstack([distance, contrast]))
    rows = rows.reshape(-1, _SAMPLES_AT_ONCE, len(strokes), 2, len(points))
    densities = jax.lax.scan(add, jnp.zeros_like(strokes), rows)[0]
    odds = (densities + 1e-12) * _prior(grid, strokes)
    return odds / short_sum(odds)


def _kernel(distances: Array, contrasts: Array) -> Array:
    """A bell with heavy tails, in squared distances of colour and in differences of texture."""
    # The constant keeps the derivative at a far pixel within the range of float32.
    return (1e6 / ((1 + jnp.maximum(distances, 0)) ** 2 * (1 + contrasts**2))) ** 2


def _samples(strokes: Classes) -> Int[Array, "classes samples"]:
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


def _prior(grid: Grid, strokes: Classes) -> Classes:
    """The chance of each class from position alone, by a normal density fitted to its strokes."""
    rows, columns, height, width = (
        jnp.asarray(x, strokes.dtype) for x in (*grid.places(), grid.height, grid.width)
    )
    unit = jax.lax.rsqrt(height * width)
    y, x = stored(((rows - (height - 1) / 2) * unit, (columns - (width - 1) / 2) * unit))
    moments = matmul(strokes, jnp.stack([y, x, y * y, y * x, x * x], axis=1))
    moments /= jnp.maximum(jnp.sum(strokes, axis=1, keepdims=True), 1)
    down, across, yy, yx, xx = jnp.split(moments, 5, axis=1)
    a, c = (jnp.maximum(variance, 0) + _SPREAD for variance in (yy - down**2, xx - across**2))
    b = yx - down * across
    y, x, determinant = y - down, x - across, a * c - b * b
    form = (c * y**2 - 2 * b * y * x + a * x**2) / determinant
    return jax.nn.softmax(-(form + jnp.log(determinant)) / 2, axis=0) + _LEAST_PRIOR


def _walk(
    edges: Stencil, verdict: Classes, strokes: Classes, active: Bool[Array, ""]
) -> tuple[Classes, Failure]:
    count, grid = len(verdict), edges.grid
    sureness = (count * jnp.sum(verdict * verdict, axis=0) - 1) / (count - 1)
    labels = strokes / jnp.maximum(short_sum(strokes), 1)
    fewest = jnp.min(jnp.sum(labels, axis=1))
    pull = _VERDICT / grid.count.astype(verdict.dtype) * fewest / (fewest + _FEW_LABELS)
    sources = stored(jnp.where(grid.inside, pull * sureness * verdict + _LABEL * labels, 0))
    grounding = jnp.sum(sources, axis=0)

    def apply(edges: Stencil, grounding: Pixels, x: Planes) -> Planes:
        return grounding * x + edges.laplacian(x)

    jacobi = Partial(jnp.multiply, reciprocal(grounding + edges.degrees()))
    chances, failure = random_walk(Partial(apply, edges, grounding), sources[:-1], jacobi, active)
    return stored(jnp.concatenate([chances, 1 - short_sum(chances)[None]])), failure


def _gram(x: Planes) -> Square:
    return jnp.einsum("in,jn->ij", x, x, precision=jax.lax.Precision.HIGHEST)


def _has_next(grid: Grid) -> Bool[Array, "2 n"]:
    """Whether a pixel has one below it, and one to its right."""
    rows, columns = grid.places()
    return jnp.stack([rows + 1 < grid.height, columns + 1 < grid.width])


def _next(grid: Grid, x: Float[Array, "*planes n"]) -> Float[Array, "*planes 2 n"]:
    x = stored(grid.bordered(x))
    return jnp.stack([grid.moved(x, 1, 0), grid.moved(x, 0, 1)], axis=-2)


def _steps(grid: Grid, x: Planes) -> tuple[Float[Array, "planes _"], Real]:
    """The differences down and across, with zeros past the border, and how many are not those."""
    steps = jnp.where(_has_next(grid), _next(grid, x) - x[:, None], 0)
    count = jnp.maximum(2 * grid.count - grid.height - grid.width, 1)
    return stored(steps.reshape(len(x), -1)), count.astype(x.dtype)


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


def _blurred(grid: Grid, x: Planes, width: float) -> Planes:
    """By a Gaussian, with the outermost pixels repeated."""
    offsets = np.arange(-round(3 * width), round(3 * width) + 1, dtype=np.int32)[:, None]
    kernel = np.exp(-((offsets[:, 0] / width) ** 2) / 2).astype(x.dtype)
    rows, columns = grid.places()

    def along(x: Planes, axis: Int[Array, "2"]) -> tuple[Planes, None]:
        row = jnp.clip(rows + axis[0] * offsets, 0, grid.height - 1)
        places = row * grid.width + jnp.clip(columns + axis[1] * offsets, 0, grid.width - 1)
        return matmul(kernel / kernel.sum(), x.at[:, places].get(**IN_BOUNDS)), None

    return jax.lax.scan(along, x, jnp.eye(2, dtype=np.int32))[0]
