"""Reads a photograph and its strokes, upright and of one size, or says why it cannot."""

import logging
import math
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
from jaxtyping import Num
from PIL import ExifTags, Image, PngImagePlugin, UnidentifiedImageError
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

from . import CommandError, reason
from .picture import Picture

_MAX_MEGAPIXELS = 64
_MAX_CHANNELS = 8
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LOSSLESS_WEBP_CHUNK = b"VP8L"
# Editors keep their metadata in a PNG's text, of which Pillow refuses more than 1 MB in a piece.
PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY
_PNG_BIT_DEPTH_AT = 24
_CHANNELS = {"MINISWHITE": 1, "MINISBLACK": 1, "PALETTE": 1, "RGB": 3, "SEPARATED": 4}


def read_pair(photo_path: Path, strokes_path: Path) -> tuple[Picture, Picture]:
    photo, strokes = read_picture(photo_path), read_picture(strokes_path)
    size, found = photo.samples.shape[1::-1], strokes.samples.shape[1::-1]
    if found != size and strokes.orientation == 1:
        # They can only have been drawn by a program that ignores the photograph's EXIF tag.
        strokes = strokes.turned(photo.orientation)
    if strokes.samples.shape[1::-1] != size:
        raise CommandError(
            f"the sizes differ: {photo_path} is {size[0]} by {size[1]} pixels, "
            f"and {strokes_path} is {found[0]} by {found[1]} pixels"
        )
    return photo, strokes


def read_picture(path: Path) -> Picture:
    """The first image of a file, upright. A decoder's remarks on metadata are kept quiet."""
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            picture = _tiff(path) if file.read(4) in _TIFF_SIGNATURES else _bitmap(path)
    except Image.DecompressionBombError as error:
        raise CommandError(f"{path} is past the limit of {_MAX_MEGAPIXELS} megapixels") from error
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
    if not np.isfinite(picture.samples).all():
        raise CommandError(f"{path} has pixels that are NaN or infinite")
    return picture.turned(picture.orientation)


def _check_size(width: int, height: int) -> None:
    if width * height > _MAX_MEGAPIXELS * 10**6:
        raise Image.DecompressionBombError


def _bitmap(path: Path) -> Picture:
    with Image.open(path, formats=("JPEG", "PNG", "BMP", "WEBP")) as image:
        _check_size(*image.size)
        if image.format == "PNG":  # Pillow cuts 16-bit colour to 8 bits, and skips checksums.
            channels = np.atleast_3d(imagecodecs.png_decode(data := path.read_bytes()))
            bits = data[_PNG_BIT_DEPTH_AT] if image.mode == "L" else 8 * channels.itemsize
        else:
            channels, bits = np.asarray(image.convert("RGBA")), 8
        # The decoder stretches the samples of 2 and 4 bits, which may be numbers of classes.
        white = 2**bits - 1
        return Picture.of(channels // (np.iinfo(channels.dtype).max // white), white)._replace(
            indices=np.asarray(image) if image.mode == "P" else None,
            orientation=_orientation(image.getexif().get(ExifTags.Base.Orientation, 1)),
            lossy=image.format in ("JPEG", "MPO")
            or (image.format == "WEBP" and _LOSSLESS_WEBP_CHUNK not in path.read_bytes()),
        )


def _orientation(tag: int | str) -> int:
    try:
        return int(tag)
    except (TypeError, ValueError):
        raise ValueError(f"its EXIF orientation is {tag!r}, and not a number") from None


def _tiff(path: Path) -> Picture:
    """With tifffile, since Pillow reads neither 12-bit nor float colour."""
    with TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it is truncated, or holds no image")
        page, wanted = file.pages.first, _channel_pages(file)
        _check_size(page.imagewidth, page.imagelength)
        if (count := max(len(wanted), page.samplesperpixel)) > _MAX_CHANNELS:
            raise ValueError(f"it has {count} channels, and the limit is {_MAX_CHANNELS}")
        planes = _planes(file, wanted).reshape(-1, *page.shaped[1:])[:, 0]
        channels = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        return _interpret(page, channels)._replace(
            orientation=_orientation(page.tags.valueof("Orientation", 1)),
            lossy=page.compression == COMPRESSION.JPEG,
        )


def _planes(file: TiffFile, wanted: range) -> np.ndarray:
    """ImageJ may give only the first page a directory, and then the others follow its samples."""
    first, pages = file.pages.first, len(file.pages)
    if pages == 1 < len(wanted) and first.is_contiguous:
        if first.dataoffsets[0] + len(wanted) * first.nbytes > file.filehandle.size:
            raise ValueError("it is truncated")
        file.filehandle.seek(first.dataoffsets[0])
        dtype = np.dtype(first.dtype).newbyteorder(file.byteorder)
        return file.filehandle.read_array(dtype, len(wanted) * first.size)
    ends = (np.add(file.pages[k].dataoffsets, file.pages[k].databytecounts) for k in wanted)
    if wanted[-1] >= pages or max(map(max, ends)) > file.filehandle.size:
        raise ValueError("it is truncated")
    return file.asarray(wanted)


def _channel_pages(file: TiffFile) -> range:
    """An ImageJ composite and an OME-TIFF give each channel of their first picture a page."""
    if file.pages.first.samplesperpixel > 1:
        return range(1)
    if (tags := file.imagej_metadata) and tags.get("mode") == "composite":
        return range(tags.get("channels", 1))
    if file.is_ome and "C" in (stack := file.series[0]).axes and len(stack) <= len(file.pages):
        count, *within = stack.shape[stack.axes.index("C") : -2]
        return range(0, count * math.prod(within), math.prod(within))
    return range(1)


def _interpret(page: TiffPage, channels: Num[np.ndarray, "height width channels"]) -> Picture:
    """Applies the tags that say what the samples mean, which tifffile leaves to its caller."""
    model, extra = PHOTOMETRIC(page.photometric).name, next(iter(page.extrasamples), None)
    has_alpha = extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    if model == "YCBCR" and page.compression == COMPRESSION.JPEG:
        model = "RGB"  # The JPEG decoder has converted it.
    if model not in _CHANNELS or channels.dtype.kind == "c":
        raise ValueError(f"its samples are {model} {channels.dtype}; save it as RGB")
    channels = channels.astype(np.uint8) if channels.dtype == bool else channels
    kind = channels.dtype.kind
    white = 1 if kind == "f" else 2 ** (int(np.max(page.bitspersample)) - (kind == "i")) - 1
    count, bands = channels.shape[-1], model == "MINISBLACK" and extra is not None and not has_alpha
    if count > page.samplesperpixel or bands:  # They came from several pages, or are a camera's.
        return Picture(np.pad(channels, ((0, 0), (0, 0), (0, max(0, 3 - count)))), white)
    if model == "PALETTE" and page.colormap is not None:
        palette = (page.colormap >> 8 * (page.colormap.max() > 255)).T.astype(np.uint8)
        return Picture.of(palette[channels[..., 0]], 255)._replace(indices=channels[..., 0])

    colour, alpha, _ = np.split(channels, [_CHANNELS[model], _CHANNELS[model] + has_alpha], axis=-1)
    if extra == EXTRASAMPLE.ASSOCALPHA:
        colour = (colour / np.where(alpha > 0, alpha / white, 1)).clip(max=white)
    if model in ("MINISWHITE", "SEPARATED"):
        colour = white - colour
    if model == "SEPARATED":
        colour = colour[..., :3] * (colour[..., 3:] / np.float32(white))
    colour = (colour if kind == "f" else colour.round()).astype(channels.dtype)
    return Picture.of(np.dstack([colour, alpha]), white)
