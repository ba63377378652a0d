"""Gaps, damage and signals with structure, each of which breaks the cheap step in its own way."""

import numpy as np
import pytest

import pasd
from helpers import rse


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def peaks(rng, length, width, count=3):
    x = np.linspace(0, 1, length)[:, None]
    return cp(*(np.exp(-0.5 * ((x - rng.random(count)) / width) ** 2) for _ in range(3)))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [0.12, 0.04])
def test_clean_peaks_come_back_whole(rng, width, dtype):
    truth = peaks(rng, 24, width)
    result = pasd.decompose(truth.astype(dtype))
    assert rse(result.low_rank, truth) < 1e-5
    assert (result.noise_level, result.outliers.sum()) == (0, 0)


@pytest.mark.parametrize("kind", ["constant", "peaks"])
def test_fill_values_do_not_overflow_single_precision(rng, kind):
    truth = peaks(rng, 20, 0.12) if kind == "peaks" else np.full((20, 20), 3.7)
    hit = rng.random(truth.shape) < 0.05
    result = pasd.decompose(np.where(hit, 1e25, truth).astype(np.float32))
    assert rse(result.low_rank, truth) < 1e-5
    np.testing.assert_array_equal(result.outliers, hit)


def test_complex_data_with_lost_fibres(rng):
    truth = cp(*(rng.normal(size=(3, 22, 2)) + 1j * rng.normal(size=(3, 22, 2))))
    hit = rng.random(truth.shape) < 0.04
    result = pasd.decompose(np.where(rng.random((22, 22, 1)) < 0.35, np.nan, truth + 9j * hit))
    assert rse(result.low_rank, truth) < 1e-6
    np.testing.assert_array_equal(result.outliers, hit & result.observed)


def test_faint_directions_do_not_stay_in_the_gaps(rng):
    truth = pasd.synthetic((48, 48, 48), 16, 0).low_rank
    result = pasd.decompose(np.where(rng.random((48, 48, 1)) < 0.3, np.nan, truth))
    assert result.ranks == (16, 16, 16)
    assert rse(result.low_rank, truth) < 1e-5


@pytest.mark.parametrize("kind", ["raised block", "stuck fibres"])
def test_damage_of_low_rank_is_not_structure(rng, kind):
    truth = cp(*(rng.normal(size=(n, 2)) for n in (18, 18, 90)))
    tensor, hit = truth + rng.normal(0, 0.03, truth.shape), np.zeros(truth.shape, bool)
    if kind == "raised block":
        hit[3:8, 9:14, 40:52] = True
        tensor += 4 * hit
    else:
        hit[rng.random((18, 18)) < 0.03] = True
        tensor = np.where(hit, tensor[..., :1] + 0.5, tensor)
    result = pasd.decompose(tensor)
    assert result.ranks == (2, 2, 2)
    assert result.outliers[hit].mean() > 0.95
    assert result.outliers[~hit].mean() < 0.001


def test_a_large_raised_block_is_damage_too(rng):
    truth, hit = cp(*rng.normal(size=(3, 44, 2))), np.zeros((44, 44, 44), bool)
    hit[5:19, 20:34, 12:26] = True
    result = pasd.decompose(truth + rng.normal(0, 0.05, truth.shape) + 6 * hit)
    assert result.outliers[hit].all()
    assert result.outliers[~hit].mean() < 0.001


@pytest.mark.parametrize("dtype", [float, np.uint8])
def test_a_square_moves_over_a_still_background(rng, dtype):
    truth = np.repeat(rng.integers(0, 150, (1, 16, 18)), 24, 0)
    hit = np.zeros(truth.shape, bool)
    for frame in range(24):
        hit[frame, 5:9, frame * 14 // 23 :][:, :4] = True
    scale = np.pi if dtype is float else 1
    result = pasd.decompose((np.where(hit, 255, truth) * scale).astype(dtype))
    assert rse(result.low_rank, truth * scale) < 1e-5
    np.testing.assert_array_equal(result.outliers, hit)


def test_whole_numbers_are_not_exact_at_the_price_of_false_outliers():
    rng = np.random.default_rng(5)
    truth = np.repeat(np.round(120 * rng.random((1, 24, 24))), 30, 0)
    frames = truth.astype(np.uint8)
    for frame, picture in enumerate(frames):
        picture[8:13, frame * 19 // 29 :][:, :5] = rng.integers(0, 256, (5, 5))
    result = pasd.decompose(frames)
    assert rse(result.low_rank, truth) < 1e-5
    np.testing.assert_array_equal(result.outliers, frames != truth)


def test_the_low_rank_axis_is_found_unless_it_is_given(rng):
    truth = np.tensordot(rng.random((30, 2)), rng.lognormal(0, 0.7, (2, 12, 14)), 1)
    tensor = np.moveaxis(truth + rng.normal(0, 0.02, truth.shape), 0, 1)
    result = pasd.decompose(tensor)
    assert (result.modes, result.ranks) == ((1,), (12, 2, 14))
    assert pasd.decompose(tensor, method="tucker").modes == (0, 1, 2)
    assert pasd.decompose(tensor, modes=(0, 1, 2)).modes == (0, 1, 2)


def test_a_large_tensor_gets_the_same_search(rng):
    truth = peaks(rng, 64, 0.08)
    lost = rng.random((64, 1, 64)) < 0.2
    tensor = truth + rng.normal(0, 0.002, truth.shape)
    tensor[30, 31], lost[30] = 2, False
    result = pasd.decompose(np.where(lost, np.nan, tensor))
    assert rse(result.low_rank, truth) < 0.006
    assert result.outliers[30, 31].all()
    assert result.outliers.sum() < 100


def test_a_checkpoint_resumes_within_the_search(rng, tmp_path):
    tensor = np.where(rng.random((20, 20, 1)) < 0.3, np.nan, peaks(rng, 20, 0.15))
    whole = pasd.decompose(tensor)
    late = whole.n_iter - 5
    pasd.decompose(tensor, checkpoint=tmp_path, callback=lambda record: record.iteration == late)
    resumed = pasd.decompose(tensor, checkpoint=tmp_path)
    assert resumed.n_iter == whole.n_iter
    np.testing.assert_allclose(resumed.low_rank, whole.low_rank, atol=1e-9)


@pytest.mark.parametrize("rank", [4, 17])
def test_a_block_as_strong_as_the_components_is_damage_at_any_rank(rank):
    problem = pasd.synthetic((50, 52, 48), rank, 0.05, random_state=3)
    unit = problem.low_rank.std()
    tensor = problem.tensor + np.random.default_rng(0).normal(0, 0.02 * unit, (50, 52, 48))
    block = np.s_[30:40, 8:18, 20:30]
    tensor[block] += 2.5 * unit
    result = pasd.decompose(tensor)
    assert result.ranks == (rank,) * 3
    assert result.outliers[block].mean() > 0.99


def test_a_block_that_is_as_cheap_to_state_as_structure_gets_a_warning():
    problem = pasd.synthetic((40, 42, 38), 3, 0.05, random_state=1)
    unit = problem.low_rank.std()
    tensor = problem.tensor + np.random.default_rng(0).normal(0, 0.1 * unit, (40, 42, 38))
    tensor[20:28, 4:12, 15:23] += unit
    with pytest.warns(pasd.ConvergenceWarning, match="two fits"):
        pasd.decompose(tensor)
