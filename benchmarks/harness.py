"""Times both sides in one run, checks both answers, and prints the ratio."""

import concurrent.futures
import functools
import math
import multiprocessing
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from threadpoolctl import ThreadpoolController

Contenders = Mapping[str, Callable[[], Any]]

# Idle BLAS and XLA threads spin for a while, which would slow whoever runs next.
_PAUSE = 0.15
# A turn lasts at least this long, so that waking the processor does not count.
_TURN = 0.1
_FINALISTS = 3
# A first run of this many seconds needs no second one to rank a peer.
_LONG = 3.0


def describe_machine() -> str:
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.default_backend()}; "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


@functools.cache
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so that is repeated only after an import."""
    return ThreadpoolController()


def with_each_thread_count(peers: Contenders) -> Contenders:
    """Each peer with one BLAS thread and with all, since either may be the faster."""

    def limited(peer: Callable[[], Any], threads: int | None) -> Callable[[], Any]:
        def run() -> Any:
            with _libraries(len(sys.modules)).limit(limits=threads):
                return peer()

        return run

    return {
        f"{name}, {threads} BLAS thread{'s' * (threads > 1)}": limited(peer, threads)
        for name, peer in peers.items()
        for threads in sorted({1, os.cpu_count() or 1})
    }


def median_times(contenders: Contenders, rounds: int) -> dict[str, float]:
    """Seconds a call. The contenders take turns, so that a noisy moment hits them all."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(_PAUSE)
            start, calls = time.perf_counter(), 0
            while time.perf_counter() - start < _TURN:
                jax.block_until_ready(run())
                calls += 1
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def cpu_timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """`timed` in processor time, which other programs disturb less. Use it on one core."""
    start = time.process_time()
    result = jax.block_until_ready(run())
    return time.process_time() - start, result


def compare(
    title: str,
    ours: Contenders,
    peers: Contenders,
    *,
    error: Callable[[Any], float],
    tolerance: float,
    beside: Sequence[Contenders] = (),
    rounds: int = 7,
    patience: float = math.inf,
) -> dict[str, float]:
    """Print how many times faster each of `ours` is than the best of `peers`.

    Each contender first runs once apart, which compiles it and gives the answer to check. That is
    the first call that is printed, so it leaves out whatever the process had compiled before. A
    peer whose `error` is past `tolerance` is left out; one of ours ends the run.

    The best of each group in `beside` is printed too, against the same peer. A peer whose first
    call takes more than `patience` seconds is not run again, so leave that out if peers compile.
    The result holds the seconds of each line, with the best peer's first.
    """
    others = {name: run for group in (peers, *beside) for name, run in group.items()}
    errors, first = {}, {}
    for name, run in {**ours, **others}.items():
        first[name], answer = timed(run)
        errors[name] = float(error(answer))
        del answer  # It may be a large factor.
    accurate = {name for name, found in errors.items() if found <= tolerance}
    if not accurate >= set(ours) or not accurate & set(peers):
        raise SystemExit(f"{title}: errors past {tolerance:.1e}: {errors}")
    trial = {name: first[name] for name in others if name in accurate}
    trial |= median_times({name: others[name] for name in trial if first[name] < _LONG}, 1)
    ranked = sorted(trial, key=trial.__getitem__)
    finalists = [[name for name in ranked if name in group] for group in (peers, *beside)]
    again = finalists[0][:_FINALISTS] + [name for names in finalists[1:] for name in names[:1]]
    repeated = {name: others[name] for name in again if first[name] <= patience}
    times = {name: first[name] for name in again} | median_times({**ours, **repeated}, rounds)
    best = min(finalists[0][:_FINALISTS], key=times.__getitem__)

    print(title)
    shown = [best, *ours, *(names[0] for names in finalists[1:] if names)]
    for name in shown:
        ratio = times[best] / times[name]
        line = f"  {name:<52}{1e3 * times[name]:10.2f} ms  error {errors[name]:.0e}"
        line += f"  first call {first[name]:6.2f} s"
        if name != best:
            line += f"  {ratio:5.2f} times as fast"
        print(line, flush=True)
    for group, names in zip(beside, finalists[1:], strict=True):
        if group and not names:
            print(f"  Left out, with errors past {tolerance:.0e}: {'; '.join(group)}")
    return {name: times[name] for name in shown}


def gradient_cost(solve: Callable[..., jax.Array], *arguments: Any) -> None:
    """Print the time of a gradient in every argument, solve included, over that of the solve."""
    weights = np.random.default_rng(1).standard_normal(jax.eval_shape(solve, *arguments).shape)
    plain = jax.jit(lambda arguments, weights: jax.numpy.vdot(weights, solve(*arguments)))
    both, weights = jax.jit(jax.grad(plain)), jax.device_put(weights)
    runs = {"solve": lambda: plain(arguments, weights), "both": lambda: both(arguments, weights)}
    first = [timed(run)[0] for run in runs.values()][1]
    alone, together = median_times(runs, 5).values()
    print(
        f"  {'the same with its gradient':<52}{1e3 * together:10.2f} ms  first call {first:6.2f} s"
        f"  {together / alone:5.2f} times the solve",
        flush=True,
    )


def in_new_process(function: Callable, *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
