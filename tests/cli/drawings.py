"""One small scene, and the many ways in which people save it and draw on it."""

import struct
import zlib

import imagecodecs
import numpy as np
import scipy.ndimage
import tifffile
from PIL import ExifTags, Image

RED, GREEN, BLUE = (237, 28, 36), (34, 177, 76), (0, 0, 255)
WHITE, BLACK = (255, 255, 255), (0, 0, 0)

_ROWS, _COLS = np.indices((48, 64))
OBJECT = (abs(_ROWS - 19.5) < 12) & (abs(_COLS - 19.5) < 12)
SECOND_OBJECT = (_ROWS >= 32) & (_COLS >= 40)


def scene(three=False):
    image = np.where(OBJECT[..., None], (200, 180, 150), (70, 80, 100))
    if three:
        image[SECOND_OBJECT] = (150, 120, 200)
    return (image + np.random.default_rng(0).normal(0, 2, image.shape)).round().astype(np.uint8)


def labels(three=False):
    drawn = np.zeros(OBJECT.shape, np.uint8)
    drawn[(abs(_ROWS - _COLS) <= 2) & (abs(_ROWS - 19) <= 6)] = 1
    drawn[4:26, 49:54] = drawn[39:43, 5:30] = 2
    if three:
        drawn[38:43, 45:60] = 3
    return drawn


PHOTO, LABELS = scene(), labels()
GREY = np.asarray(Image.fromarray(PHOTO).convert("L"))


def paint(backdrop, colours=(RED, BLUE), blur=0.0, drawn=LABELS):
    image = np.broadcast_to(backdrop, (*drawn.shape, 3))
    for k, colour in enumerate(colours, 1):
        cover = scipy.ndimage.gaussian_filter(1.0 * (drawn == k), blur)[..., None]
        image = image * (1 - cover) + cover * colour
    return image.round().astype(np.uint8)


def layer(colours=(RED, BLUE), blur=0.0):
    alpha = paint(BLACK, [WHITE] * len(colours), blur)[..., :1]
    straight = paint(BLACK, colours, blur) * (255 / np.maximum(alpha, 1))
    return np.dstack([straight.clip(0, 255).round().astype(np.uint8), alpha])


def indexed(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(np.array(colours, np.uint8).tobytes())
    return image


def exif(orientation):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    return tags


def save(path, image, **options):
    """Arrays go through tifffile or libpng where Pillow could not hold them."""
    if isinstance(image, Image.Image):
        image.save(path, **options)
    elif path.suffix == ".tif":
        options.setdefault("photometric", "rgb" if image.ndim == 3 else "minisblack")
        tifffile.imwrite(path, image, **options)
    elif image.dtype == np.uint16:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(image)))
    else:
        Image.fromarray(image).save(path, **options)
    return path


def _packed(samples, bits):
    """Rows of samples of `bits` each, which no encoder here writes."""
    digits = samples.reshape(len(samples), -1, 1).astype(int) >> np.arange(bits)[None, None, ::-1]
    return np.packbits(digits.reshape(len(samples), -1) & 1, axis=1)


def packed_tiff(path, image, bits, **options):
    rows = _packed(image, bits)
    save(path, rows.reshape(len(rows), -1, *image.shape[2:]), metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(image.shape[1])
        file.pages.first.tags["BitsPerSample"].overwrite((bits,) * np.atleast_3d(image).shape[2])
    return path


def packed_png(path, grey, bits, clear=None):
    chunks = [
        b"IHDR" + struct.pack(">II5B", *grey.shape[::-1], bits, 0, 0, 0, 0),
        *([] if clear is None else [b"tRNS" + clear.to_bytes(2)]),
        b"IDAT" + zlib.compress(np.pad(_packed(grey, bits), ((0, 0), (1, 0))).tobytes()),
        b"IEND",
    ]
    framed = ((len(x) - 4).to_bytes(4) + x + zlib.crc32(x).to_bytes(4) for x in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    return path


def premultiplied(path, image):
    colour = (image[..., :3] * (image[..., 3:] / 255)).round().astype(np.uint8)
    return save(path, np.dstack([colour, image[..., 3]]), extrasamples=["assocalpha"])


def imagej(path, image):
    """Each channel is a page of its own."""
    tifffile.imwrite(path, image, imagej=True, metadata={"axes": "CYX", "mode": "composite"})
    return path


def _kind(name, image, save=save, **options):
    return name, lambda folder: save(folder / name, image, **options)


def _opaque(image):
    return np.dstack([image, np.full(OBJECT.shape, np.iinfo(image.dtype).max, image.dtype)])


_PILLOW, _DEEP = Image.fromarray(PHOTO), PHOTO.astype(np.uint16)
_INK = {"photometric": "miniswhite"}

PHOTOS = dict(
    [
        *(_kind(f"rgb.{suffix}", _PILLOW) for suffix in ("png", "jpg", "tif", "bmp", "webp")),
        _kind("progressive.jpg", PHOTO, progressive=True),
        _kind("grey.png", GREY),
        _kind("grey.jpg", GREY),
        _kind("grey-alpha.png", _opaque(GREY)),
        _kind("rgba.png", _opaque(PHOTO)),
        _kind("rgba.tif", _PILLOW.convert("RGBA")),
        _kind("palette.png", _PILLOW.quantize(64)),
        _kind("palette.tif", _PILLOW.quantize(64)),
        _kind("cmyk.jpg", _PILLOW.convert("CMYK")),
        _kind("cmyk.tif", _PILLOW.convert("CMYK")),
        _kind("jpeg-inside.tif", PHOTO, compression="jpeg"),
        _kind("white-is-zero.tif", 255 - GREY, **_INK),
        _kind("planar.tif", np.moveaxis(PHOTO, -1, 0), planarconfig="separate"),
        _kind("grey-16.png", GREY * np.uint16(257)),
        _kind("grey-12.tif", GREY * np.uint16(16), byteorder=">"),
        _kind("grey-alpha-16.png", _opaque(GREY + np.uint16(30_000))),
        _kind("rgb-16.png", _DEEP * 257),
        _kind("rgb-faint-16.png", _DEEP + 30_720),
        _kind("rgb-faint-16.tif", _DEEP + 30_720, compression="lzw"),
        _kind("packed-12.tif", GREY * np.uint16(16), packed_tiff, bits=12),
        _kind("packed-rgb-12.tif", _DEEP * 16, packed_tiff, bits=12),
        _kind("packed-white-is-zero.tif", 15 - GREY // 16, packed_tiff, bits=4, **_INK),
        _kind("composite.tif", np.moveaxis(_DEEP, -1, 0), imagej),
        _kind("signed.tif", GREY.astype(np.int16) - 1000),
        _kind("float.tif", GREY * np.float32(1e-4) - 3),
        _kind("rgb-float.tif", PHOTO / 255, compression="zlib", predictor=True),
        _kind("turned.jpg", np.rot90(PHOTO), exif=exif(6)),
    ]
)

STROKES = dict(
    [
        *(_kind(f"numbers.{suffix}", LABELS) for suffix in ("png", "tif", "bmp")),
        _kind("numbers.webp", LABELS, lossless=True),
        _kind("numbers-16.png", LABELS.astype(np.uint16)),
        _kind("numbers-float.tif", LABELS.astype(np.float32)),
        _kind("numbers-rgb.png", np.dstack([LABELS] * 3)),
        _kind("levels.png", np.uint8([0, 255, 128])[LABELS]),
        _kind("levels.jpg", np.uint8([0, 255, 128])[LABELS]),
        _kind("levels-soft.png", paint(BLACK, [WHITE, (128,) * 3], 0.7)),
        _kind("levels-on-grey.png", np.uint8([128, 255, 0])[LABELS]),
        _kind("levels-16.png", np.uint16([0, 600, 500])[LABELS]),
        _kind("numbers-2.tif", LABELS, packed_tiff, bits=2),
        _kind("levels-on-white-4.tif", np.uint8([15, 8, 0])[LABELS], packed_tiff, bits=4),
        _kind("levels-on-white-2.tif", np.uint8([3, 1, 0])[LABELS], packed_tiff, bits=2),
        _kind("on-white-12.tif", paint(WHITE) * np.uint16(16), packed_tiff, bits=12),
        _kind("on-white-4.tif", paint(WHITE) // 17, packed_tiff, bits=4),
        _kind("on-photo-12.tif", paint(PHOTO) * np.uint16(16), packed_tiff, bits=12),
        _kind("on-photo-composite.tif", np.moveaxis(paint(PHOTO), -1, 0), imagej),
        _kind("layer-premultiplied.tif", layer([WHITE, (128,) * 3], 1.5), premultiplied),
        _kind("indices.png", indexed(LABELS, [BLACK, BLUE, WHITE])),
        _kind("indices.tif", indexed(LABELS, [BLACK, BLUE, WHITE])),
        _kind("indices-clear.png", indexed(LABELS, [BLACK, BLUE, WHITE]), transparency=0),
        _kind("palette.png", indexed(2 - LABELS, [BLUE, RED, WHITE])),
        _kind("on-white.png", paint(WHITE)),
        _kind("on-white-16.png", paint(WHITE) * np.uint16(257)),
        _kind("on-white-soft.png", paint(WHITE, blur=1)),
        _kind("on-white-soft.jpg", paint(WHITE, blur=1)),
        _kind("on-white.jpg", paint(WHITE), quality=50),
        _kind("on-white.webp", paint(WHITE)),
        _kind("on-black.jpg", paint(BLACK, [GREEN, RED])),
        _kind("on-green-soft.png", paint(GREEN, [WHITE, BLACK], 1)),
        _kind("layer.png", layer()),
        _kind("layer-soft.png", layer(blur=1)),
        _kind("layer-soft.webp", layer(blur=1)),
        _kind("layer-black-white.png", layer([WHITE, BLACK], 1)),
        _kind("on-photo.png", paint(PHOTO)),
        _kind("on-photo.jpg", paint(PHOTO)),
        _kind("on-photo-soft.png", paint(PHOTO, blur=1)),
        _kind("on-photo-soft.jpg", paint(PHOTO, [GREEN, RED], 1)),
        _kind("on-photo-black-white.png", paint(PHOTO, [WHITE, BLACK], 0.7)),
        _kind("on-grey-copy.jpg", paint(GREY[..., None], blur=0.7)),
        _kind("turned.png", np.rot90(LABELS, 2), exif=exif(3)),
    ]
)
