"""`jaxrq segment`, from the files of photographs and their strokes to the files of masks."""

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
import platformdirs
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import UInt8
from tqdm import tqdm

from . import CommandError, reason, write
from .jobs import Folders, Job
from .picture import Picture, stretched
from .read import read_pair
from .strokes import Strokes, decode

_STAGES = ("Reading", "Compiling and solving", "Writing")

_FORMAT = "{desc:<22}{bar:20} {n}/{total} [{elapsed}]"
_TICK_SECONDS = 0.5


def run(options: Namespace) -> None:
    job = Job(options.photo, options.strokes, options.output, options.overlay)
    show = options.progress or (sys.stderr.isatty() and not options.quiet)
    if job.photo.is_dir():
        _run_all(Folders(job), options, show)
        return
    job.check_outputs()
    with stages(_STAGES, show) as advance:
        report = _run_one(job, options, advance)
    if not options.quiet:
        print(report)


def _run_all(folders: Folders, options: Namespace, show: bool) -> None:
    """One process compiles once for all. A photograph that fails does not stop the others."""
    failed = 0
    with stages(folders.names, show) as advance:
        for place, name in enumerate(folders.names):
            if place:
                advance()
            try:
                report = _run_one(folders.job(name), options, lambda: None)
            except CommandError as error:
                failed += 1
                tqdm.write(f"{name}: {error}", sys.stderr)
            else:
                if not options.quiet:
                    tqdm.write(report)
    if failed:
        raise CommandError(f"{failed} of {len(folders.names)} photographs got no mask")


def _run_one(job: Job, options: Namespace, advance: Callable[[], None]) -> str:
    """Gives the lines to print."""
    photo, strokes = _read(job.photo, job.strokes)
    advance()
    regions = _solve(photo, strokes, options)
    advance()
    images = {job.mask: write.mask(regions, strokes.pens)}
    if job.overlay:
        images[job.overlay] = write.overlay(regions, strokes, photo)
    write.write_all(images)
    return "\n".join([*_classes(regions, strokes), f"Wrote {' and '.join(map(str, images))}"])


def _read(photo_path: Path, strokes_path: Path) -> tuple[Picture, Strokes]:
    photo, drawn = read_pair(photo_path, strokes_path)
    try:
        return photo, decode(drawn, photo)
    except CommandError as error:
        raise CommandError(f"{strokes_path}: {error}") from error


def _classes(regions: UInt8[np.ndarray, "height width"], strokes: Strokes) -> Iterator[str]:
    values = write.mask_values(strokes.pens)
    for k, (pen, value) in enumerate(zip(strokes.pens, values, strict=True), 1):
        yield f"{pen.name} -> mask value {value} ({np.mean(regions == k):.1%} of the picture)"


def _solve(
    photo: Picture, strokes: Strokes, options: Namespace
) -> UInt8[np.ndarray, "height width"]:
    """The class of each pixel, from 1. It is cached, interruptible, and fails in one line."""
    from .._cuts.segment import segment

    image = stretched(photo.flattened())
    try:
        with _interruptible(), persistent_compilation(), jax.enable_x64(False):
            result = segment(
                *jax.device_put((image, strokes.labels.astype(np.int32))),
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
        folder = platformdirs.user_cache_path("jaxrq", appauthor=False).absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX looks at these settings only once.
