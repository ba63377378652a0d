"""The null model, L = 0. Its noise is the size of the data, slice by slice.

That size is the unit of the signal and of exactness, and the variance from which rival starts grow.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import values_at
from pasd.linalg.weighting import SIGNAL_EDGES
from pasd.robust.mixture import student_scale
from pasd.robust.ranges import largest_connected
from pasd.robust.scale import pooled_log_variances
from pasd.solvers.em.loop import e_step, weighted
from pasd.solvers.em.noise import Noise
from pasd.solvers.em.tails import CAUCHY, Tails
from pasd.solvers.problem import Problem
from pasd.solvers.tuning import PEAKED, TOLERANCE, WIDEST_SIZES


def null_noise(problem: Problem) -> Noise:
    """Return the noise if L = 0, with Cauchy's tails: a robust size of each slice's nonzeros."""
    shape, flat = problem.slabs.shape, np.zeros(len(SIGNAL_EDGES) - 1)
    tails = Tails(2 if problem.slabs.dtype.kind == "c" else 1, CAUCHY, share=0.0)
    logs = _even(shape, problem.typical)
    with weighted(problem.slabs):
        for _ in range(20):
            noise = Noise(logs, flat, logs, 0.0, 0.0, tails)
            statistics = e_step(problem.slabs, None, noise)
            energy, count, _ = statistics.signal.sum(1)
            excess = max(energy / count, 1e-12) if count else 1.0
            shift = math.log(excess / student_scale(CAUCHY)) / len(shape)
            logs = [
                pooled_log_variances(own, sums[:2] / [[excess], [1]], 0 * own, (-10, 10))[0] + shift
                for own, sums in zip(logs, statistics.slices, strict=True)
            ]
            if np.abs(np.concatenate(logs) - np.concatenate(noise.sizes)).max() < 0.3:
                break
    slices = _narrowed(logs)
    sizes = _even(shape, problem.top / 30) if _is_peaked(problem, logs) else slices
    resolution = max(problem.tolerance(TOLERANCE) * problem.contrast, 16 * problem.epsilon)
    return Noise(slices, flat, sizes, resolution, problem.quantum, tails)


def _even(shape: tuple[int, ...], size: float) -> list[Array]:
    """Return the terms of log size² that give every entry this size."""
    return [np.full(side, 2 * math.log(size) / len(shape)) for side in shape]


def _is_peaked(problem: Problem, sizes: list[Array]) -> bool:
    """Return whether good entries rise far above the size of their slices."""
    moduli = np.abs(values_at(problem.slabs, problem.positions))
    indices = np.unravel_index(problem.positions, problem.slabs.shape)
    good = moduli <= problem.top
    ratios = moduli[good] / np.exp(sum(map(np.take, sizes, indices)) / 2)[good]
    return largest_connected(np.append(ratios[ratios > 1], 1)) > PEAKED


def _narrowed(sizes: list[Array]) -> list[Array]:
    """Raise the smallest sizes, until the ranges of all the modes add up to `WIDEST_SIZES`."""
    spare = WIDEST_SIZES
    ranges = sorted(map(np.ptp, sizes))
    for done, own in enumerate(ranges):  # what the narrow modes leave goes to the wide ones
        widest = min(own, spare / (len(ranges) - done))
        spare -= widest
    return [np.maximum(logs, logs.max() - widest) for logs in sizes]
