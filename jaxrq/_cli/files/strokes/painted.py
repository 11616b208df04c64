"""Tells painted pixels from the noise of compression."""

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Int, UInt8

from .canvas import Canvas, Ground
from .classes import TooManyColours
from .pixels import around, at, sample

# The least strength that is paint, of 255.
_CLEAN_THRESHOLD = 12
_NOISY_THRESHOLD = 28
# JPEG's ripples stay in a block of 8 pixels, and below a third of the edge that causes them.
_RIPPLE_WINDOW = 15
_RIPPLE_RATIO = 3
_MAX_PAINTED = 0.6


def find_painted(canvas: Canvas) -> Bool[np.ndarray, "h w"]:
    if canvas.ground is Ground.transparent:
        return canvas.strength > canvas.strength.max() // 4
    threshold = _NOISY_THRESHOLD if canvas.noisy else _CLEAN_THRESHOLD
    painted = canvas.strength > threshold
    if canvas.ground is Ground.photograph:
        require_sparse(painted)
    if canvas.ground is Ground.photograph and canvas.noisy:
        # Compression errs most at the photograph's own edges.
        pixels = np.flatnonzero(painted)
        allowance = threshold + _contrast(canvas.backdrop, pixels) / 2
        painted.flat[pixels] = at(canvas.strength, pixels) > allowance
    return painted


def require_sparse(painted: Bool[np.ndarray, "h w"]) -> None:
    """Refuses what is more likely some other photograph."""
    if sample(painted).mean() > _MAX_PAINTED:
        raise TooManyColours


def without_ripples(canvas: Canvas, painted: Bool[np.ndarray, "h w"]) -> Bool[np.ndarray, "h w"]:
    """Drops the pixels that are faint beside a stroke nearby."""
    nearby = scipy.ndimage.maximum_filter(canvas.strength, _RIPPLE_WINDOW)
    return painted & (canvas.strength > nearby // _RIPPLE_RATIO)


def _contrast(
    image: UInt8[np.ndarray, "h w 3"], pixels: Int[np.ndarray, " n"]
) -> UInt8[np.ndarray, " n"]:
    low, high = at(image, pixels), at(image, pixels)
    for reach in (1, 2):
        for colours in around(image, pixels, reach):
            low, high = np.minimum(low, colours), np.maximum(high, colours)
    return (high - low).max(axis=1)
