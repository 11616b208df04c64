"""A photograph at any size, with a few labelled points."""

import numpy as np
import scipy.ndimage
import skimage.data
from PIL import Image

# Rows and columns, as shares of the height and the width.
MAN = [(0.19, 0.42), (0.35, 0.25), (0.55, 0.12), (0.62, 0.28), (0.9, 0.15)]
BACKGROUND = [(0.08, 0.12), (0.1, 0.8), (0.42, 0.85), (0.6, 0.85), (0.9, 0.85), (0.8, 0.42)]


def cameraman(height, width):
    """The float32 image, with grain so that enlarging it does not make it smooth, and labels."""
    image = np.asarray(Image.fromarray(skimage.data.camera()).resize((width, height)), np.float32)
    image += 2 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    labels = np.zeros((height, width), np.int32)
    for label, points in enumerate((MAN, BACKGROUND), 1):
        labels[tuple(np.multiply(points, (height, width)).astype(int).T)] = label
    return image, labels


def horse(height, width):
    """A silhouette cut from one photograph and laid on another, its labels, and the true mask."""

    def fitted(picture):
        return np.asarray(Image.fromarray(picture).resize((width, height)), np.float32)

    mask = fitted(np.uint8(255 * ~skimage.data.horse())) > 127
    image = np.where(mask[..., None], fitted(skimage.data.chelsea()), fitted(skimage.data.rocket()))
    image += 2 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    depth, labels = scipy.ndimage.distance_transform_edt, np.zeros((height, width), np.int32)
    lines = np.arange(height)[:, None] % (height // 6) < height // 100
    for label, side in enumerate((mask, ~mask), 1):
        labels[lines & (depth(side) > height // 40)] = label
    return image, labels, mask
