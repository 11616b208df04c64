import importlib.metadata
import os
import shlex
import signal
import struct
import subprocess
import sys
import time
import types
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
import skimage.data
from PIL import Image

import jaxrq
from jaxrq._cli import main as cli
from jaxrq._cli.segment import persistent_compilation, stages
from tests.cli.drawings import (
    BLUE,
    GREEN,
    GREY,
    LABELS,
    OBJECT,
    PHOTO,
    PHOTOS,
    RED,
    SECOND_OBJECT,
    STROKES,
    WHITE,
    imagej,
    labels,
    paint,
    save,
    scene,
)

SEGMENT = "jaxrq._cuts.segment"
INPUTS = ["photo.png", "strokes.png"]


@pytest.fixture(autouse=True)
def _folder_with_inputs(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.chdir(tmp_path)
    save(Path("photo.png"), PHOTO)
    save(Path("strokes.png"), LABELS)
    chosen = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", chosen)


def segment(*options, photo="photo.png", strokes="strokes.png", mask="mask.png"):
    cli.main(["segment", str(photo), str(strokes), "-o", mask, *options])
    return np.asarray(Image.open(mask))


def replace_solver(monkeypatch, function):
    monkeypatch.setitem(sys.modules, SEGMENT, types.SimpleNamespace(segment=function))


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


class Refusal(NamedTuple):
    status: int
    message: str


@pytest.fixture
def refused(capfd, monkeypatch):
    """Runs a command that must end in one line and change no file, by default before solving."""
    replace_solver(monkeypatch, lambda *_, **__: pytest.fail("The solver was reached."))

    def run(*options, **paths):
        before = contents()
        with pytest.raises(SystemExit) as ending:
            segment(*options, **paths)
        out, err = capfd.readouterr()
        assert ending.value.code != 0
        assert (out, err.count("\n")) == ("", 1)
        assert contents() == before
        return Refusal(ending.value.code, err)

    return run


def assert_is_the_object(mask):
    assert set(np.unique(mask)) == {0, 255}
    assert np.mean((mask == 255) == OBJECT) > 0.99


def test_the_mask_is_white_on_the_first_class(capsys):
    assert_is_the_object(segment())
    out, err = capsys.readouterr()
    assert "value 1 -> mask value 255" in out
    assert "value 2 -> mask value 0" in out
    assert err == ""
    assert sorted(os.listdir()) == ["mask.png", *INPUTS]


@pytest.mark.parametrize("kind", PHOTOS)
def test_each_kind_of_photograph_gives_the_same_mask(kind):
    assert np.mean(segment(photo=PHOTOS[kind](Path())) == segment()) > 0.99


@pytest.mark.parametrize("kind", STROKES)
def test_each_kind_of_strokes_gives_the_same_mask(kind):
    assert np.mean(segment(strokes=STROKES[kind](Path())) == segment()) > 0.99


@pytest.mark.parametrize("suffix", [".PNG", ".tif", ".bmp"])
def test_masks_in_other_formats(suffix):
    assert_is_the_object(segment(mask=f"mask{suffix}"))


@pytest.mark.slow
def test_three_colours_are_counted_from_one_and_shown_as_drawn(capsys):
    save(Path("photo.png"), scene(three=True))
    save(Path("strokes.png"), paint(WHITE, [GREEN, RED, BLUE], drawn=labels(three=True)))
    assert np.mean(segment() == np.select([OBJECT, SECOND_OBJECT], [1, 3], 2)) > 0.99
    assert Image.open("mask.png").convert("RGB").getpixel((19, 19)) == GREEN
    assert "colour #0000ff -> mask value 3" in capsys.readouterr().out


@pytest.mark.slow
def test_an_object_that_only_the_fourth_channel_shows():
    photo = imagej(Path("four.tif"), np.array([np.full_like(GREY, 9)] * 3 + [GREY]))
    assert_is_the_object(segment("--overlay", "overlay.png", photo=photo))


def test_three_numbers_are_kept():
    save(Path("photo.png"), scene(three=True))
    save(Path("strokes.png"), np.uint8([0, 2, 5, 7])[labels(three=True)])
    assert np.mean(segment() == np.select([OBJECT, SECOND_OBJECT], [2, 7], 5)) > 0.99


@pytest.mark.parametrize("kind", ["rgb.png", "grey-12.tif"])
def test_the_overlay_tints_each_region_with_its_colour(kind):
    strokes = STROKES["on-white.png"](Path())
    segment("--overlay", "overlay.png", photo=PHOTOS[kind](Path()), strokes=strokes)
    overlay = np.asarray(Image.open("overlay.png"))
    assert overlay[12, 26].argmax() == 0
    assert overlay[20, 40].argmax() == 2
    assert tuple(overlay[19, 19]) == RED
    assert overlay[2:6, 2:40].std(axis=(0, 1)).min() > 0  # The photograph shows through.


def folders(**sizes):
    """Crops of the photograph and of its strokes, under these names."""
    for folder, image, suffix in (("photos", PHOTO, "TIF"), ("strokes", LABELS, "png")):
        Path(folder).mkdir()
        for name, (height, width) in sizes.items():
            Image.fromarray(image[:height, :width]).save(f"{folder}/{name}.{suffix}")
    return ["segment", "photos", "strokes", "-o", "masks"]


def test_a_folder_of_mixed_sizes_compiles_once(compilations, capsys):
    sizes = {"a": (48, 64), "b.1": (47, 60), "c": (45, 63)}
    command = folders(**sizes)
    Path("photos/notes.txt").touch()
    Path("photos/.hidden.png").touch()
    segment()
    compilations.clear()
    cli.main([*command, "--overlay", "overlays", "--progress"])
    assert not compilations
    for name, (height, width) in sizes.items():
        mask = np.asarray(Image.open(f"masks/{name}.png"))
        assert np.mean((mask == 255) == OBJECT[:height, :width]) > 0.99
        assert Image.open(f"overlays/{name}.png").size == (width, height)
    out, err = capsys.readouterr()
    assert f"Wrote {Path('masks/c.png')} and {Path('overlays/c.png')}" in out
    assert "2/3" in err


def test_a_bad_photograph_does_not_stop_a_folder(capsys):
    command = folders(**dict.fromkeys("abcde", LABELS.shape))
    Path("photos/a.TIF").write_text("some text")
    Path("strokes/b.png").unlink()
    save(Path("photos/c.png"), PHOTO)
    Path("masks").mkdir()
    os.link("strokes/e.png", "masks/d.png")
    with pytest.raises(SystemExit, match="1"):
        cli.main([*command, "--quiet"])
    out, err = capsys.readouterr()
    causes = "not a JPEG", "no strokes of this name", "same name", "would overwrite", "4 of 5"
    assert all(cause in line for cause, line in zip(causes, err.splitlines(), strict=True))
    assert (out, sorted(os.listdir("masks"))) == ("", ["d.png", "e.png"])
    assert_is_the_object(np.asarray(Image.open("masks/e.png")))


def test_folders_that_cannot_be_used(refused):
    folders(a=LABELS.shape)
    Path("empty").mkdir()
    paths = {"photo": "photos", "strokes": "strokes", "mask": "masks"}
    for change, cause in [
        ({"photo": "empty"}, "holds no file"),
        ({"strokes": "strokes.png"}, "cannot read the folder"),
        ({"strokes": "photos"}, "given twice"),
        ({"mask": "empty/../strokes"}, "given twice"),
        ({"mask": "photo.png"}, "cannot make the folder"),
    ]:
        assert cause in refused(**paths | change).message
    assert "given twice" in refused("--overlay", "masks", **paths).message
    assert not Path("masks").exists()


def test_the_solver_gets_the_options_in_single_precision(monkeypatch):
    seen = {}

    def spy(image, labels, **options):
        seen.update(options, dtype=image.dtype, x64=jax.config.jax_enable_x64)
        return types.SimpleNamespace(labels=2 - OBJECT, success=True)

    replace_solver(monkeypatch, spy)
    segment("--radius", "2", "--delta", "0.05", "--balance", "labels")
    options = {"radius": 2, "delta": 0.05, "balance": "labels", "num_classes": 2, "throw": False}
    assert seen == {**options, "dtype": np.float32, "x64": False}


@pytest.mark.parametrize(
    ("options", "terminal", "shown"),
    [([], True, True), (["--progress"], False, True), (["--quiet"], True, False)],
)
def test_when_progress_is_shown(options, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    segment(*options)
    out, err = capsys.readouterr()
    assert [stage in err for stage in ("Reading", "solving", "Writing")] == [shown] * 3
    assert bool(out) == shown


def test_the_clock_runs_while_a_stage_blocks(capsys):
    seen, deadline = "", time.monotonic() + 30
    with stages(["Waiting"], show=True):
        while seen.count("Waiting") < 3 and time.monotonic() < deadline:
            time.sleep(0.1)
            seen += capsys.readouterr().err
    assert seen.count("Waiting") >= 3


@pytest.mark.parametrize("role", ["photo", "strokes"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a JPEG"),
        (lambda data: b"some text", "not a JPEG"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:60] + bytes([data[60] ^ 1]) + data[61:], "damaged"),
    ],
    ids=["empty", "text", "truncated", "flipped bit"],
)
def test_damaged_files(role, damage, cause, refused):
    path = Path(f"{role}.png")
    path.write_bytes(damage(path.read_bytes()))
    message = refused().message
    assert cause in message
    assert path.name in message


def test_a_missing_file(refused):
    assert "cannot read gone.jpg: No such file" in refused(photo="gone.jpg").message


def test_a_photograph_with_nan(refused):
    assert "NaN" in refused(photo=save(Path("nan.tif"), np.where(OBJECT, np.nan, GREY))).message


@pytest.mark.parametrize(
    ("strokes", "cause"),
    [
        (LABELS[:40], "photo.png is 64 by 48 pixels, and strokes.png is 64 by 40"),
        (LABELS.T, "sizes differ"),
        (0 * LABELS, "no strokes"),
        (PHOTO, "no strokes"),
        (np.zeros((*LABELS.shape, 4), np.uint8), "no strokes"),
        (LABELS % 2, "single class (value 1)"),
        (paint(WHITE, [RED, RED], blur=1), "single class"),
        (skimage.data.astronaut()[::10, ::8][:48], "too many colours"),
        (np.kron(np.arange(48, dtype=np.uint8).reshape(6, 8), np.ones((8, 8), "u1")), "too many"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_strokes(strokes, cause, refused):
    save(Path("strokes.png"), strokes)
    assert cause in refused().message


@pytest.mark.parametrize("side", [8001, 12_000, 60_000])
def test_the_size_limit_is_read_from_the_header(side, refused):
    data = Path("photo.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    Path("photo.png").write_bytes(data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:])
    assert "limit of 64 megapixels" in refused().message


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_no_input_is_overwritten(name, link, refused):
    alias = f"../{Path.cwd().name}/{name}"
    if link:
        link(name, alias := "alias.png")
    assert "would overwrite" in refused(mask=alias).message
    assert "would overwrite" in refused("--overlay", alias).message


def test_outputs_that_cannot_be_written(refused):
    Path("folder.png").mkdir()
    assert "overwrite the mask" in refused("--overlay", str(Path.cwd() / "mask.png")).message
    assert "No such file" in refused(mask="missing/mask.png").message
    assert "No such file" in refused("--overlay", "missing/overlay.png").message
    assert "is a folder" in refused(mask="folder.png").message
    assert "must end in" in refused(mask="mask.jpg").message


@pytest.mark.parametrize("option", ["--radius=1", "--radius=1.5", "--delta=-1", "--delta=nan"])
def test_options_out_of_range(option, refused):
    assert "is not a " in refused(option).message


@pytest.mark.parametrize("installed", [True, False])
def test_missing_packages_come_with_a_command_that_installs_them(installed, capsys, monkeypatch):
    def requires(name):
        if not installed:
            raise importlib.metadata.PackageNotFoundError(name)
        return ["numpy>=2", "pillow-heif>=9", "pillow>=10.1; extra == 'images'", "tifffile"]

    monkeypatch.setattr(importlib.metadata, "requires", requires)
    monkeypatch.setattr(sys, "executable", "/my folder/python")
    for module in ("PIL", "tifffile"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["segment", *INPUTS, "-o", "mask.png"])
    words = shlex.split(capsys.readouterr().err.partition("Run: ")[2])
    pillow = "pillow>=10.1" if installed else "pillow"
    assert words == ["/my folder/python", "-m", "pip", "install", pillow, "tifffile"]


def test_the_commands_start_without_the_extras():
    extras = {"PIL", "imagecodecs", "platformdirs", "tifffile", "tqdm", "matplotlib", "skimage"}
    code = f"import sys, jaxrq._cli.main; sys.exit(len({extras} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(jaxrq.__file__).parents[1])


def test_a_failed_solve(refused, monkeypatch):
    failure = types.SimpleNamespace(success=False, status=jaxrq.Status.max_steps_reached)
    replace_solver(monkeypatch, lambda *_, **__: failure)
    assert "max_steps_reached" in refused().message


def test_an_interrupt_while_writing_leaves_nothing(refused, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    result = types.SimpleNamespace(labels=2 - OBJECT, success=True)
    replace_solver(monkeypatch, lambda *_, **__: result)
    monkeypatch.setattr(os, "fsync", interrupt)
    assert refused() == (130, "jaxrq segment: interrupted\n")


def test_an_interrupt_while_solving_is_left_to_the_system(monkeypatch):
    handlers = []

    def spy(*_, **__):
        handlers.append(signal.getsignal(signal.SIGINT))
        return types.SimpleNamespace(labels=2 - OBJECT, success=True)

    replace_solver(monkeypatch, spy)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        segment()
    finally:
        handlers.append(signal.signal(signal.SIGINT, before))
    assert handlers == [signal.SIG_DFL, signal.default_int_handler]


def compile_something():
    with persistent_compilation():
        return jax.jit(lambda x: 3 * x + 1)(2.0)


def test_programs_are_cached_and_the_settings_restored(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = dict(jax.config.values)
    compile_something()
    assert any(Path("jaxrq").iterdir())
    assert jax.config.values == before


def test_a_cache_folder_chosen_for_jax_comes_first(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "chosen"))
    compile_something()
    assert any(Path("chosen").iterdir())
    assert not Path("jaxrq").exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chosen", [None, "photo.png/cache"])
def test_an_unusable_cache_costs_only_time(chosen, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "photo.png"))
    jax.config.update("jax_compilation_cache_dir", chosen)
    assert compile_something() == 7
