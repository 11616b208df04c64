"""Both models on 1,024,000 pixels, and time and memory from 0.25 to 10 megapixels."""

import functools
import itertools
import re
import time
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas
from skimage.segmentation import random_walker

import jaxrq

from .harness import in_new_process, timed
from .peers import secular_root
from .photographs import cameraman, horse

SHAPE = 1000, 1024
PAPER = {"radius": 5, "delta": 0.1, "balance": "labels"}
WRONG = 1e-3


def normalised_affinities(image):
    """`D^(-1/2) W D^(-1/2)` by diagonals, in float32, and the roots of the degrees."""
    reach, (height, width) = PAPER["radius"] - 1, image.shape
    features = image / np.float32(np.ptp(image) * PAPER["delta"] ** 0.5)
    padded = np.pad(features, reach, constant_values=np.inf)
    shifts = list(itertools.product(range(2 * reach + 1), repeat=2))
    windows = [np.s_[i : i + height, j : j + width] for i, j in shifts]
    weights = np.stack([np.exp(-((features - padded[window]) ** 2)) for window in windows])
    roots = np.sqrt(weights.sum(0))
    others = np.pad(roots, reach, constant_values=1)
    for plane, window in zip(weights, windows, strict=True):
        plane /= roots * others[window]
    offsets = [(reach - i) * width + reach - j for i, j in shifts]
    matrix = scipy.sparse.dia_array((weights.reshape(len(shifts), -1), offsets), 2 * (image.size,))
    return matrix, roots.ravel()


def paper_method(image, labels, converged, layout, max_steps=3000, interval=20):
    """The seconds and steps until the cut is first right. Looking at it is not timed."""
    start = time.perf_counter()
    S, roots = normalised_affinities(image)
    S, labels = S.asformat(layout), labels.ravel()
    held, degrees = np.flatnonzero(labels), roots.astype(float) ** 2
    inside, outside = (degrees[labels == k].sum() for k in (1, 2))
    high, low = np.sqrt([outside / inside, inside / outside] / degrees.sum())
    normal = np.where(labels > 0, 0, roots.astype(float))
    n0 = np.where(labels > 0, roots * np.where(labels == 1, high, -low), 0)
    n0 -= normal * (roots @ n0) / (normal @ normal)
    radius, normal = np.sqrt(1 - n0 @ n0), np.float32(normal / np.linalg.norm(normal))

    def project(w):
        w[held] = 0
        return blas.saxpy(normal, w, a=-blas.sdot(normal, w))

    b0 = project(np.float32(n0) - S @ np.float32(n0))
    size, (alpha, beta) = float(np.linalg.norm(b0)), np.zeros((2, max_steps))
    basis = np.empty((max_steps + 1, image.size), np.float32)  # Unwritten rows cost nothing.
    basis[0] = b0 / size
    for k in range(max_steps):
        w = basis[k] - S @ basis[k]
        if k:
            blas.saxpy(basis[k - 1], w, a=-beta[k - 1])
        alpha[k] = blas.sdot(basis[k], w)
        w = project(blas.saxpy(basis[k], w, a=-alpha[k]))
        beta[k] = np.sqrt(blas.sdot(w, w))
        np.multiply(w, np.float32(1 / beta[k]), out=basis[k + 1])
        if (k + 1) % interval == 0:
            paused = time.perf_counter()
            d, V = scipy.linalg.eigh_tridiagonal(alpha[: k + 1], beta[:k])
            y = -size * V @ (V[0] / (d - secular_root(d, size * V[0], radius)))
            v = n0 + np.float32(y) @ basis[: k + 1]
            if np.mean((v > 0) != (converged.ravel() == 1)) <= WRONG:
                return time.perf_counter() - start, k + 1
            start += time.perf_counter() - paused
    raise SystemExit("The paper's method did not reach the converged cut.")


def _memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(shape, options):
    """The labels, steps, seconds, the process's peak bytes, and the bytes that the solve holds."""
    arguments = jax.device_put(cameraman(*shape))
    program = jax.jit(lambda *given: jaxrq.segment(*given, **options)).lower(*arguments).compile()
    times = []
    for _ in range(3):
        start = time.perf_counter()
        cut = jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - start)
    sizes = program.memory_analysis()
    held = sizes.temp_size_in_bytes + sizes.output_size_in_bytes + sizes.argument_size_in_bytes
    return np.asarray(cut.labels), int(cut.num_steps), np.median(times), _memory("VmHWM"), held


def against_the_paper():
    image, labels = cameraman(*SHAPE)
    converged = np.asarray(jaxrq.segment(image.astype(float), labels, **PAPER).labels)
    found, steps, seconds, peak, _ = in_new_process(measure, SHAPE, PAPER)
    if (wrong := np.mean(found != converged)) > WRONG:
        raise SystemExit(f"segment has {wrong:.3%} of the pixels off the converged cut.")
    peer, peer_steps = min(paper_method(image, labels, converged, x) for x in ("dia", "csr"))
    print(f"  {'Lanczos in SciPy, float32':<40}{peer:8.2f} s {peer_steps:5d} steps")
    print(
        f"  {'segment, float32':<40}{seconds:8.2f} s {steps:5d} steps  {wrong:.3%} off  "
        f"{peer / seconds:.1f} times as fast  "
        f"{peak / 1e9:.2f} GB"
    )


def run_default():
    """`random_walker` counts at its quickest setting that is as good as ours, or else its best."""
    image, labels, mask = horse(*SHAPE)

    def scored(solve):
        seconds, found = timed(lambda: np.asarray(solve()) == 1)
        return seconds, np.sum(found & mask) / np.sum(found | mask)

    first, _, (ours, score) = (
        scored(lambda: jaxrq.segment(image, labels).labels) for _ in range(3)
    )
    peers = [
        scored(functools.partial(random_walker, image, labels, beta, "cg_mg", tol, channel_axis=-1))
        for beta, tol in itertools.product((130, 1000, 10_000), (1e-2, 1e-3))
    ]
    least = min(score, max(own for _, own in peers)) - 0.005
    seconds, theirs = min(peer for peer in peers if peer[1] >= least)
    print(f"  {'random_walker with multigrid':<40}{seconds:8.2f} s  overlap {theirs:.3f}")
    print(
        f"  {'segment':<40}{ours:8.2f} s  overlap {score:.3f}  first call {first[0]:.1f} s  "
        f"{seconds / ours:.1f} times as fast"
    )


def run():
    run_default()
    against_the_paper()
    for title, options in (("The paper's model", PAPER), ("The defaults", {})):
        print(title)
        rows = []
        for side in (500, 1000, 3163):
            _, steps, seconds, _, held = in_new_process(measure, (side, side), options)
            rows.append((1e6 * seconds / side**2, held / side**2))
            print(
                f"  {side**2 / 1e6:5.2f} megapixels {steps:4d} steps {seconds:7.2f} s "
                f"{rows[-1][0]:6.2f} us and {rows[-1][1]:4.0f} bytes a pixel"
            )
        for name, growth in zip(("Time", "Memory"), np.max(rows, 0) / rows[0], strict=True):
            print(f"  {name} a pixel grows {growth:.2f} times")
