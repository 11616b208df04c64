"""Strokes with soft edges or compression noise. A pixel in doubt stays unlabelled."""

import numpy as np
from jaxtyping import Bool, Int, UInt8

from .canvas import Canvas, Ground
from .classes import Pen, Strokes
from .colours import find_colours
from .dabs import Dabs, Patches
from .opacity import made_opaque
from .painted import require_sparse, without_ripples
from .pixels import at

_CHUNK = 2**18
_BLANK_NOISE = 6
# A colour with less of a patch than this is noise there, unless it fills an area.
_MIN_SHARE = 0.1
_MIN_PIXELS = 3


def from_soft_colours(canvas: Canvas, painted: Bool[np.ndarray, "h w"]) -> Strokes:
    if canvas.ground is not Ground.photograph:
        require_sparse(canvas.strength > _BLANK_NOISE)
    patches = Patches.of(canvas, without_ripples(canvas, painted))
    patches = patches._replace(canvas=made_opaque(patches))
    colours = find_colours(patches)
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
    return (counts >= _MIN_PIXELS) & (counts >= _MIN_SHARE * counts.sum(axis=1, keepdims=True))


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
