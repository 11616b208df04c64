"""Undoes a translucent brush, whose strokes on a photograph would vary in colour with it."""

import numpy as np
from jaxtyping import Int, UInt8

from .canvas import Canvas, Ground
from .dabs import Patches
from .pixels import around, at

# Nearer to 1 the strokes are even enough, and nearer to 0 too faint to restore.
_OPACITIES = (0.2, 0.92)
_MIN_DEPTH = 3
_MIN_STEP = 15
_MIN_PAIRS = 30
_MAX_PIXELS = 500_000


def made_opaque(patches: Patches) -> Canvas:
    canvas = patches.canvas
    if canvas.ground is not Ground.photograph:
        return canvas
    pixels = np.flatnonzero(patches.depth >= _MIN_DEPTH)
    pixels = pixels[:: 1 + len(pixels) // _MAX_PIXELS]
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
