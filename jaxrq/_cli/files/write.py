"""Writes images whole or not at all, and never over an input."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from PIL import Image

from .errors import CommandError, reason

LOSSLESS = (".png", ".tif", ".tiff", ".bmp")
LOSSY = (".jpg", ".jpeg", ".webp")


def check_output(path: Path, suffixes: Sequence[str], others: Mapping[str, Path]) -> None:
    """Refuses a path that cannot be written, or that leads to one of the named `others`."""
    with _writing(path):
        for name, other in others.items():
            if _same_file(path, other):
                raise CommandError(f"writing {path} would overwrite {name}")
        target = _target(path)
        if target.exists() and not target.is_file():
            raise CommandError(f"cannot write {path}: it is a folder or a special file")
        if path.suffix.lower() not in suffixes:
            raise CommandError(f"cannot write {path}: it must end in one of {', '.join(suffixes)}")
        if target.exists() and not os.access(target, os.W_OK):
            raise CommandError(f"cannot write {path}: it is read-only")
        tempfile.TemporaryFile(dir=target.parent).close()


def write_all(images: Mapping[Path, Image.Image]) -> None:
    """No output is replaced until every one is complete."""
    drafts = {path: _target(path).with_name(f".jaxrq-{secrets.token_hex(8)}") for path in images}
    try:
        for path, image in images.items():
            with _writing(path):
                _save(image, drafts[path], like=path)
        for path, draft in drafts.items():
            with _writing(path):
                draft.replace(_target(path))
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _save(image: Image.Image, draft: Path, like: Path) -> None:
    # Unlike a file from `tempfile`, this one gets the permissions that the umask allows.
    with draft.open("xb") as file:
        image.save(file, Image.registered_extensions()[like.suffix.lower()])
        file.flush()
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):  # There is no earlier file, or the file system has no modes.
        shutil.copymode(like, draft)


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _same_file(first: Path, second: Path) -> bool:
    first, second = _target(first), _target(second)
    return first == second or (first.exists() and second.exists() and first.samefile(second))


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise CommandError(f"cannot write {path}: {reason(error)}") from error
