"""Finds what the strokes were drawn on: a transparent layer, a blank page or the photograph."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from ..picture import Picture, as_bytes, as_rgb, stretched
from .pixels import sample

# A backdrop is judged by its mean error with this cap, so that the strokes count for little.
_ERROR_CAP = 32


class Ground(enum.Enum):
    transparent = enum.auto()
    blank = enum.auto()
    photograph = enum.auto()


class Canvas(NamedTuple):
    """The strokes' picture, the same without strokes, and how plainly each pixel is painted."""

    ground: Ground
    paint: UInt8[np.ndarray, "height width 3"]
    backdrop: UInt8[np.ndarray, "height width 3"]
    strength: UInt8[np.ndarray, "height width"]
    noisy: bool


def find_canvas(strokes: Picture, photo: Picture) -> Canvas:
    # A painted copy of a cut-out is transparent too, but not more so than the cut-out.
    if strokes.alpha is not None and _clear_share(strokes) > _clear_share(photo) + 0.05:
        paint = as_rgb(as_bytes(strokes.samples))
        hidden = _commonest(sample(paint)[sample(strokes.alpha) == 0])
        backdrop = np.broadcast_to(hidden, paint.shape)
        return Canvas(Ground.transparent, paint, backdrop, strokes.alpha, strokes.lossy)

    paint = as_rgb(as_bytes(strokes.flattened()))
    ground, backdrop = min(_backdrops(paint, photo), key=lambda pair: _error(paint, pair[1]))
    strength = _difference(paint, backdrop)
    noisy = strokes.lossy or bool(np.mean(sample(strength) > 0) > 0.5)
    return Canvas(ground, paint, backdrop, strength, noisy)


def _backdrops(
    paint: UInt8[np.ndarray, "h w 3"], photo: Picture
) -> Iterator[tuple[Ground, np.ndarray]]:
    """A blank page, and the photograph in each way in which an editor may have shown it."""
    yield Ground.blank, np.broadcast_to(_commonest(sample(paint).reshape(-1, 3)), paint.shape)
    samples = photo.flattened()
    shown = as_bytes(samples)
    yield Ground.photograph, as_rgb(shown)
    if samples.dtype != np.uint8:
        yield Ground.photograph, as_rgb(as_bytes(stretched(samples)))
    if samples.shape[-1] == 3:
        yield Ground.photograph, as_rgb(np.asarray(Image.fromarray(shown).convert("L"))[..., None])


def _clear_share(picture: Picture) -> float:
    return 0.0 if picture.alpha is None else float(np.mean(sample(picture.alpha) == 0))


def _commonest(colours: UInt8[np.ndarray, "n 3"]) -> UInt8[np.ndarray, "3"]:
    distinct, counts = np.unique(colours, axis=0, return_counts=True)
    return distinct[counts.argmax()]


def _error(paint: UInt8[np.ndarray, "h w 3"], backdrop: UInt8[np.ndarray, "h w 3"]) -> float:
    return float(_difference(sample(paint), sample(backdrop)).clip(max=_ERROR_CAP).mean())


def _difference(
    first: UInt8[np.ndarray, "h w 3"], second: UInt8[np.ndarray, "h w 3"]
) -> UInt8[np.ndarray, "h w"]:
    """The largest over the channels, which are taken in turn to save memory."""
    largest = np.zeros(first.shape[:2], np.uint8)
    for a, b in zip(np.moveaxis(first, -1, 0), np.moveaxis(second, -1, 0), strict=True):
        np.maximum(largest, np.maximum(a, b) - np.minimum(a, b), out=largest)
    return largest
