"""The noise that is reported, against the noise that was put in."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import pasd
from helpers import rse


@pytest.fixture(scope="module")
def channels():
    """A table, the deviation of each column's noise, and its gross errors."""
    rng = np.random.default_rng(0)
    deviation = np.geomspace(0.04, 0.4, 30)
    hit = rng.random((500, 30)) < 0.02
    errors = rng.normal(size=hit.shape) + hit * rng.choice([-15, 15], hit.shape)
    return rng.normal(size=(500, 3)) @ rng.normal(size=(3, 30)) + deviation * errors, deviation, hit


@pytest.fixture(scope="module")
def result(channels):
    return pasd.decompose(channels[0])


def test_each_channel_has_its_own_noise_and_threshold(channels, result):
    _, deviation, hit = channels
    np.testing.assert_allclose(np.median(result.noise_scale, 0), deviation, rtol=0.2)
    assert result.noise_level == pytest.approx(np.median(deviation), rel=0.1)
    assert np.sum(result.outliers != hit) <= 6


@pytest.mark.parametrize("factor", [1e-9, 1e6])
def test_the_units_of_a_channel_change_nothing(channels, result, factor):
    units = np.where(np.arange(30) == 11, factor, 1)
    scaled = pasd.decompose(channels[0] * units)
    assert np.sum(scaled.outliers != result.outliers) <= 2
    assert rse(scaled.low_rank / units, result.low_rank) < 0.005
    np.testing.assert_allclose(scaled.noise_scale / units, result.noise_scale, rtol=0.1)


@pytest.mark.parametrize("factor", [1e-9, 1e6])
def test_exact_data_is_exact_in_every_channel(easy, factor):
    units = np.where(np.arange(32) == 5, factor, 1)
    result = pasd.decompose(easy.tensor * units)
    assert rse(result.low_rank / units, easy.low_rank) < 1e-5
    assert result.outliers[abs(easy.sparse) > 1e-3].all()
    assert not result.outliers[easy.sparse == 0].any()


def test_the_fit_does_not_pass_through_one_large_channel_of_a_small_table():
    deviation = np.array([0.1] * 5 + [10])
    noise = deviation * np.random.default_rng(0).normal(size=(40, 6))
    result = pasd.decompose(np.outer(np.arange(1, 41), [1, 2, 3, 4, 5, 600]) + noise)
    np.testing.assert_allclose(np.median(result.noise_scale, 0), deviation, rtol=0.5)


@pytest.mark.parametrize("mean", [0.4, 300])
def test_the_noise_of_counts_follows_the_signal(mean):
    rng = np.random.default_rng(1)
    rates = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 2 + 0.1 for n in (30, 20, 50)))
    rates *= mean / rates.mean()
    counts = rng.poisson(rates)
    result = pasd.decompose(counts)
    assert rse(result.low_rank, rates) < 0.2 * rse(counts, rates)
    assert result.low_rank.mean() == pytest.approx(mean, rel=0.03)
    assert np.quantile(abs(np.log(result.noise_scale / np.sqrt(rates))), 0.9) < 0.3
    assert result.outliers.mean() < 0.001


def test_even_noise_and_none_give_one_scale(easy):
    assert not pasd.decompose(easy.tensor).noise_scale.any()
    noisy = easy.tensor + np.random.default_rng(2).normal(0, 1e-3, easy.tensor.shape)
    np.testing.assert_allclose(pasd.decompose(noisy).noise_scale, 1e-3, rtol=0.1)
    convex = pasd.decompose(easy.tensor, method="pasd")
    np.testing.assert_array_equal(convex.noise_scale, np.full(noisy.shape, convex.noise_level))


def test_noisy_data_in_a_wide_frame_of_zeros_is_not_exact(easy):
    noisy = easy.low_rank + np.random.default_rng(3).normal(0, 1e-3, easy.tensor.shape)
    result = pasd.decompose(np.pad(noisy[:12, :20, :20], [(0, 20), (0, 0), (0, 0)]))
    assert result.noise_level > 0
    np.testing.assert_allclose(np.median(result.noise_scale[:12]), 1e-3, rtol=0.2)


def test_the_scale_is_labelled_and_lazy_like_the_parts(channels, result):
    tensor = xr.DataArray(da.from_array(channels[0], 200), dims=("time", "channel"))
    scale = pasd.decompose(tensor).noise_scale
    assert scale.dims == tensor.dims
    assert isinstance(scale.data, da.Array)
    np.testing.assert_allclose(scale, result.noise_scale, rtol=0.02)


def test_the_scale_is_saved_and_shown(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = pasd.load(tmp_path / "result.npz")
    np.testing.assert_array_equal(loaded.noise_scale, result.noise_scale)
    np.testing.assert_array_equal(loaded.outliers, result.outliers)
    assert "-fold along axis 1" in loaded._repr_html_()


@pytest.mark.parametrize("state", [None, 6, 18])
def test_the_estimator_judges_each_feature_by_its_noise(channels, state):
    table, deviation, _ = channels
    units = np.geomspace(1e3, 1e-3, 30)
    plain, mixed = (pasd.TensorRPCA(random_state=state).fit(x) for x in (table, table * units))
    np.testing.assert_allclose(mixed.noise_scale_, deviation * units, rtol=0.2)
    cleaned = mixed.inverse_transform(mixed.transform(table * units)) / units
    assert rse(cleaned, plain.inverse_transform(plain.transform(table))) < 0.01
    scores = plain.score_samples(table), mixed.score_samples(table * units)
    assert np.corrcoef(scores)[0, 1] > 0.98


@pytest.mark.parametrize("axis", [0, 2])
def test_a_slice_of_zeros_does_not_quieten_the_others_where_they_are_faint(axis):
    rng, shape = np.random.default_rng(0), (30, 28, 29)
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(side, 3)) for side in shape))
    tensor += rng.normal(0, 0.15, shape)
    np.moveaxis(tensor, axis, 0)[7] = 0
    result = pasd.decompose(tensor)
    scales = np.delete(np.broadcast_to(result.noise_scale, shape), 7, axis)
    np.testing.assert_allclose(scales, 0.15, rtol=0.2)
    assert result.outliers.sum() < 5
