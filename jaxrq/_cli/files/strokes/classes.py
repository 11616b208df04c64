"""What decoding gives: a label for each pixel, and what each class was drawn with."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Num, UInt8

from ..errors import CommandError

MAX_CLASSES = 16

_LIGHTNESS = np.array([0.2126, 0.7152, 0.0722])


class Pen(NamedTuple):
    """What marks one class in the file. Classes are ordered by `rank`."""

    name: str
    rank: tuple[float, ...]
    colour: tuple[int, ...] | None = None
    number: int | None = None

    @staticmethod
    def of_colour(rgb: Num[np.ndarray, "3"]) -> "Pen":
        colour = tuple(round(float(x)) for x in rgb)
        return Pen(f"colour #{bytes(colour).hex()}", (-float(rgb @ _LIGHTNESS), *colour), colour)


class Strokes(NamedTuple):
    """`labels` is 0 where nothing is drawn, and `k` where `pens[k - 1]` is."""

    labels: UInt8[np.ndarray, "height width"]
    pens: list[Pen]

    def in_order(self) -> "Strokes":
        order = sorted(range(len(self.pens)), key=lambda k: self.pens[k].rank)
        renumbered = np.array([0, *np.argsort(order) + 1], np.uint8)
        return Strokes(renumbered[self.labels], [self.pens[k] for k in order])


class TooManyColours(CommandError):
    def __init__(self) -> None:
        super().__init__(
            f"too many colours to be strokes: draw with at most {MAX_CLASSES} opaque colours, "
            "on a blank layer or on a copy of the photograph"
        )
