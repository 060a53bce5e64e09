"""The benchmark's transport inputs: float64 costs scaled to [0, 1], with their weights."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_image


class Batch(NamedTuple):
    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray


def digits(size: int, n: int) -> Batch:
    """Two random sets of digit images per instance, compared in pixel space."""
    images, rng = load_digits().data, np.random.default_rng(0)
    pairs = (images[rng.choice(len(images), 2 * n, replace=False)] for _ in range(size))
    return _uniform([cdist(pair[:n], pair[n:], "sqeuclidean") for pair in pairs])


def colours(name: str, n: int, seed: int = 0) -> np.ndarray:
    pixels = load_sample_image(name).reshape(-1, 3) / 255
    return pixels[np.random.default_rng(seed).choice(len(pixels), n, replace=False)]


def photos(size: int, n: int) -> Batch:
    """Random pixels of scikit-learn's two photographs, compared in RGB."""
    clouds = ((colours("china.jpg", n, seed), colours("flower.jpg", n, seed)) for seed in range(size))
    return _uniform([cdist(x, y, "sqeuclidean") for x, y in clouds])


def uniform(size: int, n: int) -> Batch:
    return _uniform(np.random.default_rng(0).random((size, n, n)))


def histograms(size: int, n: int) -> Batch:
    """Patches of the photographs as uneven weights on a square grid."""
    side, rng = round(n**0.5), np.random.default_rng(0)
    points = np.indices((side, side)).reshape(2, -1).T

    def patches(name: str) -> np.ndarray:
        grey = load_sample_image(name).mean(-1)[::4, ::4] / 255
        corners = rng.integers(0, np.array(grey.shape) - side, (size, 2))
        weights = np.stack([grey[i : i + side, j : j + side].ravel() for i, j in corners]) ** 4 + 1e-6
        return weights / weights.sum(-1, keepdims=True)

    cost = _uniform([cdist(points, points, "sqeuclidean")] * size).cost
    return Batch(cost, patches("china.jpg"), patches("flower.jpg"))


def _uniform(costs) -> Batch:
    cost = np.stack(costs)
    cost = (
        (cost / cost.max((1, 2), keepdims=True)).astype(np.float32).astype(np.float64)
    )  # the same in any dtype
    weights = np.full(cost.shape[:2], 1 / cost.shape[1])
    return Batch(cost, weights, weights)
