"""Finds the colours that were drawn with, among the many that soft edges and compression add."""

import numpy as np
from jaxtyping import Bool, Float

from .canvas import Ground
from .classes import MAX_CLASSES, TooManyColours
from .dabs import TOLERANCE, Dabs, Patches
from .pixels import at

# Of a larger patch only a sample is used, so that a fill does not drown a dot.
_PIXELS_PER_PATCH = 4000
_MAX_PIXELS = 200_000
_MAX_CLUSTERS = 64
_MIN_PATCH = 4
_MIN_DOT = 12
_MIN_SHARE = 0.03
_THIN = 4
_BIN = 16


def find_colours(patches: Patches) -> list[np.ndarray]:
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
