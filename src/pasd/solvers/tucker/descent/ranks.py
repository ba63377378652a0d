"""The descent's ranks: the directions that stand out from the noise of its last step."""

import math
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.products import outer
from pasd.linalg.sharing import parallel_map
from pasd.linalg.tall import weighted_gram
from pasd.robust.rank import tucker_parameters
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.descent.residual import SliceSums
from pasd.solvers.tucker.descent.tangent import Iterate, attainable
from pasd.solvers.tuning import BYTES_PER_PARAMETER, MOST_PARAMETERS, OVERSAMPLING, WIDEST_CORE


def noise_edges(sums: Sequence[SliceSums], bases: Sequence[Array]) -> list[Array]:
    """Return, for each column of each basis, the largest singular value that noise could give it.

    This is the edge σ(√I + √J) of Marchenko and Pastur, for independent noise whose variance by
    slice is that of the clipped residual.
    """
    total = max(float(sums[0].energy.sum()), 1e-300)
    deviation = math.sqrt(total / math.prod(len(basis) for basis in bases))
    relative = [mode.energy * (len(mode.energy) / total) for mode in sums]
    work = sum(basis.size * basis.shape[1] for basis in bases)
    covariances = parallel_map(weighted_gram, bases, relative, work=work)
    traces = np.abs([np.trace(covariance) for covariance in covariances])
    peaks = np.abs([np.linalg.eigvalsh(covariance)[-1] for covariance in covariances])
    edges = []
    for n, covariance in enumerate(covariances):
        columns = np.maximum(np.diag(covariance).real, 1) * np.delete(traces, n).prod()
        rows = len(bases[n]) * np.delete(peaks, n).prod()
        edges.append(deviation * (np.sqrt(columns) + math.sqrt(rows)))
    return edges


def ranks_above(values: Sequence[Array], edges: Sequence[Array | float]) -> list[int]:
    """Count each mode's singular values above its edge."""
    return [int(np.sum(mode > edge)) for mode, edge in zip(values, edges, strict=True)]


def allowed_ranks(
    problem: Problem, ranks: Sequence[int], bounds: Sequence[int], shape: Sequence[int]
) -> list[int]:
    """Return ranks from 1 to the bounds, with no more parameters than data and memory allow."""
    kept = attainable([min(max(r, 1), bound) for r, bound in zip(ranks, bounds, strict=True)])
    most = min(MOST_PARAMETERS * problem.observed, problem.slabs.room / BYTES_PER_PARAMETER)
    while max(kept) > 1 and tucker_parameters(shape, kept) > most:
        kept[kept.index(max(kept))] -= 1
        kept = attainable(kept)
    return kept


def soft_thresholded(iterate: Iterate, values: Sequence[Array], edges: Sequence[Array]) -> Iterate:
    """Take half the edge off each singular value, so that a direction with no support fades."""
    core, gains = iterate.core, []
    for mode, edge, rank in zip(values, edges, core.shape, strict=True):
        gain = 1 - 0.5 * edge / np.maximum(mode, edge + 1e-300)
        # Every mode shrinks the same component, so each takes its share.
        gains.append((gain[:rank] ** (1 / core.ndim)).astype(core.real.dtype))
    return Iterate(outer(gains) * core, iterate.bases)


def basis_widths(ranks: Sequence[int], earlier: Sequence[int], shape: Sequence[int]) -> list[int]:
    """Return the ranks with their spare columns: more while a rank is growing, if there is room."""
    most = max(WIDEST_CORE[0] * math.prod(shape), WIDEST_CORE[1])
    for share in 2, 4, 8:
        pairs = zip(ranks, earlier, strict=True)
        widths = [r + max(OVERSAMPLING, r // (share if r > old else 8)) for r, old in pairs]
        if math.prod(map(min, widths, shape)) <= most:
            break
    return widths
