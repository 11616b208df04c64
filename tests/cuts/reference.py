"""The model of section 6 of Zhou, Bai and Li, built densely in NumPy."""

import numpy as np
import scipy.linalg

from tests.oracle import fixed_as_columns, null_space_method


def affinities(image, radius, delta):
    features = np.atleast_3d(image).reshape(image.shape[0] * image.shape[1], -1).astype(float)
    places = np.indices(image.shape[:2]).reshape(2, -1).T
    near = np.abs(places[:, None] - places[None]).max(-1) < radius
    distances = np.sum((features[:, None] - features[None]) ** 2, -1)
    return near * np.exp(-distances / (delta * np.sum(np.ptp(features, axis=0) ** 2)))


def indicator(W, labels, k=1):
    """The relaxed cut of class k from the others."""
    degrees = W.sum(1)
    inside, outside = degrees[labels == k].sum(), degrees[(labels > 0) & (labels != k)].sum()
    high, low = np.sqrt([outside / inside, inside / outside] / degrees.sum())
    roots = np.sqrt(degrees)
    held = roots * np.where(labels == k, high, -low)
    A = np.eye(len(W)) - W / np.outer(roots, roots)
    return (
        null_space_method(A, *fixed_as_columns(roots[:, None], [0], labels > 0, held)).vector
        / roots
    )


def graded_scores(W, labels, balance):
    """The scores of class 1 of 2. Each equation is divided by its degree, so all count alike."""
    degrees, free, held = W.sum(1), labels == 0, np.float64(labels == 1)
    walk = (np.eye(len(W)) - W / degrees[:, None])[free]
    inner, source, weights = walk[:, free], -walk @ held, degrees[free]
    estimate, counted = held.copy(), degrees * (~free | (balance == "estimated"))
    chance = np.linalg.solve(inner, source)
    estimate[free] = chance**8 / (chance**8 + (1 - chance) ** 8)
    p, rest = counted @ estimate / counted.sum(), counted @ (1 - estimate) / counted.sum()
    x = np.where(labels == 1, rest, -p)

    def stationary(multiplier):
        shifted = inner - multiplier * np.eye(len(inner))
        a, b = np.linalg.solve(shifted, np.stack([-walk @ (x * ~free), np.ones(len(inner))], 1)).T
        x[free] = a - b * (weights @ a + degrees @ (x * ~free)) / (weights @ b)
        return degrees @ x**2 / (p * rest * degrees.sum()) - 1

    # The length rises with the multiplier, up to the lowest eigenvalue on the constraint.
    roots = np.sqrt(weights)
    basis = scipy.linalg.null_space(roots[None])
    lowest = np.linalg.eigvalsh(basis.T @ (roots[:, None] * inner / roots[None]) @ basis)[0]
    low, high = -30.0, 30.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if stationary(lowest - np.exp(middle)) > 0 else (low, middle)
    return x + (0.5 if balance == "labels" else p)
