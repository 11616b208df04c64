"""Reads TIFF with tifffile, since Pillow cuts 16-bit colour to 8 bits and refuses float colour."""

from pathlib import Path

import numpy as np
from jaxtyping import Num, Shaped, UInt
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

from .picture import Picture

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def shape(path: Path) -> tuple[int, int]:
    with TiffFile(path) as file:
        page = _first_page(file)
        return page.imagelength, page.imagewidth


def decode(path: Path) -> Picture:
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
