"""Finite-element plates and solids, whose matrices are too stiff to iterate on.

A later call of ours reuses the ordering and analysis of the pattern, and the first call includes
them. SciPy cannot keep its own, so each of its calls includes them.
"""

import functools
import os
import resource
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxrq
from jaxrq._linalg.factor import lookup
from jaxrq._operators import patterns

from . import stiff_peers
from .harness import compare, in_new_process, timed, with_each_thread_count
from .structures import plate, plate_designs, solid

MODES = 10
STRUCTURES = ((plate, 100), (plate, 274), (solid, 19))
# ARPACK gets the relative tolerance that is our default.
RTOL = 1e-10
# A peer that takes more than `patience` seconds runs once with each thread count.
_TIMING = {"rounds": 3, "patience": 5.0}


def run():
    run_factor()
    run_modes()
    run_sweep()
    run_refine()
    run_trust_region()
    run_compile()
    run_million()


def run_factor(structures=STRUCTURES):
    for build, side in structures:
        K = build(side)[0]
        _compare_factors(f"Factorising {_name(build, side, K)}", K)


def _compare_factors(title, K):
    _forget()
    operator = jaxrq.as_operator(K)
    peers = {"splu": functools.partial(stiff_peers.splu, K.tocsc())}
    times = compare(
        title,
        {"factorize": lambda: jaxrq.factorize(operator)},
        with_each_thread_count(peers),
        beside=[with_each_thread_count(group) for group in stiff_peers.cholmod(K)],
        error=functools.partial(_error_of_factor, K),
        tolerance=1e-13,
        **_TIMING,
    )
    _forget()
    operator = jaxrq.as_operator(K)
    seconds, _ = timed(lambda: lookup.analyse(operator, None).entries)
    share = seconds / next(iter(times.values()))
    print(
        f"  {'our ordering and analysis':<52}{1e3 * seconds:10.2f} ms  {share:.2f} of splu's time"
    )


def run_modes(structures=STRUCTURES):
    for build, side in structures:
        K, M = build(side)
        _compare_modes(f"The {MODES} lowest modes of {_name(build, side, K)}", K, M)


def _compare_modes(title, K, M):
    def loss(K, M):
        w, V = _lowest(K, M)
        return jnp.log(w).sum() + jnp.log(jnp.sum(V**4)), (w, V)

    def error(answer):
        if len(answer) == 3:
            # Scaling K or M changes the loss at a known rate.
            for gradient, operator, rate in zip(answer[2], operators, rates, strict=True):
                leaves = map(jax.tree.leaves, (gradient, operator))
                found = sum(map(np.vdot, *leaves))
                if not abs(found / rate - 1) <= 100 * tolerance:
                    raise SystemExit(f"{title}: the gradient gives {found}, and not {rate}")
        return judge(answer[:2])

    def with_gradient():
        gradients, (w, V) = differentiate(*operators)
        return w, V, gradients

    operators, rates = (jaxrq.as_operator(K), jaxrq.as_operator(M)), (MODES, -MODES - 2)
    solve, differentiate = jax.jit(_lowest), jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    judge, tolerance = _judge_of_modes(K, M)
    peer = functools.partial(stiff_peers.lowest_modes, K.tocsc(), M, MODES, RTOL)
    _forget()
    times = compare(
        title,
        {"eigsh": lambda: solve(*operators), "eigsh and a gradient": with_gradient},
        with_each_thread_count({"ARPACK on splu": peer}),
        error=error,
        tolerance=tolerance,
        **_TIMING,
    )
    ratio = times["eigsh and a gradient"] / times["eigsh"]
    print(f"  With the gradient it takes {ratio:.2f} times as long.")


def run_sweep(side=36, count=32):
    rng, (centres, matrices) = np.random.default_rng(0), plate_designs(side)
    designs = [matrices(np.exp(0.3 * _ripple(rng, centres))) for _ in range(count)]
    operators = [tuple(map(jaxrq.as_operator, design)) for design in designs]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators)
    judges, tolerances = zip(*(_judge_of_modes(*design) for design in designs), strict=True)
    designs, solve = [(K.tocsc(), M) for K, M in designs], jax.jit(jax.vmap(_lowest))

    def loop():
        answers = [stiff_peers.lowest_modes(K, M, MODES, RTOL) for K, M in designs]
        return tuple(zip(*answers, strict=True))

    _forget()
    compare(
        f"The {MODES} lowest modes of {count} designs of {_name(plate, side, designs[0][0])}",
        {"eigsh under vmap": lambda: solve(*stacked)},
        with_each_thread_count({"a loop of ARPACK on splu": loop}),
        error=lambda answer: np.max(
            [judge(pair) for judge, *pair in zip(judges, *answer, strict=True)]
        ),
        tolerance=max(tolerances),
        **_TIMING,
    )


def run_refine(side=100):
    rng, (centres, matrices) = np.random.default_rng(0), plate_designs(side)
    thickness = np.exp(0.3 * _ripple(rng, centres))
    K, M = matrices(thickness)
    start = jax.device_put(stiff_peers.lowest_modes(K.tocsc(), M, MODES)[1])
    K, M = matrices(thickness * (1 + 0.01 * _ripple(rng, centres)))
    operators, (error, tolerance) = tuple(map(jaxrq.as_operator, (K, M))), _judge_of_modes(K, M)
    refine, cold = jax.jit(lambda K, M, X0: tuple(jaxrq.grqi(K, X0, B=M))), jax.jit(_lowest)
    _forget()
    compare(
        f"{MODES} modes of {_name(plate, side, K)}, after a change of 1% in thickness",
        {"grqi": lambda: refine(*operators, start)},
        {"our eigsh, from a cold start": lambda: cold(*operators)},
        error=error,
        tolerance=tolerance,
        rounds=5,
    )


def run_trust_region(side=100):
    K = plate(side)[0].tocsc()
    g, identity = np.random.default_rng(0).standard_normal(K.shape[0]), _identity(K)
    w = np.sort(stiff_peers.lowest_modes(K, None, 4)[0])
    # Both have this minimiser, for which `H + multiplier I` is `K + w[0] I`.
    step = -stiff_peers.splu(K + w[0] * identity).solve(g)
    tolerance = _within_rounding(K.diagonal().max() / w[0])
    for kind, shift in {"definite": 0, "3 negative eigenvalues": w[2:].mean()}.items():
        title = f"Trust region on {_name(plate, side, K)}, {kind}"
        _compare_steps(title, scipy.sparse.csc_array(K - shift * identity), g, step, tolerance)


def _compare_steps(title, H, g, step, tolerance):
    radius = float(np.linalg.norm(step))
    arguments = jaxrq.as_operator(H), jax.device_put(g), radius
    solve = jax.jit(lambda *arguments: jaxrq.trust_region(*arguments).step)
    problem = H, g, radius, tolerance / 4
    peers = {"More-Sorensen on splu": functools.partial(stiff_peers.more_sorensen, *problem)}
    _forget()
    with stiff_peers.galahad_peers("trs", *problem) as trs:
        times = compare(
            title,
            {"trust_region": lambda: solve(*arguments)},
            with_each_thread_count(peers),
            beside=[trs],
            error=lambda p: np.linalg.norm(np.asarray(p) - step) / radius,
            tolerance=tolerance,
            **_TIMING,
        )
    for name in trs.keys() & times.keys():
        print(f"  trust_region is {times[name] / times['trust_region']:.2f} times as fast as TRS.")


def run_compile(sides=(50, 158)):
    print(f"Tracing and compiling the {MODES} lowest modes, each in a new process")
    for side in sides:
        K, M = plate(side)
        default, iterate = (in_new_process(_compile, K, M, method) for method in (None, "iterate"))
        print(
            f"  {_name(plate, side, K):<36}{default:6.1f} s, and {iterate:.1f} s with "
            f'method="iterate": {default / iterate:.2f} times as long',
            flush=True,
        )


def _compile(K, M, method):
    _set_up_process()
    operators = jaxrq.as_operator(K), jaxrq.as_operator(M)
    assert lookup.pays_to_factorise(*operators)
    assert lookup.analyse(*operators).entries
    solve = jax.jit(functools.partial(_lowest, method=method))
    return timed(lambda: solve.lower(*operators).compile())[0]


def run_million(sides=(158, 500)):
    """Each task has a new process, which reads the matrices so that assembly adds no memory."""
    found = {"factorize": [], "eigsh": []}
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            print(in_new_process(_save_plate, side, Path(folder)))
            for task, figures in found.items():
                line, row = in_new_process(_measure, task, Path(folder))
                figures.append(row)
                print(f"  {task:<10}{line}", flush=True)
    print(f"Growth from plate({sides[0]}) to plate({sides[-1]})")
    for task, figures in found.items():
        seconds, operations, memory, entries = np.divide(figures[-1], figures[0])
        print(
            f"  {task:<10}time {seconds:.1f} times for {operations:.1f} times the operations, "
            f"memory {memory:.1f} times for {entries:.1f} times the entries"
        )


def _save_plate(side, folder):
    K, M = plate(side)
    for name, matrix in {"K": K, "M": M}.items():
        scipy.sparse.save_npz(folder / f"{name}.npz", matrix, compressed=False)
    return _name(plate, side, K)


def _measure(task, folder):
    """A line to print, and the seconds, operations, peak bytes and entries."""
    _set_up_process()
    names, solve = ("K", jaxrq.factorize) if task == "factorize" else ("KM", _lowest)
    matrices = [scipy.sparse.load_npz(folder / f"{name}.npz") for name in names]
    operators = [jaxrq.as_operator(matrix) for matrix in matrices]
    call = functools.partial(jax.jit(solve), *operators)
    first = timed(call)[0]
    seconds, answer = timed(call)
    memory, on_device = _peak_resident_bytes(), jax.devices()[0].memory_stats()
    if task == "factorize":
        error, tree = _error_of_factor(*matrices, answer), lookup.analyse(*operators, None).tree
    else:
        (K, M), (w, V) = matrices, map(np.asarray, answer)
        error, tree = _backward_error(K, V, M @ V * w), lookup.analyse(*operators).tree
    if not error <= RTOL:
        raise RuntimeError(f"{task} has a backward error of {error:.1e}")
    line = f"{seconds:7.2f} s  error {error:.0e}  first call {first:6.1f} s"
    line += f"  peak {1e-9 * memory:5.2f} GB"
    if on_device:
        line += f" and {1e-9 * on_device['peak_bytes_in_use']:.2f} GB on the device"
    line += f"  {tree.entries:.2e} entries, {tree.operations:.2e} operations"
    return line, (seconds, tree.operations, memory, tree.entries)


def _set_up_process():
    # The parent may hold most of an accelerator's memory already.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def _peak_resident_bytes():
    # On Linux, `ru_maxrss` starts from the parent's peak.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _lowest(K, M, method=None):
    return tuple(jaxrq.eigsh(K, MODES, which="SA", B=M, method=method))


def _forget():
    """Drop compiled code and all that is known of patterns, so that the next call is a first."""
    jax.clear_caches()
    patterns.choose_layout.cache_clear()


def _name(build, side, K):
    return f"{build.__name__}({side}), n = {K.shape[0]:,}"


def _identity(K):
    return scipy.sparse.eye_array(K.shape[0], format="csc")


def _ripple(rng, centres):
    """A smooth random function on the plate, with a root mean square of 1."""
    along, across = np.cos(np.pi * centres[:, :, None] * np.arange(4))
    values = np.einsum("ei,ij,ej->e", along, rng.standard_normal((4, 4)), across)
    return values / np.sqrt(np.mean(values**2))


def _within_rounding(condition):
    """The bound on a relative error: 1e-8, or what rounding the matrix could cause."""
    return max(1e-8, 10 * np.finfo(float).eps * condition)


def _backward_error(K, x, rhs):
    scale = abs(K).sum(axis=1).max() * np.abs(x).max(axis=0) + np.abs(rhs).max(axis=0)
    return np.max(np.abs(K @ x - rhs).max(axis=0) / scale)


def _error_of_factor(K, factor):
    rhs = np.random.default_rng(0).standard_normal(K.shape[0])
    return _backward_error(K, np.asarray(factor.solve(rhs)), rhs)


def _judge_of_modes(K, M):
    """The error of an answer against ARPACK's at full precision, and the bound on it.

    It is the largest of the eigenvalues' relative errors, the loss of orthogonality, and the
    vectors' distances from the right subspace.
    """
    exact, X = stiff_peers.lowest_modes(K.tocsc(), M, MODES)

    def error(answer):
        w, V = map(np.asarray, answer)
        outside = V - X @ (X.T @ (M @ V))
        errors = (
            np.sort(w) / np.sort(exact) - 1,
            V.T @ (M @ V) - np.eye(MODES),
            np.sqrt(np.abs(np.sum(outside * (M @ outside), axis=0))),
        )
        return np.max([np.abs(found).max() for found in errors])

    return error, _within_rounding(np.max(K.diagonal() / M.diagonal()) / exact.min())
