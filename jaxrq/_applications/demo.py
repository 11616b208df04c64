"""Cuts a photograph in two with `crqopt`, and differentiates the cut.

The model is the constrained normalised cut of Zhou, Bai and Li (section 6), with two changes that
make it follow an object: sharp affinities, and volumes estimated from a random walk.
"""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
import skimage.transform
from jaxtyping import Array, Bool, Float, Int
from matplotlib.figure import Figure

from .._ground.operators.sparse import Sparse
from .._problems.constrained.crqopt import crqopt

SIDE = 192
DELTA = 1e-3
# Rows and columns, as shares of the side.
OBJECT = [(0.19, 0.42), (0.35, 0.25), (0.55, 0.12), (0.62, 0.28), (0.9, 0.15)]
BACKGROUND = [(0.08, 0.12), (0.1, 0.8), (0.42, 0.85), (0.6, 0.85), (0.9, 0.85), (0.8, 0.42)]

# Keeps the graph connected across sharp edges. A lower floor costs Lanczos many more steps.
_WEIGHT_FLOOR = 1e-4
_STEP = 1e-4


class Graph(NamedTuple):
    """Each pixel joined to its eight neighbours, with every edge listed in both directions."""

    rows: Int[np.ndarray, " edges"]
    cols: Int[np.ndarray, " edges"]
    contrast: Float[np.ndarray, " edges"]

    @staticmethod
    def of(image: Float[np.ndarray, "height width"]) -> "Graph":
        down, across = (
            scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
            for size in image.shape
        )
        rows, cols = (
            scipy.sparse.kron(down, across) - scipy.sparse.eye_array(image.size)
        ).nonzero()
        return Graph(rows, cols, ((image.flat[rows] - image.flat[cols]) / np.ptp(image)) ** 2)

    def weights(self, delta: Float[Array, ""]) -> Float[Array, " edges"]:
        return jnp.exp(-self.contrast / delta) + _WEIGHT_FLOOR


def label_points(side: int) -> Int[np.ndarray, "side side"]:
    """1 in a small disc at each point of the object, 2 likewise on the background, else 0."""
    rows, cols = np.indices((side, side)) / side
    labels = np.zeros((side, side), int)
    for label, points in enumerate((OBJECT, BACKGROUND), 1):
        for row, col in points:
            labels[np.hypot(rows - row, cols - col) < 0.015] = label
    return labels


def random_walk_region(graph: Graph, labels: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The pixels from which a random walk is likelier to reach a label 1 than a label 2."""
    W = scipy.sparse.csr_array((graph.weights(jnp.array(DELTA)), (graph.rows, graph.cols)))
    laplacian, free, chance = (
        scipy.sparse.diags_array(W.sum(1)) - W,
        labels == 0,
        1.0 * (labels == 1),
    )
    chance[free] = scipy.sparse.linalg.spsolve(laplacian[free][:, free], (W @ chance)[free])
    return chance > 0.5


def cut_scores(
    graph: Graph,
    labels: Int[np.ndarray, " n"],
    region: Bool[np.ndarray, " n"],
    delta: Float[Array, ""],
) -> Float[Array, " n"]:
    """The relaxed cut, scaled to be 1 on the labelled object and 0 on the labelled background."""
    size, weights = len(labels), graph.weights(delta)
    degrees = jnp.zeros(size).at[graph.rows].add(weights)
    root, pixels = jnp.sqrt(degrees), np.arange(size)
    laplacian = Sparse(
        jnp.concatenate([-weights / (root[graph.rows] * root[graph.cols]), jnp.ones(size)]),
        np.concatenate([graph.rows, pixels]),
        np.concatenate([graph.cols, pixels]),
        (size, size),
    )
    # The two values that x takes in an exact cut with these volumes. The unknown is v = D^(1/2) x.
    inside, outside = jnp.sum(degrees, where=region), jnp.sum(degrees, where=~region)
    high = jnp.sqrt(outside / (inside * (inside + outside)))
    low = -jnp.sqrt(inside / (outside * (inside + outside)))
    held = root * jnp.where(labels == 1, high, low)
    solution = crqopt(laplacian, root, fixed=labels > 0, fixed_values=held)
    return (solution.vector / root - low) / (high - low)


def soft_area(scores: Float[Array, " n"]) -> Float[Array, ""]:
    """The share of the picture that the object covers, with a soft edge."""
    return jnp.mean(jax.nn.sigmoid(10 * (scores - 0.5)))


def run(output: Path, side: int = SIDE) -> None:
    start = time.perf_counter()
    image = skimage.transform.resize(skimage.data.camera(), (side, side))
    graph, labels = Graph.of(image), label_points(side).ravel()
    region = random_walk_region(graph, labels)
    print(f"{side} by {side} pixels, {len(graph.rows) // 2:,} edges, {np.sum(labels > 0)} labelled")

    @jax.jit
    def scores_with_sensitivity(log_delta: Array) -> tuple[Array, Array]:
        def scores(log_delta: Array) -> Array:
            return cut_scores(graph, labels, region, jnp.exp(log_delta))

        return jax.jvp(scores, (log_delta,), (jnp.ones(()),))

    at = jnp.log(DELTA)
    scores, sensitivity = scores_with_sensitivity(at)
    area, gradient = jax.jvp(soft_area, (scores,), (sensitivity,))
    ahead, behind = (soft_area(scores_with_sensitivity(at + h)[0]) for h in (_STEP, -_STEP))
    print(f"The object covers {area:.1%} of the picture. d area / d log(delta):")
    print(f"  implicit function theorem  {gradient:.6e}")
    print(f"  finite difference          {(ahead - behind) / (2 * _STEP):.6e}")

    fields = (np.reshape(x, image.shape) for x in (labels, scores, sensitivity))
    _picture(image, *map(np.asarray, fields)).savefig(output, dpi=110)
    print(f"Wrote {output} after {time.perf_counter() - start:.0f} s")


def _picture(
    image: np.ndarray, labels: np.ndarray, scores: np.ndarray, sensitivity: np.ndarray
) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    photograph, cut, derivative = figure.subplots(1, 3)
    for axes, title in [
        (photograph, "Photograph and labels"),
        (cut, "Cut"),
        (derivative, "Sensitivity: d score / d log(delta)"),
    ]:
        axes.set_title(title)
        axes.set_axis_off()
    photograph.imshow(image, cmap="gray")
    for label, colour in ((1, "tab:orange"), (2, "tab:blue")):
        photograph.contourf(labels == label, [0.5, 1], colors=colour)
    cut.imshow(image, cmap="gray")
    cut.contourf(scores > 0.5, [0.5, 1], colors="tab:orange", alpha=0.35)
    cut.contour(scores, [0.5], colors="tab:orange", linewidths=1)
    limit = np.quantile(np.abs(sensitivity), 0.99)
    figure.colorbar(derivative.imshow(sensitivity, cmap="RdBu_r", vmin=-limit, vmax=limit))
    return figure
