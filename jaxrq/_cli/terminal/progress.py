"""A progress bar of stages, whose clock runs while a stage blocks."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

from tqdm import tqdm

_FORMAT = "{desc:<22}{bar:20} {n}/{total} [{elapsed}]"
_TICK_SECONDS = 0.5


@contextlib.contextmanager
def stages(names: Sequence[str], show: bool) -> Iterator[Callable[[], None]]:
    """Starts the first stage on standard error, and gives a function that starts the next."""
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
