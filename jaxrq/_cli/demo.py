"""Cuts a photograph in two with `segment`, and differentiates the cut."""

import math
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import skimage.data
import skimage.draw
import skimage.transform
from jaxtyping import Array, Int
from matplotlib.figure import Figure

from .._cuts.segment import segment

HEIGHT = 300
DELTA = 3e-3
# The two ends of each stroke: row and column, as shares of the height and the width.
OBJECT = [(0.14, 0.42, 0.6, 0.45), (0.45, 0.2, 0.85, 0.35), (0.85, 0.58, 0.45, 0.74)]
BACKGROUND = [
    (0.03, 0.03, 0.5, 0.06),
    (0.7, 0.08, 0.98, 0.28),
    (0.98, 0.66, 0.8, 0.82),
    (0.06, 0.7, 0.6, 0.92),
]

_STEP = 1e-4


def strokes(shape: tuple[int, ...]) -> Int[np.ndarray, "height width"]:
    """1 along each stroke on the object, 2 likewise on the background, and otherwise 0."""
    labels = np.zeros(shape, int)
    for label, lines in enumerate((OBJECT, BACKGROUND), 1):
        for ends in lines:
            labels[skimage.draw.line(*np.multiply(ends, 2 * shape).astype(int))] = label
    return labels


def soft_area(scores: np.ndarray, sensitivity: np.ndarray) -> tuple[float, float]:
    """The share of the picture that the object covers, with a soft edge, and its sensitivity."""
    inside = scipy.special.expit(10 * (scores - 0.5))
    return np.mean(inside), np.mean(10 * inside * (1 - inside) * sensitivity)


def run(output: Path, height: int = HEIGHT) -> None:
    start = time.perf_counter()
    image = skimage.transform.resize(skimage.data.coffee(), (height, height * 3 // 2))
    labels = strokes(image.shape[:2])
    print(f"{image.shape[1]} by {height} pixels, {np.sum(labels > 0):,} of them labelled")

    @jax.jit
    def cut(image: Array, labels: Array, log_delta: Array, change: Array) -> tuple[Array, Array]:
        def scores(log_delta: Array) -> Array:
            return segment(image, labels, delta=jnp.exp(log_delta)).scores[..., 0]

        return jax.jvp(scores, (log_delta,), (change,))

    # One program serves the finite difference too, since a tangent of zero takes no solve.
    at = math.log(DELTA)
    cuts = [
        jax.device_get(cut(image, labels, at + step, change))
        for step, change in ((0, 1.0), (_STEP, 0.0), (-_STEP, 0.0))
    ]
    (area, gradient), (ahead, _), (behind, _) = (soft_area(*pair) for pair in cuts)
    print(f"The object covers {area:.1%} of the picture. d area / d log(delta):")
    print(f"  implicit function theorem  {gradient:.6e}")
    print(f"  finite difference          {(ahead - behind) / (2 * _STEP):.6e}")

    _picture(image, labels, *cuts[0]).savefig(output, dpi=100)
    print(f"Wrote {output} after {time.perf_counter() - start:.0f} s")


def _picture(
    image: np.ndarray, labels: np.ndarray, scores: np.ndarray, sensitivity: np.ndarray
) -> Figure:
    figure = Figure(figsize=(12, 2.9), layout="constrained")
    photograph, cut, derivative = figure.subplots(1, 3)
    for axes, title in [
        (photograph, "Photograph and labels"),
        (cut, "Cut"),
        (derivative, "Sensitivity: d score / d log(delta)"),
    ]:
        axes.set_title(title)
        axes.set_axis_off()
    photograph.imshow(image)
    for label, colour in ((1, "lime"), (2, "blue")):
        photograph.contour(labels == label, [0.5], colors=colour, linewidths=2)
    cut.imshow(np.where(scores[..., None] > 0.5, image, 0.8 + image / 5))
    limit = np.quantile(np.abs(sensitivity), 0.995)
    figure.colorbar(derivative.imshow(sensitivity, cmap="RdBu_r", vmin=-limit, vmax=limit))
    return figure
