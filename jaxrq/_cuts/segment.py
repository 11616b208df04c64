"""The constrained normalised cut of an image."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from .._core.dtypes import Numbers, RealLike, as_numbers, as_real_scalar, is_traced, working_dtype
from .._core.implicit import substitute
from .._core.ladder import is_at_hand
from .._core.options import Options, check_key, static_count, static_flag
from .._core.results import Diagnosis, Failure, Status, any_failure, raise_on_failure
from .._core.stages import Stages, run_compiled
from .._core.vectors import all_finite, power_of_two, stored
from .affinity import ImageGraph, Stencil
from .chebyshev import Polynomial
from .cut import Balance, Cut, LabelledGraph, check_balance, check_labels, members_of, solve_cut
from .graph import sharpened
from .grid import Classes, Planes
from .multilevel import Multilevel
from .sketch import Reduction, Small, by_contrast, sketch, without_outliers

_PAPER_RADIUS, _PAPER_DELTA = 5, 0.1
_RADIUS = 2
# The squared contrast at which a weight is 1/e, in units of the mean between neighbours.
_CONTRAST = 4.0
_FLOOR = 1e-3
# The links to the labels as a share of the degree, where the first estimate is at full size.
_LINK = 0.1
# An image is padded to the first of these sizes that holds it. Each costs some seconds to compile,
# so they lie closer where the padding costs more. Past the last, multigrid beats a polynomial.
_SIZES = 2**12, 2**14, 2**16, 2**18, 2**20, 2**21, 2**22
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
    reach = min(radius, labels.shape[0]) - 1, min(radius, labels.shape[1]) - 1
    polynomial = balance == "estimated" and radius == 2 and labels.size <= _SIZES[-1]
    model = _Model(_precision(image, delta), num_classes, balance, reach)
    arguments = image, labels, delta, options, key
    if polynomial and all(map(is_at_hand, jax.tree.leaves(arguments))):
        cut, diagnosis = _segment_padded(model, *arguments)
        return raise_on_failure(cut, diagnosis, "segment") if throw else cut
    return run_compiled(
        "segment", _segment, labels.size, model, polynomial, *arguments, throw=throw
    )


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


class _Model(NamedTuple):
    """The static choices. `reach` is how far down and across the pixels are joined."""

    dtype: np.dtype
    num_classes: int
    balance: Balance
    reach: tuple[int, int]


class _Prepared(NamedTuple):
    """What the cut needs of an image and its labels. No shape here depends on the channels."""

    near: Stencil
    members: Classes
    labelled: Bool[Array, " n"]
    failures: list[Failure]


def _segment(
    model: _Model,
    polynomial: bool,
    image: Shaped[Array, "..."],
    labels: Shaped[Array, "height width"],
    delta: Shaped[Array, ""] | None,
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    """One program, for this shape alone."""
    reduction, shape = Reduction.of(labels.shape), labels.shape
    pixels = image.reshape(labels.size, -1)
    prepared, features, small = _prepare(model, reduction, pixels, labels.ravel(), delta)
    estimate = None if small is None else sketch(reduction.small, *small)
    picture = None if polynomial else features.reshape(-1, *shape)
    cut, diagnosis = _cut(reduction, prepared, estimate, picture, options, key)
    return _map_pixels(lambda x: x.reshape(*shape, *x.shape[1:]), cut), diagnosis


def _segment_padded(
    model: _Model,
    image: Shaped[Array, "..."],
    labels: Shaped[Array, "height width"],
    delta: Shaped[Array, ""] | None,
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    """`_segment` as three programs, each of which serves images of many shapes.

    NumPy adds and removes the padding, since JAX would compile that for each shape.
    """
    shape, count = labels.shape, labels.size
    reduction = Reduction.of(shape, next(size for size in _SIZES if size >= count))
    extra = 0, reduction.grid.size - count

    def cropped(x: Array) -> Array:
        part = (x if is_traced(x) else np.asarray(x))[:count]
        return _placed_like(image, part.reshape(*shape, *x.shape[1:]))

    # Copies of a pixel change neither the range of the image nor whether it is finite.
    pixels = _placed_like(
        image, np.pad(np.asarray(image).reshape(count, -1), (extra, (0, 0)), "edge")
    )
    strokes = _placed_like(labels, np.pad(np.asarray(labels, np.float32).ravel(), extra))
    stages = Stages.here()
    prepared, _, small = stages.run(_prepare, model, reduction, pixels, strokes, delta)
    assert small is not None
    estimate = stages.run(sketch, reduction.small, *small)
    cut, diagnosis = stages.run(_cut, reduction, prepared, estimate, None, options, key)
    return _map_pixels(cropped, cut), diagnosis


def _placed_like(given: Array, x: Array | np.ndarray) -> Array:
    return jax.device_put(x, given.sharding if given.committed else None)


def _map_pixels(function: Callable[[Array], Array], cut: Cut) -> Cut:
    labels, scores, indicator = map(function, (cut.labels, cut.scores, cut.indicator))
    return dataclasses.replace(cut, labels=labels, scores=scores, indicator=indicator)


def _prepare(
    model: _Model,
    reduction: Reduction,
    pixels: Shaped[Array, "n channels"],
    labels: Shaped[Array, " n"],
    delta: Shaped[Array, ""] | None,
) -> tuple[_Prepared, Planes, tuple[Small, Small, Bool[Array, ""]] | None]:
    """Also the features that the weights come from, and what `sketch` takes."""
    grid, pixels = reduction.grid, pixels.astype(model.dtype)
    members, failures = members_of(labels, model.num_classes, model.dtype)
    failures += [Failure(~all_finite(pixels), Status.non_finite, "`image` holds NaN or inf.")]
    features = _at_unit_size(substitute(~jnp.isfinite(pixels), jnp.zeros_like(pixels), pixels))
    tamed = without_outliers(grid, features, members)
    if delta is None:
        scaled = by_contrast(grid, tamed) / _CONTRAST**0.5
    else:
        delta = delta.astype(model.dtype)
        invalid = ~((delta > 0) & (delta < jnp.inf))
        failures += [Failure(invalid, Status.invalid_input, "`delta` must be positive and finite.")]
        delta = jnp.maximum(substitute(invalid, jnp.ones_like(delta), delta), 1e-20)
        squared_range = jnp.sum(jnp.ptp(features, axis=1) ** 2)
        scaled = features * jax.lax.rsqrt(delta * jnp.where(squared_range > 0, squared_range, 1))

    estimated = model.balance == "estimated"
    near = Stencil.of_features(grid, scaled, model.reach, _FLOOR if estimated else 0.0)
    small = (*reduction.shrunk(tamed, members), ~any_failure(failures)) if estimated else None
    return _Prepared(near, members, labels != 0, failures), scaled, small


def _cut(
    reduction: Reduction,
    prepared: _Prepared,
    sketched: tuple[Small, Failure] | None,
    picture: Float[Array, "channels height width"] | None,
    options: Options,
    key: PRNGKeyArray | None,
) -> tuple[Cut, Diagnosis]:
    """With the features as a `picture` the preconditioner is multigrid, and else a polynomial."""
    (near, members, labelled, failures), estimate = prepared, None
    if sketched is not None:
        estimate = stored(sharpened(stored(reduction.enlarged(sketched[0]))))
        failures = [*failures, sketched[1]]
    # The links then reach about as far as one pixel of the first estimate is wide.
    link = _LINK / jnp.asarray(reduction.factor, members.dtype) ** 2
    graph, free = ImageGraph(near, members, estimate, link), reduction.grid.inside & ~labelled
    M = Polynomial(graph, free, link) if picture is None else Multilevel(graph, picture, free)

    tolerance = options.tolerance(members.dtype, _DOUBLE_RTOL, _SINGLE_RTOL)
    # The links keep the problem well away from singular, so a residual on their scale will do.
    atol = tolerance.bound(jax.lax.stop_gradient(graph.least_grounding()))
    options = options.with_tolerances(tolerance.rtol, jnp.where(tolerance.atol < 0, -1, atol))
    return solve_cut(
        LabelledGraph(graph, members, labelled, free, estimate, M), failures, options, key
    )


def _precision(image: Shaped[Array, "..."], delta: Shaped[Array, ""] | None) -> np.dtype:
    if jnp.issubdtype(image.dtype, jnp.inexact):
        return working_dtype(image)
    fits_single = delta is None and image.dtype.itemsize <= 2
    return np.dtype(np.float32) if fits_single else working_dtype(image, delta)


def _at_unit_size(pixels: Float[Array, "n channels"]) -> Planes:
    """The channels first, moved and scaled into [0, 2). Nothing depends on where or how far."""
    # Halves cannot overflow in a difference.
    planes = stored(pixels.T / 2)
    low, high = (f(jax.lax.stop_gradient(planes), 1, keepdims=True) for f in (jnp.min, jnp.max))
    return stored((planes - low) / power_of_two(jnp.max(high - low)))
