import os
import stat
import struct

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

from jaxrq._cli import CommandError, write
from jaxrq._cli.picture import as_bytes, stretched
from jaxrq._cli.read import read_pair, read_picture
from jaxrq._cli.strokes import decode
from tests.cli.drawings import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    LABELS,
    PHOTO,
    PHOTOS,
    RED,
    STROKES,
    WHITE,
    exif,
    imagej,
    labels,
    packed_png,
    packed_tiff,
    paint,
    premultiplied,
    save,
)


def strokes_of(path, photo=PHOTO):
    photo, drawn = read_pair(save(path.with_name("photo.png"), photo), path)
    return decode(drawn, photo)


def assert_same_strokes(found, drawn):
    """Most of each stroke is labelled, and nothing beyond its soft edge."""
    assert len(found.pens) == drawn.max()
    for k in range(1, drawn.max() + 1):
        assert np.mean(found.labels[drawn == k] == k) > 0.5
        assert scipy.ndimage.binary_dilation(drawn == k, iterations=2)[found.labels == k].all()


@pytest.mark.parametrize("kind", PHOTOS)
def test_each_kind_of_photograph_shows_the_scene(kind, tmp_path):
    seen = stretched(read_picture(PHOTOS[kind](tmp_path)).flattened())
    expected = PHOTO if seen.shape[-1] == 3 else GREY[..., None]
    assert np.abs(seen - stretched(expected)).mean() < 0.06


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("image", [GREY, PHOTO], ids=["grey", "rgb"])
def test_sixteen_bits_are_all_kept(image, suffix, tmp_path):
    faint = image + np.uint16(40_000)
    picture = read_picture(save(tmp_path / f"faint{suffix}", faint))
    np.testing.assert_array_equal(picture.samples.squeeze(), faint)


@pytest.mark.parametrize("bits", [2, 4, 12])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_white_follows_the_depth_of_a_tiff(bits, photometric, tmp_path):
    thirds = np.tile(np.arange(4), (3, 2))
    stored = thirds if photometric == "minisblack" else 3 - thirds
    path = tmp_path / "packed.tif"
    picture = read_picture(
        packed_tiff(path, stored * (2**bits // 3), bits, photometric=photometric)
    )
    np.testing.assert_array_equal(as_bytes(picture.samples[..., 0], picture.white), 85 * thirds)


@pytest.mark.parametrize("bits", [2, 4, 8, 16])
def test_the_transparent_value_of_a_grey_png(bits, tmp_path):
    grey = np.array([1, 2**bits - 1, 0])[LABELS]
    picture = read_picture(packed_png(tmp_path / "clear.png", grey, bits, clear=1))
    np.testing.assert_array_equal(picture.alpha, 255 * (LABELS > 0))


def test_premultiplied_colours_are_restored(tmp_path):
    image = np.dstack([PHOTO, np.full_like(GREY, 128)])
    picture = read_picture(premultiplied(tmp_path / "half.tif", image))
    np.testing.assert_allclose(picture.samples.astype(int), PHOTO, atol=1)


@pytest.mark.parametrize(("axes", "ome"), [("ZCYX", False), ("ZCYX", True), ("CZYX", True)])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_every_channel_of_the_first_slice_is_read(count, axes, ome, tmp_path):
    channels, path = np.dstack([PHOTO, LABELS])[..., :count], tmp_path / "stack.tif"
    stack = np.stack([np.moveaxis(x, -1, 0) for x in (channels, ~channels)], axes.index("Z"))
    tags = {"axes": axes} if ome else {"axes": axes, "mode": "composite"}
    tifffile.imwrite(path, stack, imagej=not ome, ome=ome, photometric="minisblack", metadata=tags)
    samples = read_picture(path).samples
    np.testing.assert_array_equal(samples[..., :count], channels)
    assert not samples[..., count:].any()


@pytest.mark.parametrize("axes", ["CYX", "ZYX"])
def test_a_stack_that_is_no_composite_gives_its_first_page(axes, tmp_path):
    tags = {"axes": axes, "mode": "grayscale"}
    tifffile.imwrite(tmp_path / "stack.tif", np.array([GREY, LABELS]), imagej=True, metadata=tags)
    np.testing.assert_array_equal(read_picture(tmp_path / "stack.tif").samples, GREY[..., None])


def test_too_many_channels_are_refused(tmp_path):
    with pytest.raises(CommandError, match="9 channels, and the limit is 8"):
        read_picture(imagej(tmp_path / "nine.tif", np.array([GREY] * 9)))


def test_what_is_transparent_in_a_photograph_is_white(tmp_path):
    cut_out = np.dstack([PHOTO, np.uint8(255) * (LABELS == 0)])
    seen = read_picture(save(tmp_path / "cut-out.png", cut_out)).flattened()
    np.testing.assert_array_equal(seen, paint(PHOTO, [WHITE, WHITE]))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientations_agree_with_pillow(orientation, suffix, tmp_path):
    image = Image.fromarray(PHOTO)
    path = save(tmp_path / f"turned{suffix}", image, exif=exif(orientation), lossless=True)
    image.getexif().update(exif(orientation))
    np.testing.assert_array_equal(read_picture(path).samples, ImageOps.exif_transpose(image))


@pytest.mark.parametrize(
    ("orientation", "photo_turns", "strokes_turns"), [(6, 1, 0), (6, 1, 1), (3, 2, 0)]
)
def test_strokes_without_a_tag_are_upright_if_they_fit(
    orientation, photo_turns, strokes_turns, tmp_path
):
    photo = save(tmp_path / "photo.jpg", np.rot90(PHOTO, photo_turns), exif=exif(orientation))
    _, strokes = read_pair(photo, save(tmp_path / "strokes.png", np.rot90(LABELS, strokes_turns)))
    np.testing.assert_array_equal(strokes.samples[..., 0], LABELS)


@pytest.mark.parametrize("kind", PHOTOS)
def test_a_truncated_file_of_any_kind_is_refused(kind, tmp_path, capfd):
    path = PHOTOS[kind](tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(CommandError, match="damaged"):
        read_picture(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("kind", STROKES)
def test_each_kind_of_strokes_gives_the_labels(kind, tmp_path):
    assert_same_strokes(strokes_of(STROKES[kind](tmp_path)), LABELS)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
@pytest.mark.parametrize("blur", [0, 1])
@pytest.mark.parametrize("ground", ["white", "colour photograph", "grey photograph"])
def test_three_colours_among_texture(ground, blur, suffix, tmp_path):
    photo = skimage.data.astronaut()[::2, ::2][:192]
    photo = photo[..., 1:2] if ground == "grey photograph" else photo
    drawn = np.kron(labels(three=True), np.ones((4, 4), np.uint8))
    drawn *= scipy.ndimage.binary_erosion(drawn, iterations=5)
    image = paint(WHITE if ground == "white" else photo, [(0, 255, 0), RED, BLUE], blur, drawn)
    found = strokes_of(save(tmp_path / f"strokes{suffix}", image), photo.squeeze())
    assert_same_strokes(found, drawn)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
@pytest.mark.parametrize("opacity", [0.5, 0.8])
def test_a_translucent_brush_on_a_photograph(opacity, suffix, tmp_path):
    photo = skimage.data.chelsea()[:144, 100:292]
    drawn = np.kron(LABELS, np.ones((3, 3), np.uint8))
    image = opacity * paint(photo, [(0, 255, 0), BLUE], drawn=drawn) + (1 - opacity) * photo
    path = save(tmp_path / f"strokes{suffix}", image.round().astype(np.uint8))
    assert_same_strokes(strokes_of(path, photo), drawn)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_strokes_that_cross_make_no_third_class(suffix, tmp_path):
    drawn = np.zeros_like(LABELS)
    drawn[20:26, 5:60], drawn[4:44, 30:36] = 1, 2
    path = save(tmp_path / f"cross{suffix}", paint(WHITE, blur=0.8, drawn=drawn))
    assert_same_strokes(strokes_of(path), drawn)


def test_a_wide_soft_brush_makes_no_rings(tmp_path):
    drawn = np.kron(LABELS, np.ones((12, 12), np.uint8))
    path = save(tmp_path / "wide.png", paint(BLACK, [WHITE, (128,) * 3], 8, drawn))
    assert_same_strokes(strokes_of(path, np.kron(GREY, np.ones((12, 12), np.uint8))), drawn)


def test_hard_strokes_may_be_single_pixels_of_close_colours(tmp_path):
    drawn = np.zeros_like(LABELS)
    drawn[10, 10], drawn[30, 50] = 1, 2
    path = save(tmp_path / "dots.png", paint(WHITE, [(255, 20, 20), (255, 0, 0)], drawn=drawn))
    np.testing.assert_array_equal(strokes_of(path).labels, drawn)


def test_a_thin_line_of_one_number_may_run_along_another(tmp_path):
    drawn = np.zeros_like(LABELS)
    drawn[10:20], drawn[20] = 1, 2
    np.testing.assert_array_equal(strokes_of(save(tmp_path / "line.png", drawn)).labels, drawn)


def test_labels_may_cover_most_of_the_picture(tmp_path):
    drawn = np.broadcast_to(np.repeat(np.uint8([1, 0, 2]), [20, 4, 40]), LABELS.shape)
    np.testing.assert_array_equal(strokes_of(save(tmp_path / "dense.png", drawn)).labels, drawn)


def test_strokes_on_an_eight_bit_copy_of_a_faint_photograph(tmp_path):
    shown = (255 * stretched(GREY[..., None])).round()
    path = save(tmp_path / "copy.png", paint(shown))
    assert_same_strokes(strokes_of(path, GREY + np.uint16(3000)), LABELS)


def test_colours_are_ordered_from_light_to_dark(tmp_path):
    image = paint(WHITE, [BLUE, GREEN, RED], drawn=labels(three=True))
    found = strokes_of(save(tmp_path / "strokes.png", image))
    assert [pen.colour for pen in found.pens] == [GREEN, RED, BLUE]
    np.testing.assert_array_equal(found.labels, np.array([0, 3, 1, 2])[labels(three=True)])


def test_new_files_follow_the_umask_and_old_ones_keep_their_mode(tmp_path):
    new, old = tmp_path / "new.png", save(tmp_path / "old.png", PHOTO)
    usual = old.stat().st_mode
    old.chmod(0o640)
    write.write_all(dict.fromkeys([new, old], Image.fromarray(GREY)))
    assert new.stat().st_mode == usual
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    np.testing.assert_array_equal(Image.open(old), GREY)


def test_a_link_is_written_through(tmp_path):
    link, target = tmp_path / "link.png", tmp_path / "target.png"
    link.symlink_to(target)
    write.write_all({link: Image.fromarray(GREY)})
    assert link.is_symlink()
    np.testing.assert_array_equal(Image.open(target), GREY)


def test_if_one_output_fails_none_is_touched(tmp_path):
    mask = save(tmp_path / "mask.png", PHOTO)
    images = {mask: Image.fromarray(GREY), tmp_path / "overlay.jpg": Image.new("RGBA", (4, 4))}
    with pytest.raises(CommandError, match=r"cannot write .*overlay\.jpg"):
        write.write_all(images)
    assert os.listdir(tmp_path) == ["mask.png"]
    np.testing.assert_array_equal(Image.open(mask), PHOTO)


def test_a_painted_copy_in_the_place_of_the_photograph_is_refused(tmp_path):
    photo = skimage.data.coffee()
    copy = photo.copy()
    copy[100:106, 200:400], copy[20:300, 30:36] = (255, 255, 0), (0, 0, 255)
    paths = tmp_path / "copy.png", tmp_path / "photo.png"
    for image, path in zip((copy, photo), paths, strict=True):
        Image.fromarray(image).save(path)
    first, second = read_pair(*paths)
    assert len(decode(first, second).pens) == 2
    with pytest.raises(CommandError, match="give the photograph first"):
        decode(second, first)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_every_band_of_a_tiff_that_is_marked_as_grey_is_read(count, planar, tmp_path):
    bands = np.random.default_rng(0).integers(4096, size=(9, 11, count), dtype=np.uint16)
    stored = bands if planar == "contig" else np.moveaxis(bands, -1, 0)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", planarconfig=planar)
    picture = read_picture(tmp_path / "a.tif")
    assert np.array_equal(picture.samples[..., :count], bands)
    assert picture.alpha is None


@pytest.mark.parametrize("bits", [2, 4])
def test_numbers_of_classes_in_a_grey_png_of_few_bits(bits, tmp_path):
    found = strokes_of(packed_png(tmp_path / "strokes.png", LABELS, bits))
    assert np.array_equal(found.labels, LABELS)


def test_a_png_with_long_compressed_text(tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("workflow", "words " * 2_000_000, zip=True)
    Image.fromarray(PHOTO).save(tmp_path / "a.png", pnginfo=text)
    assert np.array_equal(read_picture(tmp_path / "a.png").samples, PHOTO)


@pytest.mark.parametrize("byteorder", "<>")
def test_an_imagej_composite_with_a_single_directory(byteorder, tmp_path):
    path, planes = tmp_path / "a.tif", np.moveaxis(PHOTO, -1, 0) * np.uint16(9)
    options = {"imagej": True, "truncate": True, "byteorder": byteorder}
    tifffile.imwrite(path, planes, metadata={"axes": "CYX", "mode": "composite"}, **options)
    assert np.array_equal(read_picture(path).samples, np.moveaxis(planes, 0, -1))
    path.write_bytes(path.read_bytes()[: -planes[0].nbytes])
    with pytest.raises(CommandError, match="truncated"):
        read_picture(path)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_an_orientation_that_is_stored_as_text(suffix, tmp_path):
    def read(text):
        entry = struct.pack("<HHI4s", 0x0112, 2, len(text) + 1, text)
        tags = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 1) + entry + bytes(4)
        Image.fromarray(PHOTO).save(path := tmp_path / f"a{suffix}", exif=tags)
        return read_picture(path)

    assert np.array_equal(read(b"6").samples, np.rot90(read(b"1").samples, -1))
    with pytest.raises(CommandError, match="orientation is 'top', and not a number"):
        read(b"top")
