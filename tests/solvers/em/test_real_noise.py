"""Counts, zeros and drift, as sensors and ledgers have them."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pasd
from helpers import rse


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def flows(rng, zones, hours):
    daily = 1 + np.abs(np.sin(np.arange(hours)[:, None] * rng.uniform(0.1, 0.6, 2) + [0, 1]))
    sizes = rng.lognormal(0, 0.5, (zones, 2))
    return 2 * cp(sizes, sizes, daily), daily


@pytest.mark.filterwarnings("ignore:two fits")
def test_a_flow_that_is_always_busy_is_structure():
    rng = np.random.default_rng(0)
    truth, daily = flows(rng, 14, 900)
    truth[3, 3] += 80 * daily[:, 0]
    truth[8, 5] += 60 * daily[:, 1]
    result = pasd.decompose(rng.poisson(truth))
    assert result.outliers.mean(2).max() < 0.02
    assert rse(result.low_rank[3, 3], truth[3, 3]) < 0.1


@pytest.mark.parametrize(("expected", "hours"), [(12, 10), (22, 10), (30, 1)])
def test_an_outage_in_counts_is_flagged_and_chance_zeros_are_not(expected, hours):
    rng = np.random.default_rng(1)
    truth, _ = flows(rng, 12, 150)
    truth[4] *= expected / truth[4, 7, 60 : 60 + hours].min()
    truth[9] /= 10
    counts = rng.poisson(truth)
    counts[4, 7, 60 : 60 + hours] = 0
    outliers = pasd.decompose(counts).outliers
    assert outliers[4, 7, 60 : 60 + hours].all()
    assert outliers.sum() <= hours + 2


@pytest.mark.parametrize("carried", [0.8, 0.95])
def test_noise_that_drifts_adds_no_rank_and_is_named(carried):
    rng = np.random.default_rng(2)
    truth = cp(*(rng.normal(size=(side, 2)) for side in (14, 20, 110)))
    tensor = truth + lfilter([0.05], [1, -carried], rng.normal(size=truth.shape))
    with pytest.warns(pasd.ConvergenceWarning, match="along axis 2 .* `noise` drifts"):
        assert max(pasd.decompose(tensor).ranks) <= 3


@pytest.mark.parametrize("whole_numbers", [False, True])
def test_exact_zeros_beside_proportional_noise(whole_numbers):
    rng = np.random.default_rng(3)
    open_days = rng.uniform(0.3, 1, (56, 2)) * (np.arange(56) % 7 < 4)[:, None]
    truth = cp(rng.lognormal(7, 1, (25, 2)), rng.uniform(0.5, 1, (16, 2)), open_days)
    hit = (rng.random(truth.shape) < 0.005) & (truth > 0)
    tensor = truth * rng.normal(1, 0.08, truth.shape) * np.where(hit, 5, 1)
    result = pasd.decompose(tensor.round() if whole_numbers else tensor)
    assert rse(result.low_rank, truth) < 0.03
    assert result.outliers[hit].all()
    assert result.outliers[~hit].mean() < 0.002


@pytest.mark.parametrize("shape", [(20, 22, 24), (60, 80)])
@pytest.mark.parametrize("seed", range(3))
def test_spikes_on_a_background_of_zeros(shape, seed):
    rng = np.random.default_rng(seed)
    tensor = (rng.random(shape) < 0.03) * rng.normal(0, 5, shape)
    result = pasd.decompose(tensor)
    assert np.abs(result.low_rank).max() < 1e-5
    np.testing.assert_array_equal(result.outliers, tensor != 0)
