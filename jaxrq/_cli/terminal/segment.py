"""`jaxrq segment`, from the files of a photograph and its strokes to the file of a mask."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
from jaxtyping import UInt8

from ..files import render, write
from ..files.errors import CommandError
from ..files.picture import Picture
from ..files.read import read_pair
from ..files.strokes.classes import Strokes
from ..files.strokes.decode import decode
from .progress import stages
from .solve import solve

_STAGES = ("Reading", "Compiling and solving", "Writing")


def run(options: Namespace) -> None:
    _check_outputs(options)
    show = options.progress or (sys.stderr.isatty() and not options.quiet)
    with stages(_STAGES, show) as advance:
        photo, strokes = _read(options.photo, options.strokes)
        advance()
        regions = solve(
            photo, strokes, radius=options.radius, delta=options.delta, balance=options.balance
        )
        advance()
        images = {options.output: render.mask(regions, strokes.pens)}
        if options.overlay:
            images[options.overlay] = render.overlay(regions, strokes, photo)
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
    values = render.mask_values(strokes.pens)
    for k, (pen, value) in enumerate(zip(strokes.pens, values, strict=True), 1):
        print(f"{pen.name} -> mask value {value} ({np.mean(regions == k):.1%} of the picture)")
