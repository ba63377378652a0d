"""Models whose core is nearly as large as the tensor."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import pasd
from helpers import rse
from problems import decompose_within

COARSE = "the fit is coarse"


@pytest.fixture(autouse=True)
def _log_the_route(caplog):
    caplog.set_level("DEBUG", "pasd")


@pytest.fixture
def volume():
    """A smooth volume, its spikes, and their sum with noise."""
    rng, shape = np.random.default_rng(0), (62, 60, 58)
    truth = gaussian_filter(rng.normal(size=shape), 2.5, truncate=6)
    truth *= np.hanning(62)[:, None, None] + 0.3
    truth /= truth.std()
    spikes = (rng.random(shape) < 0.05) * rng.choice([-4, 4], shape)
    return truth, spikes, (truth + spikes + rng.normal(0, 0.03, shape)).astype(np.float32)


def test_a_smooth_volume_is_fitted_as_well_as_by_the_whole_search(volume, caplog):
    truth, spikes, tensor = volume
    quick = decompose_within(tensor, coarse_core=2**12)
    assert COARSE in caplog.text
    whole = decompose_within(tensor, coarse_core=np.inf)
    assert rse(quick.low_rank, truth) < 1.1 * rse(whole.low_rank, truth)
    assert quick.noise_level == pytest.approx(0.03, rel=0.15)
    assert quick.outliers[spikes != 0].mean() > 0.99
    assert quick.outliers[spikes == 0].mean() < 0.005


def test_a_run_that_stops_before_the_core_is_fitted_has_an_answer_and_resumes(volume, tmp_path):
    truth, spikes, tensor = volume
    whole = decompose_within(tensor, coarse_core=2**12)
    last = len(whole.history) - 2
    early = decompose_within(tensor, tmp_path, lambda r: r.iteration == last, coarse_core=2**12)
    assert not early.converged
    assert rse(early.low_rank, truth) < 0.1
    assert early.outliers[spikes != 0].mean() > 0.99
    resumed = decompose_within(tensor, tmp_path, coarse_core=2**12)
    np.testing.assert_array_equal(resumed.low_rank, whole.low_rank)


def test_an_exact_large_core_is_not_cut_short_and_threads_share_it(caplog):
    problem = pasd.synthetic((90, 88, 86), 44, 0.1)
    result = pasd.decompose(problem.tensor, n_threads=3)
    assert COARSE not in caplog.text
    assert result.ranks == (44,) * 3
    assert rse(result.low_rank, problem.low_rank) < 1e-6


def test_ranks_that_grew_by_fitting_noise_are_not_kept(caplog):
    problem = pasd.synthetic((70, 70, 70), 20, 0.05, random_state=1)
    unit = problem.low_rank.std()
    tensor = problem.tensor + np.random.default_rng(0).normal(0, 0.02 * unit, (70,) * 3)
    tensor[20:28, 40:48, 5:13] += 5 * unit
    result = pasd.decompose(tensor)
    assert COARSE not in caplog.text
    assert rse(result.low_rank, problem.low_rank) < 0.006


@pytest.mark.parametrize("carried", [0, 0.2])
def test_a_large_model_that_is_no_better_than_a_small_one_is_not_kept(carried):
    rng, shape = np.random.default_rng(0), (120, 150, 100)
    factors = [rng.normal(size=(side, 8)) for side in shape]
    truth = np.einsum("abc,ia,jb,kc", rng.normal(size=(8, 8, 8)), *factors, optimize=True)
    truth /= truth.std()
    noise = rng.normal(0, 0.1, shape) * np.exp(rng.normal(size=100))
    noise[1:] += carried * noise[:-1]
    spikes = (rng.random(shape) < 0.1) * rng.uniform(-80, 80, shape)
    result = pasd.decompose(truth + noise + spikes)
    assert result.ranks == (8, 8, 8)
    assert rse(result.low_rank, truth) < 0.01


def test_a_large_core_loses_the_directions_that_only_fit_noise(caplog):
    rng, shape = np.random.default_rng(0), (110, 100, 90)
    factors = [rng.normal(size=(side, 45)) for side in shape]
    truth = np.einsum("abc,ia,jb,kc", rng.normal(size=(45,) * 3), *factors, optimize=True)
    truth /= truth.std()
    noise = rng.normal(0, 0.1, shape) * np.exp(rng.normal(size=90))
    result = pasd.decompose(truth + noise + (rng.random(shape) < 0.1) * rng.uniform(-80, 80, shape))
    assert COARSE in caplog.text
    assert max(max(step.ranks) for step in result.history) > 45
    assert result.ranks == (45, 45, 45)
