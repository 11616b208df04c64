"""The constrained normalised cut of an image."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Shaped

from .._core.compiling import run_compiled
from .._core.dtypes import Numbers, RealLike, as_numbers, as_real_scalar, is_traced, working_dtype
from .._core.implicit import substitute
from .._core.options import Options, check_key, static_count, static_flag
from .._core.results import Diagnosis, Failure, Status, any_failure
from .._core.vectors import all_finite, power_of_two
from .affinity import Chebyshev, ImageGraph, Multilevel, Planes, Stencil, Window
from .cut import Balance, Cut, LabelledGraph, check_balance, check_labels, members_of, solve_cut
from .graph import sharpened, stored
from .sketch import by_contrast, reduction, sketch, without_outliers

_PAPER_RADIUS, _PAPER_DELTA = 5, 0.1
_RADIUS = 2
# The squared contrast at which a weight is 1/e, in units of the mean between neighbours.
_CONTRAST = 4.0
_FLOOR = 1e-3
# The links to the labels as a share of the degree, where the first estimate is at full size.
_LINK = 0.1
# Up to this reduction, the links are strong enough for a polynomial to do the work of multigrid.
_POLYNOMIAL_UP_TO = 4
_SINGLE_RTOL, _DOUBLE_RTOL = 1e-3, 1e-8


def segment(
    image: Numbers,
    labels: Numbers,
    *,
    radius: int | None = None,
    delta: RealLike | None = None,
    balance: Balance = "estimated",
    num_classes: int | None = None,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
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
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    throw = static_flag(throw, "throw")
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
    arguments = image, labels, delta, radius, balance, num_classes, options, key
    return run_compiled("segment", _segment, labels.size, *arguments, throw=throw)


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


def _as_delta(delta: RealLike) -> Shaped[Array, ""]:
    array = as_real_scalar(delta, "delta")
    if not is_traced(delta) and not 0 < float(np.asarray(delta)) < np.inf:
        raise ValueError(f"`delta` must be positive and finite, but is {delta}.")
    return array


def _segment(
    image: Shaped[Array, "..."],
    labels: Shaped[Array, "height width"],
    delta: Shaped[Array, ""] | None,
    radius: int,
    balance: Balance,
    num_classes: int,
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    image = image.astype(_precision(image, delta))
    members, failures = members_of(labels, num_classes, image.dtype)
    failures += [Failure(~all_finite(image), Status.non_finite, "`image` holds NaN or inf.")]
    features = _at_unit_size(substitute(~jnp.isfinite(image), jnp.zeros_like(image), image))
    tamed = without_outliers(features, members)
    if delta is None:
        scaled = by_contrast(tamed) / _CONTRAST**0.5
    else:
        delta = delta.astype(image.dtype)
        invalid = ~((delta > 0) & (delta < jnp.inf))
        failures += [Failure(invalid, Status.invalid_input, "`delta` must be positive and finite.")]
        delta = jnp.maximum(substitute(invalid, jnp.ones_like(delta), delta), 1e-20)
        squared_range = jnp.sum(jnp.ptp(features, axis=(1, 2)) ** 2)
        scaled = features * jax.lax.rsqrt(delta * jnp.where(squared_range > 0, squared_range, 1))

    labelled, estimate, factor = labels.ravel() != 0, None, reduction(labels.shape)
    # The links then reach about as far as one pixel of the first estimate is wide.
    link = _LINK / factor**2
    if balance == "estimated":
        chances, unfinished = sketch(tamed, members, ~any_failure(failures))
        estimate, failures = stored(sharpened(chances)), [*failures, unfinished]

    preconditioner: Chebyshev | Multilevel
    if estimate is not None and radius == 2 and factor <= _POLYNOMIAL_UP_TO:
        graph = ImageGraph(Stencil.of_features(scaled, _FLOOR), members, estimate, link)
        preconditioner = Chebyshev(graph, ~labelled, link)
    else:
        window = Window(scaled, radius, 0.0 if estimate is None else _FLOOR)
        graph = ImageGraph(window, members, estimate, link)
        preconditioner = Multilevel(graph, scaled, ~labelled)

    tolerance = options.tolerance(image.dtype, _DOUBLE_RTOL, _SINGLE_RTOL)
    # The links keep the problem well away from singular, so a residual on their scale will do.
    atol = tolerance.bound(jax.lax.stop_gradient(graph.least_grounding()))
    options = options.with_tolerances(tolerance.rtol, jnp.where(tolerance.atol < 0, -1, atol))
    problem = LabelledGraph(graph, members, labelled, ~labelled, estimate, preconditioner)
    return solve_cut(problem, labels.shape, failures, options, key)


def _precision(image: Shaped[Array, "..."], delta: Shaped[Array, ""] | None) -> np.dtype:
    if jnp.issubdtype(image.dtype, jnp.inexact):
        return working_dtype(image)
    fits_single = delta is None and image.dtype.itemsize <= 2
    return np.dtype(np.float32) if fits_single else working_dtype(image, delta)


def _at_unit_size(image: Shaped[Array, "..."]) -> Planes:
    """The channels first, moved and scaled into [0, 2). Nothing depends on where or how far."""
    # Halves cannot overflow in a difference.
    planes = stored((image[None] if image.ndim == 2 else jnp.moveaxis(image, 2, 0)) / 2)
    low, high = (
        f(jax.lax.stop_gradient(planes), (1, 2), keepdims=True) for f in (jnp.min, jnp.max)
    )
    return stored((planes - low) / power_of_two(jnp.max(high - low)))
