"""Which directions of a model stand out from noise."""

import math
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.products import outer
from pasd.linalg.sharing import mapped
from pasd.linalg.tall import weighted_gram
from pasd.solvers.tucker.descent.residual import SliceSums
from pasd.solvers.tucker.descent.tangent import Model, attainable
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, parameters

_MOST_PARAMETERS = 0.6  # per observed entry: a larger model cannot tell an outlier from structure
_WIDEST, _SMALL = 0.25, 2**20  # a core with its spares: its share of the tensor, or any so small


def noise_edges(sums: Sequence[SliceSums], bases: Sequence[Array]) -> list[Array]:
    """For each column of each basis, the largest singular value that noise could give it.

    The noise is taken to be independent, with the energy by slice of the clipped residual.
    """
    total = max(float(sums[0].energy.sum()), 1e-300)
    deviation = math.sqrt(total / math.prod(len(basis) for basis in bases))
    relative = [mode.energy * (len(mode.energy) / total) for mode in sums]
    work = sum(basis.size * basis.shape[1] for basis in bases)
    covariances = mapped(weighted_gram, bases, relative, work=work)
    traces = np.abs([np.trace(covariance) for covariance in covariances])
    peaks = np.abs([np.linalg.eigvalsh(covariance)[-1] for covariance in covariances])
    edges = []
    for n, covariance in enumerate(covariances):
        along = np.sqrt(np.maximum(np.diag(covariance).real, 1) * np.delete(traces, n).prod())
        across = math.sqrt(len(bases[n]) * np.delete(peaks, n).prod())
        edges.append(deviation * (along + across))
    return edges


def ranks_above(values: Sequence[Array], edges: Sequence[Array | float]) -> list[int]:
    return [int(np.sum(mode > edge)) for mode, edge in zip(values, edges, strict=True)]


def allowed(
    ranks: Sequence[int], bounds: Sequence[int], shape: Sequence[int], observed: int, room: int
) -> list[int]:
    """At least 1, within the bounds, and with no more parameters than data and memory allow."""
    kept = attainable([min(max(r, 1), bound) for r, bound in zip(ranks, bounds, strict=True)])
    most = min(_MOST_PARAMETERS * observed, room / BYTES_PER_PARAMETER)
    while max(kept) > 1 and parameters(shape, kept) > most:
        kept[kept.index(max(kept))] -= 1
        kept = attainable(kept)
    return kept


def shrunk(model: Model, values: Sequence[Array], edges: Sequence[Array]) -> Model:
    """Take half the edge off each singular value, so that a direction with no support fades."""
    pairs = zip(values, edges, strict=True)
    gains = [1 - 0.5 * edge / np.maximum(mode, edge + 1e-300) for mode, edge in pairs]
    # Every mode shrinks the same component, so each takes its share.
    shares = [
        mode[:rank] ** (1 / len(gains)) for mode, rank in zip(gains, model.ranks, strict=True)
    ]
    real = model.core.real.dtype
    return Model(outer([share.astype(real) for share in shares]) * model.core, model.bases)


def widths(ranks: Sequence[int], earlier: Sequence[int], shape: Sequence[int]) -> list[int]:
    """The ranks with their spare columns: more while a rank is growing, if there is room."""
    pairs, most = list(zip(ranks, earlier, strict=True)), max(_WIDEST * math.prod(shape), _SMALL)
    for share in 2, 4, 8:
        wide = [r + max(3, r // (share if r > old else 8)) for r, old in pairs]
        if math.prod(map(min, wide, shape)) <= most:
            break
    return wide
