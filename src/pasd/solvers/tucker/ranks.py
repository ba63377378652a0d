"""Which directions of a model stand out from noise."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, gram
from pasd.solvers.tucker.model import Model, attainable, parameters
from pasd.solvers.tucker.residual import SliceSums

_MOST_PARAMETERS = 0.6  # per observed entry: a larger model cannot tell an outlier from structure
_BYTES_PER_PARAMETER = 200  # with the spare directions, the gradients and the update's temporaries


def noise_edges(sums: Sequence[SliceSums], bases: Sequence[Array], fitted: bool) -> list[Array]:
    """For each column of each basis, the largest singular value that noise could give it.

    The noise is taken to be independent, with the energy by slice of the clipped residual. Once all
    the bases have been `fitted` to it, it reaches its spectral norm as a tensor, which is higher.
    """
    total = max(float(sums[0].energy.sum()), 1e-300)
    deviation = math.sqrt(total / math.prod(len(basis) for basis in bases))
    relative = [mode.energy * (len(mode.energy) / total) for mode in sums]
    covariances = [adjoint(b) @ (d[:, None] * b) for b, d in zip(bases, relative, strict=True)]
    traces = np.abs([np.trace(covariance) for covariance in covariances])
    peaks = np.abs([np.linalg.eigvalsh(covariance)[-1] for covariance in covariances])
    spectral = 0.85 * sum(math.sqrt(len(basis) * peaks.prod()) for basis in bases)
    edges = []
    for n, covariance in enumerate(covariances):
        along = np.sqrt(np.maximum(np.diag(covariance).real, 1) * np.delete(traces, n).prod())
        across = math.sqrt(len(bases[n]) * np.delete(peaks, n).prod())
        edges.append(deviation * np.maximum(along + across, spectral if fitted else 0))
    return edges


def ranks_above(values: Sequence[Array], edges: Sequence[Array | float]) -> list[int]:
    return [int(np.sum(mode > edge)) for mode, edge in zip(values, edges, strict=True)]


def without_spikes(ranks: Sequence[int], model: Model) -> list[int]:
    """Drop the weakest directions while they cover few entries: those have fitted outliers."""
    kept = []
    for mode, rank in enumerate(ranks):
        while 1 < rank <= len(model.bases[mode]) // 2 and _is_spike(model, mode, rank - 1):
            rank -= 1
        kept.append(rank)
    return kept


def has_spikes(model: Model) -> bool:
    return any(
        _is_spike(model, mode, column)
        for mode, rank in enumerate(model.ranks)
        for column in range(rank)
    )


def _is_spike(model: Model, mode: int, column: int) -> bool:
    """Whether a direction's part of L lies in one slice, or in a few along each of two modes."""
    shares = np.abs(model.bases[mode][:, column]) ** 2
    if not _concentrated(shares):
        return False
    part = model.core.take([column], mode)
    others = (
        np.sum((basis @ gram(part, n)) * basis.conj(), axis=1).real
        for n, basis in enumerate(model.factors)
        if n != mode
    )
    return shares.max() > 0.9 or any(map(_concentrated, others))


def _concentrated(energy: Array) -> bool:
    """(Σe)²/Σe² is the number of slices that hold the energy: a third of them if it is random."""
    return bool(energy.sum() ** 2 < min(10, len(energy) / 8) * np.sum(energy**2))


def allowed(
    ranks: Sequence[int], bounds: Sequence[int], shape: Sequence[int], observed: int, room: int
) -> list[int]:
    """At least 1, within the bounds, and with no more parameters than data and memory allow."""
    kept = attainable([min(max(r, 1), bound) for r, bound in zip(ranks, bounds, strict=True)])
    most = min(_MOST_PARAMETERS * observed, room / _BYTES_PER_PARAMETER)
    while max(kept) > 1 and parameters(shape, kept) > most:
        kept[kept.index(max(kept))] -= 1
        kept = attainable(kept)
    return kept


def shrunk(model: Model, values: Sequence[Array], edges: Sequence[Array]) -> Model:
    """Take half the edge off each singular value, so that a direction with no support fades."""
    pairs = zip(values, edges, strict=True)
    gains = [1 - 0.5 * edge / np.maximum(mode, edge + 1e-300) for mode, edge in pairs]
    # Every mode shrinks the same component, so each takes its share.
    gain = reduce(np.multiply.outer, [mode ** (1 / len(gains)) for mode in gains])
    return Model((gain * model.core).astype(model.core.dtype), model.bases)


def widths(ranks: Sequence[int], earlier: Sequence[int]) -> list[int]:
    """The ranks with their spare columns: more of them while a rank is growing."""
    return [
        r + max(3, r // 2 if r > old else r // 8) for r, old in zip(ranks, earlier, strict=True)
    ]
