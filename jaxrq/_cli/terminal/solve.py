"""Runs the segmentation as a command needs it: cached, interruptible, and failing in one line."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt8

from ..files.errors import CommandError, reason
from ..files.picture import Picture, stretched
from ..files.strokes.classes import Strokes
from .cache import persistent_compilation


def solve(photo: Picture, strokes: Strokes, **options: Any) -> UInt8[np.ndarray, "height width"]:
    """The class of each pixel, from 1."""
    from ..._cuts.segment import segment

    image = stretched(photo.flattened())
    try:
        with _interruptible(), persistent_compilation(), jax.enable_x64(False):
            # `throw=True` needs a host callback, and JAX caches no program that has one.
            result = segment(
                image[..., 0] if image.shape[-1] == 1 else image,
                strokes.labels.astype(np.int32),
                num_classes=len(strokes.pens),
                throw=False,
                **options,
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
