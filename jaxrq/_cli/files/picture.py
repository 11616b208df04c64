"""A decoded image, and its conversions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Num, UInt, UInt8

# For each EXIF orientation: whether to transpose, and which axes to flip after that.
_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


class Picture(NamedTuple):
    """Grey or RGB samples, at the depth of their file."""

    samples: Num[np.ndarray, "height width channels"]
    alpha: UInt8[np.ndarray, "height width"] | None = None
    indices: UInt[np.ndarray, "height width"] | None = None  # into the palette, if there was one
    orientation: int = 1  # as the file's EXIF tag gave it
    lossy: bool = False

    @staticmethod
    def of(channels: Num[np.ndarray, "height width channels"]) -> "Picture":
        """From grey or RGB channels, with or without a last one for alpha."""
        alpha = None
        if channels.shape[-1] in (2, 4):
            channels, alpha = channels[..., :-1], as_bytes(channels[..., -1])
        if all(np.array_equal(channels[..., 0], x) for x in np.moveaxis(channels, -1, 0)[1:]):
            channels = channels[..., :1]
        return Picture(channels, None if alpha is None or alpha.min() == 255 else alpha)

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.shape[0], self.samples.shape[1]

    def turned(self, orientation: int) -> "Picture":
        """The picture as a viewer shows it under this EXIF orientation."""
        transpose, flips = _TURNS.get(orientation, (False, ()))

        def turn(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.flip(x.swapaxes(0, 1) if transpose else x, flips))

        return self._replace(
            samples=turn(self.samples),
            alpha=None if self.alpha is None else turn(self.alpha),
            indices=None if self.indices is None else turn(self.indices),
        )

    def flattened(self) -> Num[np.ndarray, "height width channels"]:
        """The samples over white, since those of a transparent pixel are arbitrary."""
        if self.alpha is None:
            return self.samples
        white = np.float32(255 if self.samples.dtype == np.uint8 else self.samples.max())
        over = white + (self.samples - white) * (self.alpha[..., None] / np.float32(255))
        return (over if self.samples.dtype.kind == "f" else over.round()).astype(self.samples.dtype)


def as_bytes(samples: Num[np.ndarray, "*shape"]) -> UInt8[np.ndarray, "*shape"]:
    """Scales the full range of the type to 0..255. That of a float is 0..1."""
    if samples.dtype == np.uint8:
        return samples
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    scaled = np.multiply(samples, 255 / white, dtype=np.float32)
    return scaled.clip(0, 255, out=scaled).round(out=scaled).astype(np.uint8)


def stretched(samples: Num[np.ndarray, "*shape"]) -> Float32[np.ndarray, "*shape"]:
    """Scales the range in use to 0..1, so that single precision keeps faint detail."""
    low, high = float(samples.min()), float(samples.max())
    wide = np.subtract(samples, low, dtype=np.result_type(samples.dtype, np.float32))
    wide /= (high - low) or 1
    return wide.astype(np.float32, copy=False)


def as_rgb(samples: UInt8[np.ndarray, "*shape channels"]) -> UInt8[np.ndarray, "*shape 3"]:
    return np.broadcast_to(samples, (*samples.shape[:-1], 3))
