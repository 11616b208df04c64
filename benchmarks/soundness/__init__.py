"""Every solver on structured problems: false successes, wrong derivatives and refusals."""

import collections
import concurrent.futures
import functools
import multiprocessing

import jax
import numpy as np

import jaxrq

from .families import FAMILIES, no_diagonal
from .trials import Count, Crqopt, Eigsh, Factorize, Grqi, TrustRegion

TINY, SMALL, LARGE = 2, 6, 18
"""The sides of the grids. Tiny problems run as one batch, and large ones outside `jit`."""
SEEDS = {TINY: 120, SMALL: 24, LARGE: 8}

TRIALS = (
    Eigsh(TINY, "array", target="SA"),
    Eigsh(TINY, "array", target="sigma"),
    Crqopt(TINY, "array", constrained=True),
    TrustRegion(TINY, "array"),
    Eigsh(TINY, "array", mass=True, target="SA"),
    Crqopt(TINY, "array", mass=True, constrained=True),
    TrustRegion(TINY, "array", mass=True),
    Eigsh(SMALL, "array", target="SA"),
    Eigsh(SMALL, "sparse", mass=True, target="sigma"),
    Eigsh(SMALL, "function", constrained=True, target="LM"),
    Eigsh(SMALL, "array", "dense", mass=True, constrained=True, target="SA"),
    Eigsh(SMALL, "sparse", "factorize", mass=True, target="SA"),
    Eigsh(SMALL, "sparse", "factorize", target="sigma"),
    Eigsh(SMALL, "array", "factorize", constrained=True, target="LA"),
    Eigsh(SMALL, "hollow", "factorize", target="sigma"),
    Eigsh(SMALL, "sparse", "iterate", target="SA"),
    Eigsh(SMALL, "function", "iterate", target="LM"),
    Eigsh(SMALL, "array", "iterate", mass=True, target="SA"),
    Eigsh(SMALL, "function", "iterate", target="sigma"),
    Grqi(SMALL, "array", mass=True, target="SA"),
    Grqi(SMALL, "sparse", target="sigma"),
    Grqi(SMALL, "function", constrained=True, target="SA"),
    Crqopt(SMALL, "array", constrained=True),
    Crqopt(SMALL, "function", mass=True, constrained=True),
    Crqopt(SMALL, "sparse", jaxrq.Factorized(), mass=True, constrained=True),
    Crqopt(SMALL, "function", jaxrq.Lanczos(), constrained=True),
    Crqopt(SMALL, "array", jaxrq.LOPCG(), mass=True, constrained=True),
    Crqopt(SMALL, "sparse", jaxrq.Davidson(), constrained=True),
    Crqopt(SMALL, "array", jaxrq.ProjectedPower(), constrained=True),
    Crqopt(SMALL, "array", jaxrq.EigenvalueDual(), constrained=True),
    TrustRegion(SMALL, "array"),
    TrustRegion(SMALL, "sparse", mass=True),
    TrustRegion(SMALL, "sparse", jaxrq.Factorized()),
    TrustRegion(SMALL, "function", jaxrq.Lanczos()),
    Factorize(SMALL, "array"),
    Factorize(SMALL, "sparse", mass=True),
    Factorize(SMALL, "hollow"),
    Count(SMALL, "array", mass=True),
    Count(SMALL, "sparse"),
    Eigsh(LARGE, "sparse", mass=True, target="SA"),
    Eigsh(LARGE, "sparse", target="sigma"),
    Eigsh(LARGE, "function", target="SA"),
    Eigsh(LARGE, "function", target="LM"),
    Eigsh(LARGE, "sparse", constrained=True, target="LA"),
    Crqopt(LARGE, "sparse", constrained=True),
    TrustRegion(LARGE, "function"),
    Factorize(LARGE, "sparse"),
    Count(LARGE, "sparse", mass=True),
    Count(LARGE, "hollow"),
)


def _derivatives(trial, t, *arguments):
    """What was found, the first derivative in both modes, and the second."""
    if trial.side == LARGE or isinstance(trial, Count):
        slope, found = jax.grad(trial.call, has_aux=True)(t, *arguments)
        return found, slope, slope, t + np.nan
    if trial.side == TINY:  # A second derivative would leave the path across lanes.
        slope, found = jax.grad(trial.call, has_aux=True)(t, *arguments)
        forward = jax.jvp(lambda t: trial.call(t, *arguments)[0], (t,), (t + 1,))[1]
        return found, slope, forward, t + np.nan

    def with_slope(t):
        (loss, found), slope = jax.value_and_grad(trial.call, has_aux=True)(t, *arguments)
        return (loss, slope), found

    (_, slope), (forward, second), found = jax.jvp(with_slope, (t,), (t + 1,), has_aux=True)
    return found, slope, forward, second


def sweep(trial, dtype, seeds):
    """The outcomes by kind, each as a list of the families and seeds that had it."""
    families = [no_diagonal] if trial.form == "hollow" else FAMILIES
    keys = [(family, trial.side, seed, dtype) for family in families for seed in seeds]
    arguments, judges = zip(*map(trial.prepare, keys), strict=True)
    program, outcomes = functools.partial(_derivatives, trial), collections.defaultdict(list)
    if trial.side == TINY:
        stacked = jax.tree.map(lambda *x: np.stack(x), *arguments)
        batch = jax.device_get(jax.jit(jax.vmap(program))(np.zeros(len(keys), dtype), *stacked))
        outputs = (jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(keys)))
    else:
        program = jax.jit(program) if trial.side == SMALL else program
        outputs = (jax.device_get(program(dtype(0), *x)) for x in arguments)

    for key, judge, (found, *slopes) in zip(keys, judges, outputs, strict=True):
        verdict, name = judge(found), f"{key[0].__name__} {key[2]}"
        outcomes["problems"].append(name)
        if verdict.holds:
            outcomes["held"].append(name)
        if verdict.wrong:
            outcomes["false successes"].append(f"{name} ({verdict.wrong})")
        elif verdict.holds and not found.success:
            outcomes["refused"].append(f"{name} ({getattr(found, 'status', 'failed')})")
        expected = verdict.expected
        if not found.success and not isinstance(trial, Count):
            expected = ((np.nan, 0),) * 2
        orders = zip(
            ("reverse", "forward", "second"), slopes, expected[:1] + expected, strict=False
        )
        for mode, slope, (exact, bound) in orders:
            if np.isfinite(slope):
                outcomes["derivatives"].append(name)
                if not abs(slope - exact) <= bound:
                    note = f"{name} ({mode}: {slope:.4g} for {float(exact):.4g})"
                    outcomes["wrong derivatives"].append(note)
    return outcomes


def _in_worker(task):
    jax.config.update("jax_enable_x64", True)
    outcomes = sweep(*task)
    jax.clear_caches()
    return outcomes


def run(trials=TRIALS, first_seed=1200):
    seeds = {side: range(first_seed, first_seed + count) for side, count in SEEDS.items()}
    tasks = [
        (trial, dtype, seeds[trial.side]) for trial in trials for dtype in (np.float32, np.float64)
    ]
    totals = collections.defaultdict(collections.Counter)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context) as pool:
        for (trial, dtype, _), outcomes in zip(tasks, pool.map(_in_worker, tasks), strict=True):
            counts = {kind: len(names) for kind, names in outcomes.items()}
            totals["Defaults" if trial.method is None else "A method forced"].update(counts)
            print(f"  {trial}, {dtype.__name__}: {counts}", flush=True)
            for kind in ("false successes", "wrong derivatives", "refused"):
                if outcomes[kind]:
                    print(f"      {kind}: {', '.join(outcomes[kind][:8])}", flush=True)
    for name, total in totals.items():
        print(
            f"  {name}: {total['problems']:,} problems, {total['false successes']} false "
            f"successes, {total['wrong derivatives']} wrong of {total['derivatives']:,} finite "
            f"derivatives, {total['refused']} refused of {total['held']:,} that the precision holds"
        )
