"""Painted pixels as a table, and the test for whether one is a blend of a given colour."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from .canvas import Canvas
from .pixels import around, at

# Colours nearer than this, in RGB units, are not told apart.
TOLERANCE = 40.0

_FLAT_TOLERANCE = 6
# Above 1, since compression overshoots at edges.
_MAX_COVER = 1.3
# JPEG keeps colour at half the resolution of lightness, so a thin stroke loses up to half of it.
_BLEEDS = (0.0, 0.25, 0.5)
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)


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
