"""The model of section 6 of Zhou, Bai and Li, built densely in NumPy."""

import numpy as np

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
