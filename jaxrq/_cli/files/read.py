"""Reads a photograph and its strokes, upright and of one size, or says why it cannot."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from . import bitmap, tiff
from .errors import CommandError, reason
from .picture import Picture

MAX_MEGAPIXELS = 64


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
        picture = tiff.decode(path) if _is_tiff(path) else bitmap.decode(path)
    if picture.samples.dtype.kind == "f" and not np.isfinite(picture.samples).all():
        raise CommandError(f"{path} has pixels that are NaN or infinite")
    return picture.turned(picture.orientation)


def _checked_shape(path: Path) -> tuple[int, int]:
    """The stored height and width, from the header alone."""
    with _reading(path):
        shape = tiff.shape(path) if _is_tiff(path) else bitmap.shape(path)
    if shape[0] * shape[1] > MAX_MEGAPIXELS * 10**6:
        raise CommandError(
            f"{path} is {_size(shape)}, past the limit of {MAX_MEGAPIXELS} megapixels"
        )
    return shape


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in tiff.SIGNATURES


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
