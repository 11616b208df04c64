"""What strokes were drawn with, what they were drawn on, and which pixels they cover."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Int, Num, Shaped, UInt8
from PIL import Image

from . import CommandError
from .read import Picture, as_bytes, as_rgb, stretched

MAX_CLASSES = 16

_LIGHTNESS = np.array([0.2126, 0.7152, 0.0722])

# A backdrop is judged by its mean error with this cap, so that the strokes count for little.
_ERROR_CAP = 32

# The least strength that is paint, of 255.
_CLEAN_THRESHOLD = 12
_NOISY_THRESHOLD = 28
# JPEG's ripples stay in a block of 8 pixels, and below a third of the edge that causes them.
_RIPPLE_WINDOW = 15
_RIPPLE_RATIO = 3
_MAX_PAINTED = 0.6

_SAMPLE = 50_000
_AROUND = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]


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


# Work on a few pixels of a large picture, which are named by their flat indices.


def at(
    image: Shaped[np.ndarray, "h w *c"], pixels: Int[np.ndarray, " n"]
) -> Shaped[np.ndarray, " n *c"]:
    return image[np.divmod(pixels, image.shape[1])]


def around(
    image: Shaped[np.ndarray, "h w *c"],
    pixels: Int[np.ndarray, " n"],
    reach: int | Int[np.ndarray, " n"] = 1,
) -> Iterator[np.ndarray]:
    """The values `reach` pixels away, in each of eight directions."""
    height, width = image.shape[:2]
    rows, cols = np.divmod(pixels, width)
    for down, across in _AROUND:
        yield image[
            (rows + down * reach).clip(0, height - 1), (cols + across * reach).clip(0, width - 1)
        ]


def sample(image: Shaped[np.ndarray, "h w *c"]) -> Shaped[np.ndarray, "rows cols *c"]:
    """A grid of pixels, enough for statistics."""
    step = max(1, int(np.sqrt(image.shape[0] * image.shape[1] / _SAMPLE)))
    return image[::step, ::step]
