"""Problems whose shape, factors, gaps, damage and noise are drawn independently of each other.

Each fit is compared with an oracle that knows the ranks, the damage and the noise.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
import tensorly

import pasd
from helpers import rse, unfold

DRAWS = 24


class Problem(NamedTuple):
    tensor: np.ndarray
    truth: np.ndarray
    damaged: np.ndarray
    limit: float


def draw_factor(rng, kind, length, rank):
    x = np.linspace(0, 1, length)[:, None]
    return {
        "gaussian": rng.normal(size=(length, rank)),
        "positive": rng.random((length, rank)),
        "skewed": rng.lognormal(0, 0.7, (length, rank)),
        "peaked": np.exp(-0.5 * ((x - rng.random(rank)) / rng.uniform(0.1, 0.25)) ** 2),
        "smooth": np.cos(x * rng.uniform(2, 12, rank) + rng.uniform(0, 6, rank)),
    }[kind]


def draw_pattern(rng, shape, share):
    """No entries, scattered ones, fibres, runs along the last axis, or a block."""
    kind, order = rng.choice(["none", "scattered", "fibres", "runs", "block"]), len(shape)
    if kind == "fibres" and order > 2:
        sides = np.where(np.arange(order) == rng.integers(order), 1, shape)
        return np.broadcast_to(rng.random(sides) < share, shape)
    if kind in ("fibres", "runs"):
        return (rng.random((*shape[:-1], shape[-1] // 4 + 1)) < share).repeat(4, -1)[
            ..., : shape[-1]
        ]
    pattern = (rng.random(shape) < share) & (kind == "scattered")
    if kind == "block":
        starts = [rng.integers(n - n // 5) for n in shape]
        pattern[tuple(slice(k, k + n // 5) for k, n in zip(starts, shape, strict=True))] = True
    return pattern


def draw_noise(rng, truth):
    """The signal, the noisy tensor, and each entry's deviation."""
    kind, size = rng.choice(["none", "even", "by slice", "in proportion", "counts"]), 0.03
    if kind == "counts" and truth.min() >= 0:
        rates = truth * 10 ** rng.uniform(1, 3)
        return rates, rng.poisson(rates).astype(float), np.sqrt(rates + 0.2)
    deviation = {
        "none": 0.0,
        "by slice": size * rng.lognormal(0, 0.6, truth.shape[-1]),
        "in proportion": size * (abs(truth) + 0.2),
    }.get(kind, size)
    deviation = np.broadcast_to(deviation, truth.shape)
    return truth, truth + deviation * rng.normal(size=truth.shape), deviation + 1e-9


def oracle(tensor, weights, factors):
    """Weighted alternating least squares, from the true factors."""
    factors = list(factors)
    for _ in range(5):
        for n in range(tensor.ndim):
            basis = tensorly.tenalg.khatri_rao(factors, skip_matrix=n)
            roots = np.sqrt(unfold(weights, n))
            rows = zip(roots, roots * unfold(tensor, n), strict=True)
            factors[n] = np.array([np.linalg.lstsq(w[:, None] * basis, y)[0] for w, y in rows])
    return tensorly.cp_to_tensor((None, factors))


def draw(seed):
    rng = np.random.default_rng(seed)
    low, high = [([40, 60], [80, 160]), ([16] * 3, 30), ([16] * 3, 30), ([9] * 4, 13)][
        rng.integers(4)
    ]
    shape, rank = tuple(rng.integers(low, high)), rng.integers(1, 4)
    kind = rng.choice(["gaussian", "positive", "skewed", "peaked", "smooth"])
    factors = [draw_factor(rng, kind, length, rank) for length in shape]
    truth = tensorly.cp_to_tensor((None, factors))
    truth, tensor, deviation = draw_noise(rng, truth / np.sqrt(np.mean(truth**2)))

    gaps = draw_pattern(rng, shape, rng.uniform(0.1, 0.35))
    damaged = draw_pattern(rng, shape, rng.uniform(0.01, 0.06)) & ~gaps
    size = np.ceil(4 * np.sqrt(np.mean(truth**2)) + 15 * deviation.max())
    wild = tensor + size * rng.choice([-2, -1, 1, 2], shape)
    wrong = [wild, tensor + size, np.full(shape, np.ceil(truth.max()) + size)][rng.integers(3)]
    best = oracle(tensor, (~gaps & ~damaged) / deviation**2, factors)
    tensor = np.where(gaps, np.nan, np.where(damaged, wrong, tensor))
    return Problem(tensor, truth, damaged, max(3 * rse(best, truth), 1e-4))


@pytest.fixture(scope="module")
def outcomes():
    """For each draw, whether the split is right, and whether it came with a warning."""
    table = []
    for tensor, truth, damaged, limit in map(draw, range(DRAWS)):
        with warnings.catch_warnings(action="ignore", category=pasd.ConvergenceWarning):
            result = pasd.decompose(tensor)
        false = np.mean(result.outliers[~damaged & ~np.isnan(tensor)])
        found = np.sum(result.outliers & damaged) >= 0.9 * damaged.sum()
        right = rse(result.low_rank, truth) <= limit and false <= 0.01 and found
        table.append((right, bool(result.warnings)))
    return np.array(table).T


def test_nine_in_ten_are_right(outcomes):
    right, _ = outcomes
    assert right.mean() >= 0.9, np.flatnonzero(~right)


def test_none_is_wrong_without_a_warning(outcomes):
    right, warned = outcomes
    assert not np.flatnonzero(~right & ~warned).tolist()


def test_right_answers_seldom_warn(outcomes):
    right, warned = outcomes
    assert np.mean(right & warned) <= 0.05, np.flatnonzero(right & warned)
