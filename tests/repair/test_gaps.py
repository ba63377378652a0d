"""How `restore` fills the gaps of tables, judged against known data and plain linear algebra."""

import numpy as np
import pytest
from scipy import signal

import pasd
from pasd import restore
from pasd.repair.power_transform import PowerTransform
from pasd.repair.spectral_field import _Field
from pasd.repair.trial_gaps import correlation_lengths, trial_gaps
from pasd.repair.windows import autoregressive_fill

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*places are never observed")


def distance(estimate, truth):
    return np.linalg.norm(estimate.astype(float) - truth)


def occupancy(seed=0):
    """Positive counts by site, day and hour. Only the hours have an order."""
    rng = np.random.default_rng(seed)
    hours = 0.1 + np.sin(np.linspace(0, np.pi, 18) + rng.uniform(0, 3, (4, 1))) ** 2
    sites = rng.lognormal(4, 0.8, (30, 1)) * rng.uniform(0.1, 1, (30, 4))
    return np.einsum("ir,jr,rk->ijk", sites, rng.uniform(0.2, 2, (50, 4)), hours)


@pytest.mark.parametrize("seed", [0, 1])
def test_outages_are_filled_to_within_the_noise(seed):
    rng, clean = np.random.default_rng(seed), occupancy(seed)
    data = clean * rng.lognormal(0, 0.05, clean.shape)
    lost = np.broadcast_to(rng.random((30, 50, 1)) < 0.2, clean.shape)
    restored = restore(data, mask=~lost).restored
    assert distance(restored[lost], clean[lost]) < distance(data[lost], clean[lost])


def test_lost_and_nearly_lost_slices_get_plausible_positive_counts():
    clean = occupancy()
    data = np.random.default_rng(1).poisson(clean).astype("u2")
    data[:, 20:22] = data[7, 3:] = 0
    with pytest.warns(pasd.ConvergenceWarning, match="guesses"):
        restored = restore(data, mask=data > 0).restored
    assert restored.min() > 0
    for lost in (np.s_[:, 20:22], np.s_[7, 3:]):
        assert distance(restored[lost], clean[lost]) < 0.5 * np.linalg.norm(clean[lost])


def outage(pattern, shape, rng):
    sites, days, hours = shape
    draws = {
        "scattered": lambda: rng.random(shape),
        "blackouts": lambda: np.maximum(rng.random((1, days, 3)), [0, 1, 0]).repeat(6, axis=2),
        "runs": lambda: rng.random((sites, days // 10, hours)).repeat(10, axis=1),
    }
    return np.broadcast_to(draws[pattern]() < 0.25, shape)


@pytest.mark.parametrize("pattern", ["scattered", "blackouts", "runs"])
def test_counts_are_filled_to_within_their_noise_among_gross_errors(pattern):
    rng, clean = np.random.default_rng(2), occupancy(2)
    counts = rng.poisson(clean)
    data = np.where(
        rng.random(clean.shape) < 0.05, rng.uniform(0, clean.max(), clean.shape), counts
    )
    lost = outage(pattern, clean.shape, rng)
    restored = restore(data, mask=~lost).restored
    assert distance(restored[lost], clean[lost]) < distance(counts[lost], clean[lost])


NOISE, SPIKE = 0.05, 3
UNITS = 2.0 ** np.array([-30, 0, 20, 7, -3, 0, 10, -13])  # powers of two scale without rounding


def instruments():
    """Hourly readings of a daily cycle and two drifts; each column has a lost day and a spike."""
    rng = np.random.default_rng(3)
    drifts = signal.lfilter([0.3], [1, -0.95], rng.standard_normal((2, 720)))
    causes = np.vstack([np.sin(np.arange(720) * np.pi / 12), drifts]).T
    clean = 10 + causes @ rng.uniform(-1, 1, (3, len(UNITS)))
    hour = np.arange(720)[:, None] - 80 * np.arange(len(UNITS))
    lost, spikes = (hour >= 10) & (hour < 34), hour == 50
    data = rng.normal(clean, NOISE) + SPIKE * spikes
    return clean, np.where(lost, np.nan, data), spikes


def test_each_column_of_a_table_is_mended_in_its_own_units():
    clean, data, spikes = instruments()
    lost, result = np.isnan(data), restore(data * UNITS)
    errors = abs(result.restored / UNITS - clean)
    assert result.changed[~lost & ~spikes].mean() < 0.002
    assert errors[spikes].max() < SPIKE / 2
    # The other columns determine a reading to about the noise, and its own mean only to its spread.
    assert np.median(errors[lost]) < 2 * NOISE
    assert max(errors.mean(0, where=lost) / clean.std(0)) < 0.5


def test_other_units_for_the_columns_give_the_same_repair():
    data = instruments()[1]
    one, other = (restore(data * units).restored / units for units in (UNITS, UNITS[::-1]))
    np.testing.assert_allclose(one, other, rtol=0, atol=NOISE / 100)


def test_outages_stored_as_zeros_are_filled():
    rng, clean = np.random.default_rng(4), occupancy(4)
    counts = rng.poisson(clean)
    lost = np.broadcast_to(rng.random((30, 50, 1)) < 0.2, clean.shape)
    with pytest.warns(pasd.ConvergenceWarning, match="outages"):
        restored = restore(counts * ~lost).restored
    assert distance(restored[lost], clean[lost]) < 0.1 * np.linalg.norm(clean[lost])


@pytest.mark.parametrize("kind", ["nights", "weekends", "rare events"])
def test_true_zeros_stay(kind):
    means = occupancy(5)
    match kind:
        case "nights":
            means[:, :, :7] = 0
        case "weekends":
            means[:, 5::7] = means[:, 6::7] = 0
        case "rare events":
            means /= 300
    counts = np.random.default_rng(5).poisson(means)
    assert not restore(counts).restored[counts == 0].any()


def test_a_black_background_under_scattered_damage_is_no_outage():
    rng, (y, x) = np.random.default_rng(5), np.ogrid[-1:1:150j, -1:1:150j]
    clean = np.maximum(0.6 - np.hypot(x, y), 0)
    data = np.where(rng.random(clean.shape) < 0.3, 0.6 * rng.random(clean.shape), clean)
    assert restore(data).restored[data == 0].max() < 0.01


def test_a_fill_that_the_data_does_not_determine_is_called_a_guess():
    rng = np.random.default_rng(6)
    walks = signal.lfilter([1], [1, -0.9], rng.standard_normal((12, 600)))
    short, long = np.ones((2, *walks.shape), bool)
    short[:, 50::50] = long[3, 100:300] = long[7, 350:550] = False
    restore(walks, mask=short)
    with pytest.warns(pasd.ConvergenceWarning, match="guesses"):
        restore(walks, mask=long)


def test_kriging_gives_the_gaussian_conditional_mean():
    rng = np.random.default_rng(7)
    data = rng.standard_normal((6, 9)).cumsum(1).astype(np.float32)
    known = rng.random(data.shape) < 0.7
    field = _Field(known, {1}, rng, lambda: None)
    field.learn(data, 0.1 * rng.standard_normal(data.shape, np.float32))
    cosines = np.cos(np.outer(np.arange(9) + 0.5, np.arange(9)) * np.pi / 9)
    basis = np.kron(field._bases[0], cosines / np.linalg.norm(cosines, axis=0))
    covariance, seen = basis * field._spectrum.ravel() @ basis.T, known.ravel()
    expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], data[known])
    np.testing.assert_allclose(field.expected(data * known).ravel(), expected, atol=0.02)


def test_trial_gaps_have_the_shape_of_the_real_ones():
    rng = np.random.default_rng(8)
    good = np.broadcast_to(rng.random((20, 1, 30)) < 0.4, (20, 16, 30))
    trial = trial_gaps(good, ~good, rng)
    np.testing.assert_array_equal(trial.all(1), trial.any(1))
    assert 0.15 < trial[good].mean() < 0.25
    assert not trial[~good].any()


def test_one_small_gap_is_copied_until_there_is_enough_to_judge_by():
    gaps = np.zeros((200, 300), bool)
    gaps[50:53, 70:82] = True
    trial = trial_gaps(~gaps, gaps, np.random.default_rng(8))
    assert 0.05 < trial.mean() < 0.07
    down, across = correlation_lengths(trial)
    assert down <= 4
    assert 8 <= across <= 16


def test_a_low_rank_matrix_that_is_nearly_all_missing_is_filled_to_within_its_noise():
    rng = np.random.default_rng(10)
    clean = rng.standard_normal((160, 2)) @ rng.standard_normal((2, 160))
    lost = rng.random(clean.shape) < 0.85
    restored = restore(rng.normal(clean, 0.05), mask=~lost).restored
    assert np.std((restored - clean)[lost]) < 0.05


@pytest.mark.parametrize("growth", [0, 0.5])
def test_the_power_evens_out_the_errors(growth):
    rng = np.random.default_rng(9)
    level = rng.uniform(0, 1, (200, 100))
    data = level + 0.002 * level**growth * rng.standard_normal(level.shape)
    law = PowerTransform.of(data, level, np.ones(data.shape, bool), (0, 1))
    assert law.power == pytest.approx(1 - growth, abs=0.07)
    np.testing.assert_allclose(law.inverse(law.forward(data)), data, atol=1e-9)


@pytest.mark.parametrize("rho", [0, 0.6, 0.95])
def test_the_autoregressive_fill_is_the_conditional_mean(rho):
    rng = np.random.default_rng(0)
    covariance = rho ** abs(np.subtract.outer(range(40), range(40)))
    paths = rng.multivariate_normal(np.zeros(40), covariance, 5000).T
    known = ~np.isin(range(40), [0, 1, 7, 12, 13, 14, 15, 16, 30, 31, 39])
    weights = np.linalg.solve(covariance[known][:, known], covariance[known])
    filled = autoregressive_fill(paths, np.broadcast_to(known[:, None], paths.shape), 0)
    np.testing.assert_allclose(filled, weights.T @ paths[known], atol=0.1)
