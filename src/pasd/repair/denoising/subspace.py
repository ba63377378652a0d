"""The low-rank transform: along each axis of channels, the few directions that hold the signal."""

import math

import numpy as np

from pasd._types import Array
from pasd.repair.windows import SHORT
from pasd.robust.rank import noise_edge

_POOLINGS = 2
_EMPTY = 1e-3


def signal_basis(white: Array, pilot: Array | None, axis: int, smooth: tuple[int, ...]) -> Array:
    """Return an orthonormal basis of the signal along `axis`, where the noise has variance 1.

    A faint component stands out better once neighbours along the `smooth` axes are pooled. The
    product with a `pilot` then weighs each place by how much of a component it truly holds.
    """
    length = white.shape[axis]
    scales = [white]
    while smooth and len(scales) <= _POOLINGS and scales[-1].size > 2 ** len(smooth) * length**2:
        scales.append(_pooled(scales[-1], smooth))
    grams = [_moments(scale, scale, axis) for scale in scales]
    if length <= SHORT:  # all but the directions that a constant or repeated channel leaves empty
        values, vectors = np.linalg.eigh(grams[0])
        return vectors[:, values >= min(_EMPTY, values[-1])].astype(np.float32)

    basis, rest = np.empty((length, 0)), np.eye(length)
    for scale, gram in zip(scales, grams, strict=True):
        if rest.size:
            values, vectors = np.linalg.eigh(rest.T @ gram @ rest)
            signal = values > noise_edge(len(values), scale.size // length)
            signal[-1] |= not basis.size
            basis = np.hstack([basis, rest @ vectors[:, signal][:, ::-1]])
            rest = rest @ vectors[:, ~signal]
    if pilot is not None:
        basis = np.linalg.qr((_moments(white, pilot, axis) + np.eye(length) * 1e-4) @ basis)[0]
    return basis.astype(np.float32)


def product_along(matrix: Array, tensor: Array, axis: int) -> Array:
    """Return the mode product."""
    return np.moveaxis(np.tensordot(tensor, matrix, (axis, 1)), -1, axis)


def _moments(left: Array, right: Array, axis: int) -> Array:
    """Return the mean product of fibres along `axis`, in double precision."""
    rows = np.moveaxis(left, axis, -1).astype(float, order="C").reshape(-1, left.shape[axis])
    others = rows if right is left else np.moveaxis(right, axis, -1).reshape(rows.shape)
    moments: Array = rows.T @ others / len(rows)
    return moments


def _pooled(white: Array, axes: tuple[int, ...]) -> Array:
    """Return the smooth half of a Haar transform, which keeps the noise white."""
    for axis in axes:
        pairs, before = white.shape[axis] // 2, (slice(None),) * axis
        if pairs:
            even, odd = (white[(*before, slice(k, 2 * pairs, 2))] for k in (0, 1))
            white = (even + odd) * math.sqrt(0.5)
    return white
