"""The whole first call of each solver, and a later one, each in a new process.

With `--baseline FOLDER`, which holds another checkout of jaxrq, both run in turn.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxrq

from . import problems

SIDE = 50
_WARM_SECONDS = 1.0


def cases(iterate=False):
    """For each name, a function of a number that scales the problem, and returns its vectors.

    With `iterate`, each case names its iteration, so that it holds no factorisation.
    """
    method, solver = ({"method": "iterate"}, {"solver": jaxrq.LOPCG()}) if iterate else ({}, {})
    lanczos = {"solver": jaxrq.Lanczos()} if iterate else {}
    rng, n = np.random.default_rng(0), SIDE**2
    small, few = problems.symmetric(rng, 8), problems.constraints(rng, 8, 2)
    grid, (C, b) = problems.grid_with_potential(SIDE).tocoo(), problems.constraints(rng, n, 3)
    B = jaxrq.as_operator(scipy.sparse.eye_array(n) + grid / 16)
    jacobi, g = scipy.sparse.diags_array(1 / grid.diagonal()), rng.standard_normal(n) / SIDE
    wave = np.sin(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1)) ** 4
    disc = np.hypot(*np.indices((96, 128)) - 48) < 30
    image = disc[..., None] * [1, 0.6, 0.2] + 0.1 * rng.standard_normal((96, 128, 3))
    labels = np.zeros(disc.shape, int)
    labels[48, 30:60], labels[10:80, 110] = 1, 2

    def A(t):
        return jaxrq.Sparse(t * grid.data, grid.row, grid.col, grid.shape)

    return {
        "crqopt, 8 by 8": lambda t: jaxrq.crqopt(t * small, *few).vector,
        "crqopt, grid": lambda t: jaxrq.crqopt(A(t), C, b, **lanczos).vector,
        "crqopt, B": lambda t: jaxrq.crqopt(A(t), C, b, B=B, **solver).vector,
        "crqopt, preconditioner": lambda t: jaxrq.crqopt(A(t), C, b, preconditioner=jacobi).vector,
        "trust_region": lambda t: jaxrq.trust_region(A(t), g, 1.0, **lanczos).step,
        "eigsh": lambda t: jaxrq.eigsh(A(t), 3, which="SA", **method).eigenvectors,
        "eigsh, B": lambda t: jaxrq.eigsh(A(t), 3, which="SA", B=B, **method).eigenvectors,
        "eigsh, sigma": lambda t: jaxrq.eigsh(A(t), 3, sigma=0.1, **method).eigenvectors,
        "grqi": lambda t: jaxrq.grqi(A(t), np.outer(wave, wave).ravel(), **method).eigenvectors,
        "segment": lambda t: jaxrq.segment(t * image, labels).scores,
    }


def with_gradient(case):
    return jax.jit(jax.grad(lambda t: jnp.sum(case(t) ** 3)))


def run(baseline=None, names=None):
    folders = [Path(jaxrq.__file__).parent.parent, *([baseline] if baseline else [])]
    ratios = []
    print(
        f"  {'':<36}{'first call':>12}{'later call':>14}"
        + "  baseline's over ours" * bool(baseline)
    )
    for name in names or cases():
        for mode in ("solve", "gradient"):
            (first, warm), *other = np.array([_in_new_process(f, name, mode) for f in folders])
            line = f"  {name + ', gradient' * (mode == 'gradient'):<36}"
            line += f"{first:10.2f} s{1e3 * warm:11.2f} ms"
            if baseline:
                ratios.append(other[0] / (first, warm))
                line += f"{ratios[-1][0]:12.2f}{ratios[-1][1]:8.2f}"
            print(line, flush=True)
    if baseline:
        first, warm = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(f"  {'Geometric mean':<62}{first:12.2f}{warm:8.2f}")


def _in_new_process(folder, name, mode):
    """The seconds of a first and a later call, with the package that is in `folder`."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    code = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import jaxrq; "
        f"sys.path[0] = {str(Path(__file__).parent.parent)!r}; "
        f"from {__name__} import measure; print(measure({name!r}, {mode!r}))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-P", "-c", code], env=environment))


def measure(name, mode):
    jax.config.update("jax_enable_x64", True)
    function = with_gradient(cases()[name]) if mode == "gradient" else cases()[name]

    def seconds():
        start = time.perf_counter()
        jax.block_until_ready(function(1.0))
        return time.perf_counter() - start

    first, later = seconds(), []
    while len(later) < 3 or sum(later) < _WARM_SECONDS:
        later.append(seconds())
    return [first, statistics.median(later)]
