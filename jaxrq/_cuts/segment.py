"""The constrained normalised cut of an image."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from .._core.dtypes import as_numbers, is_traced, working_dtype
from .._core.implicit import substitute
from .._core.options import Options, check_key, static_count
from .._core.results import Failure, Status, any_failure, raise_on_failure
from .._core.vectors import all_finite, magnitude
from .affinity import ImageGraph, Links, Planes, Window
from .cut import Cut, Labelled, solve_cut
from .filters import without_outliers
from .harmonic import sharpened
from .labels import check_balance, check_labels, members_of
from .multilevel import Multilevel
from .sketch import by_contrast, reduction, sketch

_PAPER_RADIUS, _PAPER_DELTA = 5, 0.1
_RADIUS = 2
# The squared contrast at which a weight is 1/e, in units of the mean between neighbours.
_CONTRAST = 4.0
_FLOOR = 1e-3
# The links to the labels as a share of the degree, where the first estimate is at full size.
_LINK = 0.1
_SINGLE_RTOL, _DOUBLE_RTOL = 1e-3, 1e-8


def segment(
    image: Any,
    labels: Any,
    *,
    radius: Any = None,
    delta: Any = None,
    balance: Any = "estimated",
    num_classes: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
) -> Cut:
    """Divide an image into classes, given a few labelled pixels of each.

    This is `constrained_cut` on a graph that joins each pixel to those near it, with the weight
    `exp(-|F_i - F_j|^2 / (delta * range^2))`. Here F is the features, and `range^2` the sum over
    the channels of `(max - min)^2`. `scores`, `indicator` and `value` are differentiable in
    `image` and `delta`.

    Args:
        image: Shape `(height, width)` or `(height, width, channels)`, integer or float. The
            channels may be any features.
        labels: Shape `(height, width)`, with 0 for an unlabelled pixel and 1 to K for the classes.
        radius: Pixels are joined where both coordinates differ by less than this. The default
            is 2, or with `balance="labels"` the paper's 5.
        delta: By default it follows the contrast of the image, or with `balance="labels"` is the
            paper's 0.1.
        balance: "estimated" first estimates the classes from the colour, texture and position of
            the labels. That sets their volumes, and joins each pixel weakly to the labels of its
            likely class. "labels" is the model of the paper, which segments photographs far worse.
        num_classes: K. It is needed only where `labels` is traced and K is above 2.
        rtol: The default is 1e-3 in single precision and 1e-8 in double.
        key, atol, max_steps, throw, history, progress: As for `crqopt`.

    Example:
        >>> import numpy as np, jaxrq
        >>> image, labels = np.tile([0, 0, 9, 9, 9], (2, 1)), np.zeros((2, 5), int)
        >>> labels[0, 0], labels[1, 4] = 1, 2
        >>> print(jaxrq.segment(image, labels).labels)
        [[1 1 2 2 2]
         [1 1 2 2 2]]
    """
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    check_key(key)
    check_balance(balance)
    image = as_numbers(image, "image")
    labels, num_classes = check_labels(labels, num_classes)
    _check_image(image, labels)
    if balance == "labels":
        radius = _PAPER_RADIUS if radius is None else radius
        delta = _PAPER_DELTA if delta is None else delta
    radius = _RADIUS if radius is None else static_count(radius, "radius")
    if radius < 2:
        raise ValueError(f"`radius` must be at least 2 to join any pixels, but is {radius}.")
    delta = None if delta is None else _as_delta(delta)
    return _segment(image, labels, delta, radius, balance, num_classes, options, key)


def _check_image(image: Shaped[Array, "..."], labels: Shaped[Array, "..."]) -> None:
    if jnp.iscomplexobj(image):
        raise TypeError("`image` must be real. Give the real and imaginary parts as channels.")
    if image.ndim not in (2, 3) or image.size == 0:
        raise ValueError(
            "`image` must have shape (height, width) or (height, width, channels), but has shape "
            f"{image.shape}. Use `jax.vmap` for a batch."
        )
    if labels.shape != image.shape[:2]:
        hint = " The channels go last." if labels.shape == image.shape[1:] else ""
        raise ValueError(
            f"`labels` must have the shape {image.shape[:2]} of the image's pixels, but has shape "
            f"{labels.shape}.{hint}"
        )


def _as_delta(delta: Any) -> Shaped[Array, ""]:
    array = as_numbers(float(delta) if isinstance(delta, int) else delta, "delta")
    if array.shape != () or jnp.iscomplexobj(array):
        raise ValueError(f"`delta` must be a real scalar, but is {jax.typeof(array)}.")
    if not is_traced(delta) and not 0 < float(delta) < float("inf"):
        raise ValueError(f"`delta` must be positive and finite, but is {delta}.")
    return array


@eqx.filter_jit
def _segment(
    image: Shaped[Array, "..."],
    labels: Shaped[Array, "height width"],
    delta: Shaped[Array, ""] | None,
    radius: int,
    balance: str,
    num_classes: int,
    options: Options,
    key: Any,
) -> Cut:
    members, failures = members_of(labels, num_classes)
    image = image.astype(_precision(image, delta))
    failures += [Failure(~all_finite(image), Status.non_finite, "`image` holds NaN or inf.")]
    features = _at_unit_range(substitute(~jnp.isfinite(image), jnp.zeros_like(image), image))
    tamed = without_outliers(features, jnp.any(members, axis=0))
    if delta is None:
        scaled = by_contrast(tamed) / _CONTRAST**0.5
    else:
        delta = delta.astype(image.dtype)
        invalid = ~((delta > 0) & (delta < jnp.inf))
        failures += [Failure(invalid, Status.invalid_input, "`delta` must be positive and finite.")]
        delta = jnp.maximum(substitute(invalid, jnp.ones_like(delta), delta), 1e-20)
        scaled = features * jax.lax.rsqrt(delta)

    window = Window(scaled, radius, _FLOOR if balance == "estimated" else 0.0)
    degrees, estimate, links = window.degrees(), None, None
    labelled = members.reshape(num_classes, -1)
    if balance == "estimated":
        chances, unfinished = sketch(tamed, members, ~any_failure(failures))
        estimate, failures = sharpened(chances).reshape(labelled.shape), [*failures, unfinished]
        # The links then reach about as far as one pixel of the first estimate is wide.
        strength = _LINK / reduction(labels.shape) ** 2
        links = Links(strength * degrees.reshape(1, -1) * estimate, labelled)

    graph, free = ImageGraph(window, degrees, links), ~jnp.any(labelled, axis=0)
    problem = Labelled(graph, labelled, free, estimate, Multilevel(graph, scaled, free))
    tolerance = options.tolerance(image.dtype, _DOUBLE_RTOL, _SINGLE_RTOL)
    # The links keep the problem well away from singular, so a residual on their scale will do.
    atol = tolerance.bound(jax.lax.stop_gradient(graph.least_grounding()))
    options = options.with_tolerances(tolerance.rtol, jnp.where(tolerance.atol < 0, -1, atol))
    cut, failures = solve_cut(problem, labels.shape, failures, options, key)
    return raise_on_failure(cut, failures, "segment") if options.throw else cut


def _precision(image: Shaped[Array, "..."], delta: Shaped[Array, ""] | None) -> np.dtype:
    if jnp.issubdtype(image.dtype, jnp.inexact):
        return working_dtype(image)
    fits_single = delta is None and image.dtype.itemsize <= 2
    return np.dtype(np.float32) if fits_single else working_dtype(image, delta)


def _at_unit_range(image: Shaped[Array, "..."]) -> Planes:
    """The channels first, and scaled so that their squared ranges add up to one."""
    planes = image[None] if image.ndim == 2 else jnp.moveaxis(image, 2, 0)
    planes /= jax.lax.stop_gradient(magnitude(planes))
    planes -= jnp.min(planes, axis=(1, 2), keepdims=True)
    squared_range = jnp.sum(jnp.max(planes, axis=(1, 2)) ** 2)
    return planes * jax.lax.rsqrt(jnp.where(squared_range > 0, squared_range, 1))
