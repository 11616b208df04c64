"""Work on a few pixels of a large picture, which are named by their flat indices."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int, Shaped

_SAMPLE = 50_000
_AROUND = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]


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
