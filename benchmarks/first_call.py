"""The time to trace and compile `crqopt`, each in a new process."""

import statistics
import time

import jax
import numpy as np

import jaxrq

from . import problems
from .harness import in_new_process, verdict

TARGET = 3.0
CASES = [
    ("dense", 32, None),
    ("dense", 2000, None),
    ("grid", 50**2, 100),
    ("grid", 1000**2, 100_000),
    ("power-law", 250_000, None),
]


def run():
    for kind, n, max_steps in CASES:
        seconds = statistics.median(
            in_new_process(_compile_time, kind, n, max_steps) for _ in range(3)
        )
        title = f"{kind}, n = {n:,}, max_steps = {max_steps or 'default'}"
        print(f"  {title:<52}{seconds:10.2f} s  (target {TARGET}: {verdict(seconds < TARGET)})")


def _compile_time(kind, n, max_steps):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    A = {
        "dense": lambda: problems.symmetric(rng, n),
        "grid": lambda: problems.grid_with_potential(round(n**0.5)),
        "power-law": lambda: problems.power_law_graph(rng, n),
    }[kind]()
    arguments = jaxrq.as_operator(A), *problems.constraints(rng, n, 3)
    start = time.perf_counter()
    jax.jit(lambda *given: jaxrq.crqopt(*given, max_steps=max_steps)).lower(*arguments).compile()
    return time.perf_counter() - start
