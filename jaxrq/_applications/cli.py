"""The command line."""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import jax


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="jaxrq", description="Rayleigh-quotient solvers for JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="cut a photograph, and differentiate the cut")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jaxrq-demo.png"),
        help="the PNG picture to write (default: %(default)s)",
    )
    output = parser.parse_args(arguments).output

    if not all(map(importlib.util.find_spec, ("matplotlib", "skimage"))):
        demo.error('this needs Matplotlib and scikit-image: pip install "jaxrq[demo]"')
    if output.suffix.lower() != ".png" or output.is_dir() or not output.parent.is_dir():
        demo.error(f"{output} must name a .png file in a folder that exists")
    from .demo import run

    try:
        with jax.enable_x64(True):
            run(output)
    except OSError as error:
        parser.exit(1, f"jaxrq demo: error: {error}\n")
