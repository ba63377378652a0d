"""Prediction of each entry from the multilinear structure of the others."""

import numpy as np

from pasd._types import Array
from pasd.linalg.products import cross_gram, multi_product, unfold
from pasd.linalg.spectral import spectrum
from pasd.repair.windows import box_sum

_MAX_LEVERAGE = 0.9
_MAX_BASIS_LEVERAGE = 0.8


def low_rank_prediction(tensor: Array, noise: float) -> Array:
    """Wiener-filter the HOSVD core for noise of this variance, less each entry's own share."""
    bases = {mode: _signal_basis(tensor, mode, noise) for mode in range(tensor.ndim)}
    core = multi_product({mode: basis.T for mode, basis in bases.items()}, tensor)
    power = core**2
    if tensor.ndim > 2:  # a matrix's core is diagonal, so its neighbours say nothing
        power = box_sum(power, 2) / box_sum(np.ones_like(power), 2)
    gain = 1 - noise / np.maximum(power, noise)
    smooth = multi_product(bases, core * gain)

    # An entry pulls the fit towards itself through the core, and through the bases as well.
    leverage = multi_product({mode: basis**2 for mode, basis in bases.items()}, gain)
    freedom = sum(rank * (rows - rank) for rows, rank in (b.shape for b in bases.values()))
    rest = (1 - leverage) * (1 - min(freedom / tensor.size, _MAX_BASIS_LEVERAGE))
    prediction: Array = tensor + (smooth - tensor) / np.maximum(rest, 1 - _MAX_LEVERAGE)
    return prediction


def _signal_basis(tensor: Array, mode: int, noise: float) -> Array:
    """The unfolding's left singular vectors above the Marchenko–Pastur edge; at least one."""
    rows = tensor.shape[mode]
    columns = tensor.size // rows
    edge = noise**0.5 * (rows**0.5 + columns**0.5)
    if rows <= columns:
        values, vectors = spectrum(cross_gram(tensor, tensor, mode).astype(float))
        return np.ascontiguousarray(vectors[:, : max(np.sum(values > edge), 1)], np.float32)
    tall = unfold(tensor, mode).astype(float)
    values, vectors = spectrum(np.dot(tall.T, tall))
    rank = max(np.sum(values > edge), 1)
    basis: Array = np.dot(tall, vectors[:, :rank] / np.maximum(values[:rank], edge))
    return basis.astype(np.float32)
