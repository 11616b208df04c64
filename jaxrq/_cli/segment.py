"""`jaxrq segment`, from the files of a photograph and its strokes to the file of a mask."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import UInt8
from tqdm import tqdm

from . import CommandError, reason, write
from .canvas import Strokes
from .read import Picture, read_pair, stretched
from .strokes import decode

_STAGES = ("Reading", "Compiling and solving", "Writing")

_FORMAT = "{desc:<22}{bar:20} {n}/{total} [{elapsed}]"
_TICK_SECONDS = 0.5


def run(options: Namespace) -> None:
    _check_outputs(options)
    show = options.progress or (sys.stderr.isatty() and not options.quiet)
    with stages(_STAGES, show) as advance:
        photo, strokes = _read(options.photo, options.strokes)
        advance()
        regions = _solve(photo, strokes, options)
        advance()
        images = {options.output: write.mask(regions, strokes.pens)}
        if options.overlay:
            images[options.overlay] = write.overlay(regions, strokes, photo)
        write.write_all(images)
    if not options.quiet:
        _print_classes(regions, strokes)
        print("Wrote", " and ".join(map(str, images)))


def _check_outputs(options: Namespace) -> None:
    taken = {"the photograph": options.photo, "the strokes": options.strokes}
    write.check_output(options.output, write.LOSSLESS, taken)
    if options.overlay:
        taken["the mask"] = options.output
        write.check_output(options.overlay, write.LOSSLESS + write.LOSSY, taken)


def _read(photo_path: Path, strokes_path: Path) -> tuple[Picture, Strokes]:
    photo, drawn = read_pair(photo_path, strokes_path)
    try:
        return photo, decode(drawn, photo)
    except CommandError as error:
        raise CommandError(f"{strokes_path}: {error}") from error


def _print_classes(regions: UInt8[np.ndarray, "height width"], strokes: Strokes) -> None:
    values = write.mask_values(strokes.pens)
    for k, (pen, value) in enumerate(zip(strokes.pens, values, strict=True), 1):
        print(f"{pen.name} -> mask value {value} ({np.mean(regions == k):.1%} of the picture)")


def _solve(
    photo: Picture, strokes: Strokes, options: Namespace
) -> UInt8[np.ndarray, "height width"]:
    """The class of each pixel, from 1. It is cached, interruptible, and fails in one line."""
    from .._cuts.segment import segment

    image = stretched(photo.flattened())
    try:
        with _interruptible(), persistent_compilation(), jax.enable_x64(False):
            result = segment(
                image[..., 0] if image.shape[-1] == 1 else image,
                strokes.labels.astype(np.int32),
                num_classes=len(strokes.pens),
                throw=False,
                radius=options.radius,
                delta=options.delta,
                balance=options.balance,
            )
            if not result.success:
                raise CommandError(f"the solver failed with the status {result.status}")
            return np.asarray(result.labels).astype(np.uint8)
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        raise CommandError(f"the solver failed: {reason(error)}") from error


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Lets Ctrl-C end the process at once. Python's own handler would wait for XLA to return."""
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def stages(names: Sequence[str], show: bool) -> Iterator[Callable[[], None]]:
    """Starts the first stage on standard error, and gives a function that starts the next.

    The clock of the progress bar runs while a stage blocks.
    """
    bar = tqdm(desc=names[0], total=len(names), bar_format=_FORMAT, leave=False, disable=not show)
    finished = threading.Event()

    def advance() -> None:
        bar.n += 1
        bar.set_description_str(names[int(bar.n)])

    def tick() -> None:
        while not finished.wait(_TICK_SECONDS):
            bar.refresh()

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield advance
    finally:
        finished.set()
        clock.join()
        bar.close()


@contextlib.contextmanager
def persistent_compilation() -> Iterator[None]:
    """Turns on JAX's persistent cache, and afterwards restores its settings."""
    settings: dict[str, object] = {"jax_compilation_cache_dir": _folder()}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():
            # A cache that cannot be used costs only time.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)


def _folder() -> str | None:
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is not None:
        return chosen or None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxrq"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX looks at these settings only once.
