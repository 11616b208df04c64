"""Draws the mask and the overlay."""

import colorsys
from collections.abc import Sequence

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from .picture import Picture, as_bytes, as_rgb, stretched
from .strokes.classes import Pen, Strokes

_TINT = 0.4
# Steps of the golden ratio keep any number of hues apart.
_HUE_STEP = 0.618


def mask_values(pens: Sequence[Pen]) -> list[int]:
    """White on black for two classes. More keep their numbers, or are counted from 1."""
    if len(pens) == 2:
        return [255, 0]
    return [pen.number or place for place, pen in enumerate(pens, 1)]


def mask(regions: UInt8[np.ndarray, "h w"], pens: Sequence[Pen]) -> Image.Image:
    values = np.array([0, *mask_values(pens)], np.uint8)
    image = Image.fromarray(values[regions])
    if len(pens) > 2:  # Without a palette, small numbers would all look black.
        palette = np.zeros((256, 3), np.uint8)
        palette[values] = _colours(pens)
        image.putpalette(palette.tobytes())
    return image


def overlay(regions: UInt8[np.ndarray, "h w"], strokes: Strokes, photo: Picture) -> Image.Image:
    """The photograph tinted by class, with the borders and the strokes in full colour."""
    samples = photo.flattened()
    shown = samples if samples.dtype == np.uint8 else as_bytes(stretched(samples))
    solid = strokes.labels > 0
    solid[1:] |= regions[1:] != regions[:-1]
    solid[:, 1:] |= regions[:, 1:] != regions[:, :-1]
    opacity = np.where(solid, np.uint8(255), np.uint8(255 * _TINT))
    layers = _colours(strokes.pens)[regions], as_rgb(shown), opacity
    return Image.composite(*map(Image.fromarray, layers))


def _colours(pens: Sequence[Pen]) -> UInt8[np.ndarray, "classes_and_blank 3"]:
    """Black, and then the colours of the strokes if they have any, or else distinct hues."""
    colours = [pen.colour for pen in pens if pen.colour is not None]
    if len(set(colours)) == len(pens):
        return np.array([(0, 0, 0), *colours], np.uint8)
    hues = [colorsys.hsv_to_rgb(k * _HUE_STEP % 1, 0.85, 1) for k in range(len(pens))]
    return as_bytes(np.array([(0, 0, 0), *hues]))
