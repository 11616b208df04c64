"""Reads JPEG, PNG, BMP and WebP."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from .picture import Picture

_FORMATS = ("JPEG", "PNG", "BMP", "WEBP")
_LOSSLESS_WEBP_CHUNK = b"VP8L"
_PNG_DEPTH_OFFSET = 24


def shape(path: Path) -> tuple[int, int]:
    with Image.open(path, formats=_FORMATS) as image:
        return image.height, image.width


def decode(path: Path) -> Picture:
    with Image.open(path, formats=_FORMATS) as image:
        image.verify()  # Decoding alone skips the checksums of a PNG.
    with Image.open(path, formats=_FORMATS) as image:
        picture = _deep_png(path) if _is_deep_png(image, path) else _eight_bits(image)
        return picture._replace(
            orientation=image.getexif().get(ExifTags.Base.Orientation, 1),
            lossy=_is_lossy(image, path),
        )


def _is_lossy(image: Image.Image, path: Path) -> bool:
    if image.format == "WEBP":
        return _LOSSLESS_WEBP_CHUNK not in path.read_bytes()
    return image.format in ("JPEG", "MPO")


def _is_deep_png(image: Image.Image, path: Path) -> bool:
    with path.open("rb") as file:
        return image.format == "PNG" and file.read(_PNG_DEPTH_OFFSET + 1)[-1] == 16


def _deep_png(path: Path) -> Picture:
    """Pillow would drop the low byte of each colour."""
    return Picture.of(np.atleast_3d(imagecodecs.png_decode(path.read_bytes())))


def _eight_bits(image: Image.Image) -> Picture:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    channels = np.asarray(image if image.mode == mode else image.convert(mode))
    picture = Picture.of(np.atleast_3d(channels))
    return picture._replace(indices=np.asarray(image) if image.mode == "P" else None)
