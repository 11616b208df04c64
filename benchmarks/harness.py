"""Times both sides in one run, checks both answers, and prints the ratio."""

import concurrent.futures
import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy
from threadpoolctl import threadpool_limits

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


def with_each_thread_count(peers: Contenders) -> Contenders:
    """Each peer with one BLAS thread and with all, since either may be the faster."""

    def limited(peer: Callable[[], Any], threads: int | None) -> Callable[[], Any]:
        def run() -> Any:
            with threadpool_limits(threads):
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


def compare(
    title: str,
    ours: Contenders,
    peers: Contenders,
    *,
    error: Callable[[Any], float],
    tolerance: float,
    targets: Mapping[str, float],
    rounds: int = 7,
) -> None:
    """Print how many times faster each of `ours` is than the best of `peers`.

    Each contender first runs once apart, which compiles it and gives the answer to check. A
    peer whose `error` is past `tolerance` is left out; one of ours ends the run.
    """
    errors, first = {}, {}
    for name, run in {**ours, **peers}.items():
        start = time.perf_counter()
        answer = jax.block_until_ready(run())
        first[name], errors[name] = time.perf_counter() - start, float(error(answer))
    accurate = {name for name, found in errors.items() if found <= tolerance}
    if not accurate >= set(ours) or not accurate & set(peers):
        raise SystemExit(f"{title}: errors past {tolerance:.1e}: {errors}")
    trial = {name: first[name] for name in accurate & set(peers)}
    trial |= median_times({name: peers[name] for name in trial if first[name] < _LONG}, 1)
    finalists = {name: peers[name] for name in sorted(trial, key=trial.__getitem__)[:_FINALISTS]}
    times = median_times({**ours, **finalists}, rounds)
    best = min(finalists, key=times.__getitem__)

    print(f"{title}\n  {best:<52}{1e3 * times[best]:10.2f} ms  error {errors[best]:.0e}")
    for name in ours:
        ratio = times[best] / times[name]
        line = f"  {name:<52}{1e3 * times[name]:10.2f} ms  error {errors[name]:.0e}"
        line += f"  {ratio:5.2f} times as fast"
        if name in targets:
            line += f" (target {targets[name]:.3g}: {verdict(ratio >= targets[name])})"
        print(line)


def in_new_process(function: Callable, *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
