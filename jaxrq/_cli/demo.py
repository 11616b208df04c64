"""Cuts a photograph in two with `segment`, and differentiates the cut."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
import skimage.draw
import skimage.transform
from jaxtyping import Array, Float, Int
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


def soft_area(scores: Float[Array, "height width"]) -> Float[Array, ""]:
    """The share of the picture that the object covers, with a soft edge."""
    return jnp.mean(jax.nn.sigmoid(10 * (scores - 0.5)))


def run(output: Path, height: int = HEIGHT) -> None:
    start = time.perf_counter()
    image = skimage.transform.resize(skimage.data.coffee(), (height, height * 3 // 2))
    labels = strokes(image.shape[:2])
    print(f"{image.shape[1]} by {height} pixels, {np.sum(labels > 0):,} of them labelled")

    @jax.jit
    def differentiated(log_delta: Array, image: Array, labels: Array) -> tuple[Array, Array]:
        def scores(log_delta: Array) -> Array:
            return segment(image, labels, delta=jnp.exp(log_delta)).scores[..., 0]

        return jax.jvp(scores, (log_delta,), (jnp.ones(()),))

    def scores_with_sensitivity(log_delta: Array) -> tuple[Array, Array]:
        return differentiated(log_delta, image, labels)

    at = jnp.log(DELTA)
    scores, sensitivity = scores_with_sensitivity(at)
    area, gradient = jax.jvp(soft_area, (scores,), (sensitivity,))
    ahead, behind = (soft_area(scores_with_sensitivity(at + h)[0]) for h in (_STEP, -_STEP))
    print(f"The object covers {area:.1%} of the picture. d area / d log(delta):")
    print(f"  implicit function theorem  {gradient:.6e}")
    print(f"  finite difference          {(ahead - behind) / (2 * _STEP):.6e}")

    _picture(image, labels, np.asarray(scores), np.asarray(sensitivity)).savefig(output, dpi=100)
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
