"""The command line: its arguments, and how it ends."""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import math
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import jax

from . import CommandError

_INTERRUPTED = 130
# The modules that each command needs, and the packages that hold them.
_IMAGES = {"PIL": "pillow"} | {x: x for x in ("imagecodecs", "platformdirs", "tifffile", "tqdm")}
_DEMO = {"matplotlib": "matplotlib", "skimage": "scikit-image"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.fail(message, status=2)

    def fail(self, message: str, status: int = 1) -> NoReturn:
        self.exit(status, f"{self.prog}: error: {message}\n")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _Parser(prog="jaxrq", description="Rayleigh-quotient solvers for JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    _define_segment(commands.add_parser("segment", help="cut a photograph along a few strokes"))
    _define_demo(commands.add_parser("demo", help="cut a photograph, and differentiate the cut"))
    options = parser.parse_args(arguments)
    command = commands.choices[options.command]
    try:
        options.run(command, options)
    except (CommandError, OSError) as error:
        command.fail(str(error))
    except MemoryError:
        command.fail("out of memory")
    except KeyboardInterrupt:
        command.exit(_INTERRUPTED, f"{command.prog}: interrupted\n")


def _define_segment(command: _Parser) -> None:
    command.set_defaults(run=_segment)
    command.description = (
        "Splits a photograph into one region for each colour of strokes. If PHOTO is a folder, the "
        "other paths are folders too, whose files are paired by name. That is much quicker than a "
        "command for each photograph."
    )
    add = command.add_argument
    add(
        "photo", type=Path, metavar="PHOTO", help="a JPEG, PNG, TIFF, BMP or WebP file, or a folder"
    )
    add(
        "strokes",
        type=Path,
        metavar="STROKES",
        help="a label image, or colours on a blank layer or on a copy of the photograph",
    )
    add("-o", "--output", type=Path, required=True, metavar="MASK", help="the mask to write")
    add("--overlay", type=Path, metavar="PATH", help="also write the photograph, tinted by class")
    add("--radius", type=_radius, help="join pixels that are nearer than this each way")
    add("--delta", type=_delta, help="the scale of contrast: smaller follows fainter edges")
    add(
        "--balance",
        choices=("estimated", "labels"),
        default="estimated",
        help="estimate the classes' sizes, or take them from the strokes (default: %(default)s)",
    )
    add = command.add_mutually_exclusive_group().add_argument
    add("--progress", action="store_true", help="show the progress bar also without a terminal")
    add("-q", "--quiet", action="store_true", help="print nothing but errors")


def _define_demo(command: _Parser) -> None:
    command.set_defaults(run=_demo)
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jaxrq-demo.png"),
        help="the PNG picture to write (default: %(default)s)",
    )


def _segment(command: _Parser, options: argparse.Namespace) -> None:
    _require(command, _IMAGES)
    from .segment import run

    run(options)


def _demo(command: _Parser, options: argparse.Namespace) -> None:
    _require(command, _DEMO)
    output = options.output
    if output.suffix.lower() != ".png" or output.is_dir() or not output.parent.is_dir():
        command.error(f"{output} must name a .png file in a folder that exists")
    from .demo import run

    with jax.enable_x64(True):
        run(output)


def _require(command: _Parser, packages: Mapping[str, str]) -> None:
    """Ends with a command that installs what is missing, however jaxrq itself was installed."""
    missing = {name: x for name, x in packages.items() if not importlib.util.find_spec(name)}
    if missing:
        words = [sys.executable, "-m", "pip", "install", *map(_requirement, missing.values())]
        # Double quotes mean the same to every shell.
        line = " ".join(x if re.fullmatch(r"[\w./:\\-]+", x) else f'"{x}"' for x in words)
        command.error(f"cannot import {', '.join(missing)}. Run: {line}")


def _requirement(package: str) -> str:
    """The package with the versions that jaxrq declares, unless it runs from a bare checkout."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for line in importlib.metadata.requires("jaxrq") or ():
            if match := re.match(rf"{package}[<>=!~][^;]*", line):
                return match[0].strip()
    return package


def _radius(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 1")
    return int(text)


def _delta(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
