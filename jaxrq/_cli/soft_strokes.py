"""Strokes with soft edges or compression noise. A pixel in doubt stays unlabelled."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int, UInt8

from .canvas import (
    MAX_CLASSES,
    Canvas,
    Ground,
    Pen,
    Strokes,
    TooManyColours,
    around,
    at,
    require_sparse,
    without_ripples,
)

# Colours nearer than this, in RGB units, are not told apart.
TOLERANCE = 40.0

_FLAT_TOLERANCE = 6
# Above 1, since compression overshoots at edges.
_MAX_COVER = 1.3
# JPEG keeps colour at half the resolution of lightness, so a thin stroke loses up to half of it.
_BLEEDS = (0.0, 0.25, 0.5)
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)

_CHUNK = 2**18
_BLANK_NOISE = 6
# A colour with less of a patch than this is noise there, unless it fills an area.
_MIN_PATCH_SHARE = 0.1
_MIN_PIXELS = 3

# Nearer to 1 the strokes are even enough, and nearer to 0 too faint to restore.
_OPACITIES = (0.2, 0.92)
_MIN_DEPTH = 3
_MIN_STEP = 15
_MIN_PAIRS = 30
_MAX_OPACITY_PIXELS = 500_000

# Of a larger patch only a sample is used, so that a fill does not drown a dot.
_PIXELS_PER_PATCH = 4000
_MAX_PIXELS = 200_000
_MAX_CLUSTERS = 64
_MIN_PATCH = 4
_MIN_DOT = 12
_MIN_SHARE = 0.03
_THIN = 4
_BIN = 16


class Dabs(NamedTuple):
    """One row for each of some painted pixels."""

    colour: Float[np.ndarray, "n 3"]
    backdrop: Float[np.ndarray, "n 3"]
    stroke: Int[np.ndarray, " n"]  # the connected patch of paint that it lies in
    depth: Int[np.ndarray, " n"]  # pixels to the edge of that patch
    flat: Bool[np.ndarray, " n"]  # inside an area of one colour, so on no soft edge

    def select(self, rows: np.ndarray) -> "Dabs":
        return Dabs(*(column[rows] for column in self))

    def distance(self, colour: Float[np.ndarray, "3"]) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.colour - colour[None], axis=1)

    def blends(self, colour: Float[np.ndarray, "3"], cover: float) -> Bool[np.ndarray, " n"]:
        """Which are `colour` laid over their backdrop, at an opacity of at least `cover`."""
        seen, full = self.colour - self.backdrop, colour[None] - self.backdrop
        chroma = full - full @ _LUMA
        return np.any([_along(seen, full - x * chroma, cover) for x in _BLEEDS], axis=0)


class Patches(NamedTuple):
    """The connected patches of paint, numbered from 1, and each pixel's depth inside its own."""

    canvas: Canvas
    stroke: Int[np.ndarray, "height width"]
    depth: Int[np.ndarray, "height width"]

    @staticmethod
    def of(canvas: Canvas, painted: Bool[np.ndarray, "height width"]) -> "Patches":
        depth = scipy.ndimage.distance_transform_cdt(painted)
        return Patches(canvas, scipy.ndimage.label(painted, np.ones((3, 3)))[0], depth)

    def dabs(self, pixels: Int[np.ndarray, " n"]) -> Dabs:
        colour = at(self.canvas.paint, pixels).astype(np.float32)
        backdrop = at(self.canvas.backdrop, pixels).astype(np.float32)
        stroke, depth = at(self.stroke, pixels), at(self.depth, pixels)
        return Dabs(colour, backdrop, stroke, depth, self._flat(pixels))

    def on_spine(self, pixels: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """Which lie along the middle of their stroke, where its colour is purest."""
        depth, strength = at(self.depth, pixels), at(self.canvas.strength, pixels)
        deepest = depth >= np.max(list(around(self.depth, pixels)), axis=0)
        strongest = strength >= 0.8 * np.max(list(around(self.canvas.strength, pixels)), axis=0)
        return deepest & (strongest | (depth > 1))

    def _flat(self, pixels: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        # The wider the brush, the gentler the slope of its edge, so the further one must look.
        reach = np.maximum(1, at(self.depth, pixels) // 2)
        colour = at(self.canvas.paint, pixels).astype(np.int16)
        tolerance = np.minimum(_FLAT_TOLERANCE, at(self.canvas.strength, pixels) // 8)[:, None]
        flat = at(self.depth, pixels) > 1
        for other in around(self.canvas.paint, pixels, reach):
            flat &= np.all(np.abs(other - colour) <= tolerance, axis=1)
        return flat


def _along(
    seen: Float[np.ndarray, "n 3"], full: Float[np.ndarray, "n 3"], cover: float
) -> Bool[np.ndarray, " n"]:
    share = np.vecdot(seen, full) / np.maximum(np.vecdot(full, full), 1)
    off = seen - share.clip(0, _MAX_COVER)[:, None] * full
    near = np.vecdot(off, off) <= TOLERANCE**2
    return near & ((share >= cover) | (np.vecdot(full, full) <= TOLERANCE**2 / 16))


def from_soft_colours(canvas: Canvas, painted: Bool[np.ndarray, "h w"]) -> Strokes:
    if canvas.ground is not Ground.photograph:
        require_sparse(canvas.strength > _BLANK_NOISE)
    patches = Patches.of(canvas, without_ripples(canvas, painted))
    patches = patches._replace(canvas=_made_opaque(patches))
    colours = _find_colours(patches)
    labels = np.zeros(painted.shape, np.uint8)
    if not colours:
        return Strokes(labels, [])

    pixels = np.flatnonzero(patches.stroke)
    chunks = np.array_split(pixels, 1 + len(pixels) // _CHUNK)
    nearest = [_nearest(patches.dabs(chunk), colours) for chunk in chunks]
    present = _present(at(patches.stroke, pixels), np.concatenate(nearest), len(colours))
    for chunk, label in zip(chunks, nearest, strict=True):
        labels.flat[chunk] = label * _is_sure(patches.dabs(chunk), label, colours, present)
    return _without_empty_classes(labels, colours)


def _nearest(dabs: Dabs, colours: list[np.ndarray]) -> UInt8[np.ndarray, " n"]:
    """The nearest of the colours that could cover at least half of the pixel, or 0."""
    distances = np.array([np.where(dabs.blends(x, 0.5), dabs.distance(x), np.inf) for x in colours])
    found = np.isfinite(distances).any(axis=0)
    return np.where(found, distances.argmin(axis=0) + 1, 0).astype(np.uint8)


def _present(
    stroke: Int[np.ndarray, " n"], label: UInt8[np.ndarray, " n"], classes: int
) -> Bool[np.ndarray, "patches labels"]:
    """Which classes have a fair part of each patch."""
    counts = np.zeros((stroke.max() + 1, classes + 1), int)
    np.add.at(counts, (stroke, label), 1)
    counts[:, 0] = 0
    return (counts >= _MIN_PIXELS) & (
        counts >= _MIN_PATCH_SHARE * counts.sum(axis=1, keepdims=True)
    )


def _is_sure(
    dabs: Dabs,
    label: UInt8[np.ndarray, " n"],
    colours: list[np.ndarray],
    present: Bool[np.ndarray, "patches labels"],
) -> Bool[np.ndarray, " n"]:
    """False for a stray pixel, and for one that may be the edge of another class in its patch."""
    sure = present[dabs.stroke, label]
    for k, colour in enumerate(colours, 1):
        rivalled = present[dabs.stroke, k] & (label != k)
        sure[rivalled] &= ~dabs.select(rivalled).blends(colour, 0.2)
    return sure | dabs.flat


def _without_empty_classes(labels: UInt8[np.ndarray, "h w"], colours: list[np.ndarray]) -> Strokes:
    used = np.bincount(labels[labels > 0], minlength=len(colours) + 1) > 0
    pens = [Pen.of_colour(colour) for k, colour in enumerate(colours, 1) if used[k]]
    return Strokes(np.cumsum(used, dtype=np.uint8)[labels], pens)


def _made_opaque(patches: Patches) -> Canvas:
    """Undoes a translucent brush, whose strokes on a photograph would vary in colour with it."""
    canvas = patches.canvas
    if canvas.ground is not Ground.photograph:
        return canvas
    pixels = np.flatnonzero(patches.depth >= _MIN_DEPTH)
    pixels = pixels[:: 1 + len(pixels) // _MAX_OPACITY_PIXELS]
    opacity = _opacity(canvas, pixels[patches.on_spine(pixels)])
    if not _OPACITIES[0] < opacity < _OPACITIES[1]:
        return canvas
    painted, paint = patches.stroke > 0, canvas.paint.copy()
    under = canvas.backdrop[painted].astype(np.float32)
    paint[painted] = (under + (paint[painted] - under) / opacity).clip(0, 255).round()
    return canvas._replace(paint=paint)


def _opacity(canvas: Canvas, pixels: Int[np.ndarray, " n"]) -> float:
    """How much of the photograph's steps between neighbours the paint hides at these pixels."""
    above, below = (_steps(image, pixels) for image in (canvas.paint, canvas.backdrop))
    telling = np.abs(below) >= _MIN_STEP
    if telling.sum() < _MIN_PAIRS:
        return 1.0
    return 1 - float(np.median(above[telling] / below[telling]))


def _steps(
    image: UInt8[np.ndarray, "h w 3"], pixels: Int[np.ndarray, " n"]
) -> Int[np.ndarray, "8 n"]:
    here = at(image, pixels).sum(axis=1, dtype=int)
    return np.array([there.sum(axis=1, dtype=int) - here for there in around(image, pixels)])


def _find_colours(patches: Patches) -> list[np.ndarray]:
    """The colours that were drawn with, among the many that soft edges and compression add."""
    sizes = np.bincount(patches.stroke[patches.stroke > 0], minlength=1)
    cores = _cores(patches, sizes)
    if not len(cores.colour):
        return []
    clusters = [rows for rows in _clusters(cores) if _is_substantial(cores, rows, sizes)]
    paint = _without_blends(
        [cores.select(rows) for rows in clusters], _is_grey_page(patches, cores)
    )
    colours = [_centre(cluster) for cluster in paint]
    if len(colours) > MAX_CLASSES or not _account_for(cores, colours):
        raise TooManyColours
    return colours


def _cores(patches: Patches, sizes: np.ndarray) -> Dabs:
    """A sample of the pixels that are likeliest to show a pure colour."""
    pixels = np.flatnonzero(patches.stroke)
    size = sizes[at(patches.stroke, pixels)]
    chance = np.where(size >= _MIN_PATCH, np.minimum(1, _PIXELS_PER_PATCH / size), 0)
    chance *= _MAX_PIXELS / max(_MAX_PIXELS, chance.sum())
    pixels = pixels[np.random.default_rng(0).random(len(pixels)) < chance]
    dabs = patches.dabs(pixels)
    return dabs.select(dabs.flat | patches.on_spine(pixels))


def _clusters(cores: Dabs) -> list[np.ndarray]:
    """The rows around the commonest colour, then around the commonest of the rest, and so on."""
    bins = np.ravel_multi_index(tuple(cores.colour.T.astype(int) // _BIN), (256 // _BIN,) * 3)
    left, clusters = np.ones(len(bins), bool), list[np.ndarray]()
    while left.any() and len(clusters) < _MAX_CLUSTERS:
        fullest = left & (bins == np.bincount(bins[left]).argmax())
        rows = left & (cores.distance(_centre(cores.select(fullest))) <= TOLERANCE)
        clusters.append(rows)
        left = left & ~rows
    return clusters


def _is_substantial(cores: Dabs, rows: Bool[np.ndarray, " n"], sizes: np.ndarray) -> bool:
    """Whether a cluster is common, or fills an area, or is most of a stroke of its own."""
    own, total = (np.bincount(x, minlength=len(sizes)) for x in (cores.stroke[rows], cores.stroke))
    has_stroke = np.any((2 * own > total) & (sizes >= _MIN_DOT))
    return bool(rows.mean() >= _MIN_SHARE or has_stroke or _is_solid(cores.select(rows)))


def _without_blends(clusters: list[Dabs], grey_page: bool) -> list[Dabs]:
    """Drops, rarest first, each cluster that the remaining ones account for."""
    waiting = sorted(clusters, key=lambda cluster: len(cluster.colour))
    kept: list[Dabs] = []
    while waiting:
        cluster = waiting.pop(0)
        others = kept + waiting
        if grey_page:  # Every grey is a blend of a stronger one, so only contact tells.
            others = [x for x in others if np.isin(cluster.stroke, x.stroke).mean() > 0.5]
        if _is_solid(cluster) or _explained(cluster, list(map(_centre, others))).mean() < 0.5:
            kept.append(cluster)
    return kept


def _account_for(cores: Dabs, colours: list[np.ndarray]) -> bool:
    """Whether most cores are these colours: at full strength, where the stroke is wide."""
    if not colours:
        return False
    pure = np.min([cores.distance(colour) for colour in colours], axis=0) <= TOLERANCE
    return bool(np.where(cores.depth > _THIN, pure, _explained(cores, colours)).mean() >= 0.75)


def _explained(dabs: Dabs, colours: list[np.ndarray]) -> Bool[np.ndarray, " n"]:
    """Which are one of the colours, at any opacity that shows."""
    explained = np.zeros(len(dabs.colour), bool)
    for colour in colours:
        explained |= dabs.blends(colour, cover=0.2)
    return explained


def _is_solid(cluster: Dabs) -> bool:
    return bool(cluster.flat.sum() >= 3 and cluster.flat.mean() >= 0.25)


def _is_grey_page(patches: Patches, cores: Dabs) -> bool:
    return patches.canvas.ground is Ground.blank and bool(np.ptp(cores.colour, axis=1).max() < _BIN)


def _centre(cluster: Dabs) -> Float[np.ndarray, "3"]:
    return np.median(cluster.colour, axis=0)
