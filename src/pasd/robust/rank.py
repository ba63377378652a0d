"""Which eigenvalues of a sample covariance are signal, and which are white noise of variance 1.

With `aspect` = dimensions / samples, noise alone reaches the Marchenko–Pastur edge (1 + √aspect)².
The gains are those of Gavish and Donoho, "Optimal shrinkage of singular values" (2017).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pasd._types import Array

_MOST_ASPECT = 0.25  # nearer 1 the lower edge is 0, and says nothing
SLACK = 1.05  # the model of the variance is not exact


def noise_edge(dimensions: Any, samples: Any, margin: float = 1) -> Any:
    """Return the largest eigenvalue of noise, plus `margin` times its Tracy–Widom scale."""
    roots = dimensions**0.5 + samples**0.5
    spread = roots * (dimensions**-0.5 + samples**-0.5) ** (1 / 3)
    return (roots**2 + margin * spread) / samples


def optimal_gains(spikes: Array, aspect: float) -> Array:
    """Return the factors of least squared error for the eigenvalues that pass the edge."""
    gains: Array = np.sqrt((spikes - aspect - 1) ** 2 - 4 * aspect) / spikes
    return gains


def variance_bound(gram: Array, samples: int) -> float:
    """Return the most noise that the least eigenvalue allows, by the law's lower edge."""
    aspect = len(gram) / max(samples, 1)
    if aspect > _MOST_ASPECT:
        return np.inf
    return float(abs(np.linalg.eigvalsh(gram)[0]) / samples / (1 - aspect**0.5) ** 2 * SLACK)


def overlap_edge(first: int, second: int, dimensions: int) -> float:
    """Return the largest squared cosine between two random subspaces (Wachter 1980)."""
    a, b = first / dimensions, second / dimensions
    return 1.0 if a + b >= 1 else (math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2


def tucker_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the dimension of the manifold of tensors that have these multilinear ranks."""
    return math.prod(ranks) + sum(r * (size - r) for size, r in zip(shape, ranks, strict=True))
