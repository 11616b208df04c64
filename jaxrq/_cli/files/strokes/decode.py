"""Reads strokes in the most literal way that fits them."""

from ..errors import CommandError
from ..picture import Picture
from .canvas import Ground, find_canvas
from .classes import Strokes
from .exact import from_colours, from_label_image
from .painted import find_painted
from .soft import from_soft_colours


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
    if canvas.ground is not Ground.photograph and (strokes := from_label_image(picture, canvas)):
        return strokes
    painted = find_painted(canvas)
    if not canvas.noisy and (strokes := from_colours(canvas, painted)):
        return strokes
    return from_soft_colours(canvas, painted)
