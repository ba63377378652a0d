"""Anomaly scores: calibrated without anomalies, and highest on those that were planted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pasd
from pasd.anomaly import sketch
from pasd.anomaly.empirical_null import significant_above
from pasd.solvers.methods import METHODS
from pasd.solvers.noise_profile import NoiseProfile

pytestmark = pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")


def signal(rng, shape, rank=3):
    clean = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((n, rank)) for n in shape))
    return clean / clean.std()


def known(low_rank, noise, level, observed=None):
    """A result with these parts, so that many can be scored with no solver."""
    return pasd.Decomposition(
        low_rank=low_rank,
        sparse=np.zeros_like(low_rank),
        noise=noise if observed is None else noise * observed,
        observed=observed,
        method="tucker",
        modes=(0, 1, 2),
        ranks=(3, 3, 3),
        noise_level=level,
        threshold=5 * level,
        converged=True,
        history=(),
        warnings=(),
    )


def ordinary(seed, shape):
    rng = np.random.default_rng(seed)
    return known(signal(rng, shape), 0.1 * rng.standard_normal(shape), 0.1)


@pytest.mark.parametrize("axis", [(0, 2), [2, 0], (-1, 0, 1)])
def test_distances_over_several_axes_are_those_of_the_definition(axis):
    result = ordinary(0, (5, 6, 7))
    observed = np.random.default_rng(1).random((5, 6, 7)) < 0.7
    result = known(result.low_rank, result.noise, 0.1, observed)
    squares, seen = (np.moveaxis(a, axis, range(len(axis))) for a in (result.noise**2, observed))
    rest = tuple(range(len(axis), 3))
    expected = np.sqrt(squares.sum(rest) / np.maximum(seen.sum(rest), 1))
    np.testing.assert_allclose(result.scores(axis), expected)
    assert result.scores(axis, kind="anomaly").shape == expected.shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axis": (0, -3)}, "each once"),
        ({"axis": ()}, "one or more"),
        ({"axis": (0, 3)}, "from 0 to 2"),
        ({"axis": "time"}, "only numbers"),
        ({"kind": "z"}, "'distance' or 'anomaly'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ordinary(0, (4, 4, 4)).scores(**arguments)


@pytest.mark.parametrize(("gaps", "uneven"), [(0, 0), (0.9, 0), (0, 0.6), (0.9, 0.6)])
def test_ordinary_slices_score_like_standard_normals(gaps, uneven):
    rng, scores = np.random.default_rng(2), []
    for count in 20, 70, 200, 700, 1000:
        shape = count, 8, 10
        scales = [
            rng.lognormal(mean, uneven, n) for mean, n in zip((-2.3, 0, 0), shape, strict=True)
        ]
        level = np.einsum("i,j,k->ijk", *scales)
        profile = NoiseProfile(scales, list(map(np.ones, shape)), np.zeros(0), np.ones(1))
        observed = rng.random(shape) >= rng.uniform(0, gaps, (count, 1, 1))
        result = known(signal(rng, shape), level * rng.standard_normal(shape), 0.1, observed)
        scores.extend(replace(result, _profile=profile.as_arrays()).scores(0, kind="anomaly"))
    scores = np.array(scores)
    assert abs(scores.mean()) < 0.15
    assert 0.75 < scores.std() < 1.1
    assert 0.01 < np.mean(scores > 2) < 0.035  # 0.023 by chance
    assert np.mean(scores > 3) < 0.005  # 0.0013
    assert scores.max() < 4.5


def test_the_bar_of_significance_is_passed_one_time_in_twenty():
    rng, shape, alarms = np.random.default_rng(14), (70, 10, 10), 0
    for _ in range(60):
        result = known(signal(rng, shape, 2), 0.1 * rng.standard_normal(shape), 0.1)
        alarms += result.scores(0, kind="anomaly").max() > significant_above(70)
    assert alarms <= 6


def test_a_fitted_result_favours_no_slice_for_its_gaps_or_its_noise():
    rng, shape = np.random.default_rng(3), (100, 10, 12)
    level, missing = rng.lognormal(-2.5, 0.5, 100), rng.uniform(0, 0.8, 100)
    data = signal(rng, shape, 2) + level[:, None, None] * rng.standard_normal(shape)
    data[rng.random(shape) < missing[:, None, None]] = np.nan
    scores = pasd.decompose(data, method="tucker").scores(0, kind="anomaly")
    assert scores.max() < 3.5
    assert abs(np.corrcoef(scores, missing)[0, 1]) < 0.3
    assert scores[level > np.quantile(level, 0.8)].mean() < 1


@pytest.mark.parametrize("method", sorted(METHODS))
def test_every_method_shows_the_absorbed_the_extreme_and_the_dead(method):
    rng, shape = np.random.default_rng(4), (50, 12, 12)
    data = signal(rng, shape, 2)
    data[5] += np.outer(rng.standard_normal(12), rng.standard_normal(12))
    data[20] *= 8 / data[20].std()
    data += 0.05 * rng.standard_normal(shape)
    data[35] = 0
    scores = pasd.decompose(data, method=method, max_iter=60).scores(0, kind="anomaly")
    assert set(np.argsort(-scores)[:3]) == {5, 20, 35}
    assert scores[[5, 20, 35]].min() > 3.1


@pytest.mark.parametrize("method", ["pasd", "rpca"])
def test_the_numerical_error_of_an_exact_split_is_no_anomaly(method):
    rng = np.random.default_rng(13)
    data = rng.standard_normal((70, 2)) @ rng.standard_normal((2, 60))
    result = pasd.decompose(data, method=method)
    np.testing.assert_allclose(result.low_rank, data, atol=1e-4)
    assert result.scores((0, 1), kind="anomaly").max() < 1


def test_slices_that_share_a_fault_do_not_vouch_for_each_other():
    result = ordinary(5, (100, 8, 10))
    result.low_rank[::10] += 0.5 * np.random.default_rng(6).standard_normal((8, 10))
    scores = result.scores(0, kind="anomaly")
    assert scores[::10].min() > 5
    assert np.delete(scores, np.s_[::10]).max() < 3.3


def test_a_stuck_channel_is_found_despite_a_glitch_and_low_counts_are_not_stuck():
    result = ordinary(7, (14, 20, 10))
    result.low_rank[3], result.noise[3] = 0.01, 0
    result.low_rank[3, 4, 5] = 1
    assert result.scores(0, kind="anomaly")[3] > 5

    rate = np.full((400, 3, 3), 0.3)
    counts = np.random.default_rng(8).poisson(rate)
    empty = ~counts.any((1, 2))
    assert known(rate, counts - rate, 0.55).scores(0, kind="anomaly")[empty].max() < 2


def test_a_day_is_compared_with_the_same_weekday():
    rng = np.random.default_rng(9)
    weekdays = rng.standard_normal((2, 24))[[0, 0, 0, 0, 0, 1, 1]]
    weeks = weekdays * (1 + 0.03 * rng.standard_normal((20, 7, 1)))
    weeks[11, 2] = weeks[11, 6]
    scores = known(weeks, rng.normal(0, 0.05, weeks.shape), 0.05).scores((1, 0), kind="anomaly")
    assert np.argwhere(scores > 4.5).tolist() == [[2, 11]]


@pytest.mark.parametrize("unit", [1e-200, 1e200, 1j])
def test_units_do_not_matter(unit):
    result = ordinary(10, (30, 6, 7))
    result.low_rank[4] *= 9
    scaled = known(unit * result.low_rank, unit * result.noise, abs(unit) * 0.1)
    scores = [one.scores(0, kind="anomaly") for one in (scaled, result)]
    np.testing.assert_allclose(*(z[4] if unit == 1j else z for z in scores), atol=1e-3)


def test_without_evidence_the_score_is_zero():
    result, observed = ordinary(11, (9, 3, 7)), np.ones((9, 3, 7), bool)
    observed[2] = False
    result = known(result.low_rank, result.noise, 0.1, observed)
    assert result.scores(0, kind="anomaly")[2] == 0
    assert not result.scores(1, kind="anomaly").any()  # three slices are too few to compare
    zeros = np.zeros((6, 5, 4))
    assert abs(known(zeros, zeros, 0.0).scores((0, 1), kind="anomaly")).max() < 1


def test_lazy_labelled_parts_are_read_in_pieces_and_score_the_same(monkeypatch):
    xarray = pytest.importorskip("xarray")
    monkeypatch.setattr(sketch, "_ENTRIES", 2**11)
    monkeypatch.setattr(sketch, "_SLICES", 2**7)
    result = ordinary(12, (16, 20, 24))
    result.low_rank[9, :, 17] += np.linspace(-9, 9, 20)
    parts = {
        name: xarray.DataArray(getattr(result, name), dims=("y", "band", "x")).chunk(12)
        for name in ("low_rank", "sparse", "noise")
    }
    scores = replace(result, **parts).scores(("x", "y"), kind="anomaly")
    np.testing.assert_allclose(scores, result.scores((2, 0), kind="anomaly"), atol=1e-6)
    assert np.unravel_index(scores.argmax(), scores.shape) == (17, 9)


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_result_of_either_format_is_scored(version):
    loaded = pasd.load(Path(__file__).parents[1] / "data" / f"format-{version}.npz")
    assert loaded.scores(0, kind="anomaly")[2] < 3
    loaded.low_rank[2] *= 100
    assert loaded.scores(0, kind="anomaly")[2] > 4
