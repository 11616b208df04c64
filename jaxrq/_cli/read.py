"""Reads a photograph and its strokes, upright and of one size, or says why it cannot."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from jaxtyping import Float32, Num, Shaped, UInt, UInt8
from PIL import ExifTags, Image, UnidentifiedImageError
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

from . import CommandError, reason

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

MAX_MEGAPIXELS = 64

_FORMATS = ("JPEG", "PNG", "BMP", "WEBP")
_LOSSLESS_WEBP_CHUNK = b"VP8L"
_PNG_DEPTH_OFFSET = 24

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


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


def read_pair(photo_path: Path, strokes_path: Path) -> tuple[Picture, Picture]:
    paths = photo_path, strokes_path
    photo_shape, strokes_shape = map(_checked_shape, paths)
    if sorted(photo_shape) == sorted(strokes_shape):
        photo, strokes = map(read_picture, paths)
        if strokes.shape != photo.shape and strokes.orientation == 1:
            # They can only have been drawn by a program that ignores the photograph's EXIF tag.
            strokes = strokes.turned(photo.orientation)
        if strokes.shape == photo.shape:
            return photo, strokes
        photo_shape, strokes_shape = photo.shape, strokes.shape
    raise CommandError(
        f"the sizes differ: {photo_path} is {_size(photo_shape)}, "
        f"and {strokes_path} is {_size(strokes_shape)}"
    )


def read_picture(path: Path) -> Picture:
    """The first image of a file, upright."""
    _checked_shape(path)
    with _reading(path):
        picture = _decode_tiff(path) if _is_tiff(path) else _decode_bitmap(path)
    if picture.samples.dtype.kind == "f" and not np.isfinite(picture.samples).all():
        raise CommandError(f"{path} has pixels that are NaN or infinite")
    return picture.turned(picture.orientation)


def _checked_shape(path: Path) -> tuple[int, int]:
    """The stored height and width, from the header alone."""
    with _reading(path):
        shape = _tiff_shape(path) if _is_tiff(path) else _bitmap_shape(path)
    if shape[0] * shape[1] > MAX_MEGAPIXELS * 10**6:
        raise CommandError(
            f"{path} is {_size(shape)}, past the limit of {MAX_MEGAPIXELS} megapixels"
        )
    return shape


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF_SIGNATURES


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[1]} by {shape[0]} pixels"


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turns whatever a decoder raises into one line, and keeps its remarks on metadata quiet."""
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Image.DecompressionBombError as error:
        raise CommandError(f"{path} is past the limit of {MAX_MEGAPIXELS} megapixels") from error
    except UnidentifiedImageError as error:
        raise CommandError(f"{path} is damaged, or not a JPEG, PNG, TIFF, BMP or WebP") from error
    except MemoryError:
        raise
    except Exception as error:  # The decoders have no common class of errors.
        if isinstance(error, OSError) and error.filename:
            raise CommandError(f"cannot read {path}: {reason(error)}") from error
        raise CommandError(f"{path} is damaged or unsupported: {reason(error)}") from error
    finally:
        logging.disable(disabled)


def _bitmap_shape(path: Path) -> tuple[int, int]:
    with Image.open(path, formats=_FORMATS) as image:
        return image.height, image.width


def _decode_bitmap(path: Path) -> Picture:
    """JPEG, PNG, BMP or WebP."""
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


def _tiff_shape(path: Path) -> tuple[int, int]:
    with TiffFile(path) as file:
        page = _first_page(file)
        return page.imagelength, page.imagewidth


def _decode_tiff(path: Path) -> Picture:
    """With tifffile, since Pillow cuts 16-bit colour to 8 bits and refuses float colour."""
    with TiffFile(path) as file:
        page = _first_page(file)
        planes = page.asarray(squeeze=False)[:, 0]
        channels = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        return _interpret(page, channels)._replace(
            orientation=int(page.tags.valueof("Orientation", 1)),
            lossy=page.compression == COMPRESSION.JPEG,
        )


def _first_page(file: TiffFile) -> TiffPage:
    if not file.pages:
        raise ValueError("it is truncated, or holds no image")
    page = file.pages.first
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > file.filehandle.size:
        raise ValueError("it is truncated")
    return page


def _interpret(page: TiffPage, channels: Shaped[np.ndarray, "h w c"]) -> Picture:
    model = PHOTOMETRIC(page.photometric)
    if model == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        model = PHOTOMETRIC.RGB  # The JPEG decoder has converted it.
    if model not in _CHANNELS or channels.dtype.kind == "c":
        raise ValueError(f"its samples are {model.name} {channels.dtype}; save it as RGB")
    if channels.dtype == bool:
        channels = channels * np.uint8(255 if page.colormap is None else 1)
    if page.colormap is not None and model == PHOTOMETRIC.PALETTE:
        return _from_palette(channels[..., 0], page.colormap)

    colour, extra = np.split(channels, [_CHANNELS[model]], axis=-1)
    if model in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED):
        colour = _from_ink(colour)
    if page.extrasamples and page.extrasamples[0] in _ALPHAS:
        colour = np.concatenate([colour, extra[..., :1]], axis=-1)
    return Picture.of(colour)


def _from_palette(indices: UInt[np.ndarray, "h w"], colormap: UInt[np.ndarray, "3 n"]) -> Picture:
    palette = (colormap >> 8 if colormap.max() > 255 else colormap).T.astype(np.uint8)
    return Picture.of(palette[indices])._replace(indices=indices)


def _from_ink(ink: Num[np.ndarray, "h w inks"]) -> Num[np.ndarray, "h w channels"]:
    """Grey from black ink, or RGB from CMYK."""
    white = 1 if ink.dtype.kind == "f" else np.iinfo(ink.dtype).max
    light = white - ink
    if ink.shape[-1] == 1:
        return light
    return (light[..., :3] * (light[..., 3:] / np.float32(white))).astype(ink.dtype)
