"""Turns a picture of strokes into class labels, in the most literal way that fits it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Integer, Num

from . import CommandError
from .canvas import (
    MAX_CLASSES,
    Canvas,
    Ground,
    Pen,
    Strokes,
    TooManyColours,
    around,
    at,
    find_canvas,
    find_painted,
    sample,
)
from .read import Picture
from .soft_strokes import from_soft_colours

# Values up to this are numbers of classes. No one would draw with greys so dark.
_MAX_NUMBER = 32
_MAX_CHECKED = 200_000


def decode(picture: Picture, photo: Picture) -> Strokes:
    """The classes drawn in `picture`, in order. There are at least two."""
    strokes = _find(picture, photo)
    if not strokes.pens:
        raise CommandError("no strokes found")
    if len(strokes.pens) == 1:
        raise CommandError(
            f"strokes of a single class ({strokes.pens[0].name}): "
            "mark the object and the background in different colours"
        )
    return strokes.in_order()


def _find(picture: Picture, photo: Picture) -> Strokes:
    canvas = find_canvas(picture, photo)
    if canvas.ground is not Ground.photograph and (strokes := _from_label_image(picture, canvas)):
        return strokes
    painted = find_painted(canvas)
    if not canvas.noisy and (strokes := _from_colours(canvas, painted)):
        return strokes
    return from_soft_colours(canvas, painted)


def _from_label_image(picture: Picture, canvas: Canvas) -> Strokes | None:
    """Reads palette indices or grey levels. Gives None if they do not stand for classes."""
    if picture.indices is not None and picture.indices.max() <= _MAX_NUMBER:
        indices = picture.indices
        if _blank_value(indices) == 0:
            return _hard_classes(indices, indices != 0, lambda k: _index_pen(k, indices, canvas))
    if picture.samples.shape[-1] > 1 or picture.alpha is not None:
        return None
    grey = picture.samples[..., 0]
    if not picture.lossy and grey.max() <= _MAX_NUMBER and _has_whole_numbers(grey):
        blank = 0 if (grey == 0).any() else _blank_value(grey)
        return _classes(grey, grey != blank, _number_pen)
    return _hard_classes(grey, grey != _blank_value(grey), lambda x: Pen(f"value {x:.10g}", (-x,)))


def _from_colours(canvas: Canvas, painted: Bool[np.ndarray, "h w"]) -> Strokes | None:
    """Reads the colours of the painted pixels. Gives None if their edges are soft."""
    packed = np.zeros(painted.shape, np.int32)
    packed[painted] = np.ravel_multi_index(tuple(canvas.paint[painted].T), (256,) * 3)
    return _hard_classes(
        packed, painted, lambda x: Pen.of_colour(np.array(np.unravel_index(int(x), (256,) * 3)))
    )


def _hard_classes(
    values: Num[np.ndarray, "h w"], painted: Bool[np.ndarray, "h w"], pen: Callable[[float], Pen]
) -> Strokes | None:
    return None if _has_fringe(values, painted) else _classes(values, painted, pen)


def _classes(
    values: Num[np.ndarray, "h w"], painted: Bool[np.ndarray, "h w"], pen: Callable[[float], Pen]
) -> Strokes:
    drawn = values[painted]
    distinct = np.unique(drawn)
    if len(distinct) > MAX_CLASSES:
        raise TooManyColours
    labels = np.zeros(values.shape, np.uint8)
    labels[painted] = np.searchsorted(distinct, drawn) + 1
    return Strokes(labels, [pen(float(value)) for value in distinct])


def _has_fringe(values: Num[np.ndarray, "h w"], painted: Bool[np.ndarray, "h w"]) -> bool:
    """Whether some value lies nearly all along another one, as the steps of a soft edge do."""
    pixels = np.flatnonzero(painted)
    pixels = pixels[:: 1 + len(pixels) // _MAX_CHECKED]
    own = at(values, pixels)
    neighbours = zip(around(values, pixels), around(painted, pixels), strict=True)
    touches = np.any([is_painted & (value != own) for value, is_painted in neighbours], axis=0)
    kind = np.unique_inverse(own).inverse_indices
    return bool(np.any(np.bincount(kind, touches) > 0.9 * np.bincount(kind)))


def _blank_value(values: Num[np.ndarray, "h w"]) -> float:
    """Zero if it covers a good part of the picture, or else the commonest value."""
    if np.mean(sample(values) == 0) >= 0.2:
        return 0.0
    distinct, counts = np.unique_counts(sample(values))
    return float(distinct[counts.argmax()])


def _has_whole_numbers(values: Num[np.ndarray, "h w"]) -> bool:
    return bool(values.min() >= 0 and (values.dtype.kind != "f" or np.all(values % 1 == 0)))


def _number_pen(value: float) -> Pen:
    return Pen(f"value {value:g}", (value,), number=int(value))


def _index_pen(index: float, indices: Integer[np.ndarray, "h w"], canvas: Canvas) -> Pen:
    first = np.unravel_index(np.argmax(indices == int(index)), indices.shape)
    pen = Pen.of_colour(canvas.paint[first])
    return Pen(f"index {index:g}, {pen.name}", (index,), pen.colour, int(index))
