"""The Markov field against dense linear algebra, and on fields drawn from its own law."""

import numpy as np
import pytest
from scipy import fft, ndimage

from pasd import restore
from pasd.repair.markov_field import MarkovField, _linear_trend, markov_kriging


def drawn(coefficients, anisotropy, rng, shape=(160, 160)):
    """Cosines diagonalise the Laplacian of a whole grid."""
    down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)
    precisions = np.polyval(coefficients[::-1], anisotropy * down[:, None] + across / anisotropy)
    return fft.idctn(rng.standard_normal(shape) / np.sqrt(precisions), norm="ortho")


def clouds(shape, share, width, rng):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return field > np.quantile(field, 1 - share)


def dense_precision(field, inside):
    places = np.argwhere(inside)
    apart = np.abs(places[:, None] - places)
    weights = (
        field.anisotropy * (apart == [1, 0]).all(2) + (apart == [0, 1]).all(2) / field.anisotropy
    )
    laplacian = np.diag(weights.sum(1)) - weights
    return sum(c * np.linalg.matrix_power(laplacian, k) for k, c in enumerate(field.coefficients))


def test_the_fill_is_the_gaussian_conditional_mean_within_the_domain():
    rng = np.random.default_rng(0)
    data = drawn([0.05, 0.5, 1], 1.5, rng, (24, 30))
    inside = ~clouds(data.shape, 0.2, 3, rng)
    known = inside & ~clouds(data.shape, 0.3, 1.5, rng)
    given = np.where(known, data, np.nan)
    covariance = np.linalg.inv(dense_precision(MarkovField.fitted(given[None]), inside))
    trend, seen = _linear_trend(given.ravel(), inside)[inside.ravel()], known[inside]
    weights = np.linalg.solve(covariance[seen][:, seen], (data[inside] - trend)[seen])
    filled = markov_kriging(data, known, inside, (0, 1), lambda: None)
    np.testing.assert_allclose(filled[inside], trend + covariance[:, seen] @ weights, atol=0.01)


@pytest.mark.parametrize(
    ("coefficients", "anisotropy"),
    [([0.01, 1], 1), ([0.04, 0.4, 1], 2), ([1e-4, 0.02, 1], 0.5), ([1e-3, 0.03, 0.3, 1], 1)],
    ids=["rough", "short range", "long range", "smooth"],
)
def test_the_learned_field_fills_nearly_as_well_as_the_true_one(
    coefficients, anisotropy, monkeypatch
):
    rng = np.random.default_rng(1)
    data = drawn(coefficients, anisotropy, rng)
    known, inside = ~clouds(data.shape, 0.2, 3, rng), np.ones(data.shape, bool)
    learned = MarkovField.fitted(np.where(known, data, np.nan)[None])
    assert learned.anisotropy == pytest.approx(anisotropy, rel=0.2)
    errors = []
    for field in learned, MarkovField(anisotropy, np.array(coefficients)):
        monkeypatch.setattr(MarkovField, "fitted", lambda _, field=field: field)
        errors.append(
            np.linalg.norm(markov_kriging(data, known, inside, (0, 1), lambda: None) - data)
        )
    assert errors[0] < 1.05 * errors[1]


def test_no_value_crosses_an_isthmus():
    rng = np.random.default_rng(2)
    sea = np.ones((60, 81), bool)
    sea[:, 40] = False
    data = 0.01 * drawn([0.01, 0.2, 1], 1, rng, sea.shape) + (np.arange(81) > 40)
    lost = np.zeros_like(sea)
    lost[25:35, 34:40] = True
    restored = restore(data, mask=~lost, domain=sea, replace=False).restored
    assert np.abs(restored - data)[lost].max() < 0.15


def test_a_map_with_no_reading_is_filled_from_those_beside_it():
    data = np.arange(5.0)[:, None, None] + np.zeros((12, 14))
    known = np.broadcast_to(np.arange(5)[:, None, None] != 2, data.shape)
    filled = markov_kriging(data, known, known | True, (1, 2), lambda: None)
    np.testing.assert_allclose(filled, data, atol=0.9)
