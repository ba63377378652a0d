"""Large tensors: the model comes from a sample, and the check catches what that missed."""

import dask.array as da
import numpy as np
import pytest

import pasd
from helpers import rse
from pasd.blocks.threads import ThreadedSlabs
from pasd.robust.sampling import sample_slices
from pasd.solvers.tucker.sampled.fit import sampled_fit
from pasd.solvers.tuning import Limits
from problems import decompose_within, problem_of

SHAPE, RANK, NOISE = (140, 128, 136), 3, 0.05


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors, optimize=True)


@pytest.fixture(scope="module")
def parts():
    rng = np.random.default_rng(0)
    truth = cp(*(rng.normal(size=(side, RANK)) for side in SHAPE))
    spikes = (rng.random(SHAPE) < 0.05) * rng.choice([-1, 1], SHAPE) * rng.uniform(2, 9, SHAPE)
    return truth, spikes, rng.normal(0, NOISE, SHAPE)


@pytest.fixture(scope="module")
def unseen():
    """For each axis, the slices that the sample leaves out."""
    chosen = sample_slices(SHAPE, Limits().sample_sizes[0], 0)
    return [np.setdiff1d(range(side), own) for side, own in zip(SHAPE, chosen, strict=True)]


def sampled(tensor):
    with problem_of(tensor) as problem:
        return sampled_fit(problem)


@pytest.mark.parametrize("kind", ["double", "single", "complex", "gaps", "offset", "wild", "lazy"])
def test_an_exact_model_comes_from_the_sample(parts, kind):
    truth, spikes, noise = parts
    truth = truth * np.exp(1j * np.arange(SHAPE[2])) if kind == "complex" else truth
    truth = truth + 10 * (kind == "offset")
    tensor = truth + spikes * np.where(noise < -2 * NOISE, 1e200 if kind == "wild" else 1, 1)
    tensor[noise > 1.5 * NOISE] += np.nan if kind == "gaps" else 0
    tensor = tensor.astype(np.float32) if kind == "single" else tensor
    given = da.from_array(tensor, 70, name=False) if kind == "lazy" else tensor
    result = pasd.decompose(given, max_iter=1)
    assert (result.n_iter, result.noise_level) == (1, 0)
    assert result.ranks == (RANK + (kind == "offset"),) * 3
    assert rse(np.asarray(result.low_rank), truth) < (3e-6 if kind == "single" else 1e-7)
    np.testing.assert_array_equal(result.outliers, (spikes != 0) & ~np.isnan(tensor))


def test_a_noisy_fit_is_as_good_as_least_squares_in_three_passes(parts, monkeypatch):
    truth, spikes, noise = parts
    passes, whole = [], ThreadedSlabs.sum

    def counted(slabs, function, *arguments):
        if slabs.shape == SHAPE and function.__name__ != "_gather":
            passes.append(function.__name__)
        return whole(slabs, function, *arguments)

    monkeypatch.setattr(ThreadedSlabs, "sum", counted)
    result = pasd.decompose(truth + spikes + noise, max_iter=1)
    assert len(passes) == 3 + len(["survey", "write"])
    parameters = RANK**3 + RANK * (sum(SHAPE) - 3 * RANK)
    assert np.linalg.norm(result.low_rank - truth) < 1.1 * NOISE * np.sqrt(parameters / 0.95)
    assert result.noise_level == pytest.approx(NOISE, rel=0.01)
    assert result.outliers[spikes != 0].all()
    assert result.outliers[spikes == 0].mean() < 1e-3


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("missed", ["one slice", "scattered entries of a slice", "peak", "hole"])
def test_the_check_catches_what_lies_outside_the_sample(parts, unseen, missed, noisy):
    truth, spikes, noise = parts
    tensor, rng = truth + noisy * noise, np.random.default_rng(1)
    pattern = np.outer(*(rng.normal(size=side) for side in SHAPE[1:]))
    if missed == "one slice":
        tensor[unseen[0][7]] += pattern + spikes[0]
    elif missed == "peak":
        tensor[np.ix_(unseen[0][7:8], range(50, 56), range(50, 56))] += 5
    elif missed == "hole":
        tensor[unseen[0][7], 40:60, 40:60] = np.nan
    else:
        tensor += spikes
        tensor[unseen[0][7], ::4, ::4] += 5
    assert sampled(tensor) is None


def test_the_check_catches_a_noisier_slice(parts, unseen):
    truth, _, noise = parts
    noise = noise.copy()
    noise[:, unseen[1][3]] *= 1.15
    assert sampled(truth + noise) is None


def test_the_check_catches_a_direction_too_faint_for_the_sample(parts, monkeypatch):
    truth, spikes, noise = parts
    rng = np.random.default_rng(2)
    faint = cp(*(rng.normal(size=(side, 1)) for side in SHAPE))
    tensor = truth + spikes + noise + 80 * NOISE * faint / np.linalg.norm(faint)
    assert sampled(tensor) is None
    monkeypatch.setattr("pasd.solvers.tucker.sampled.check._is_white", lambda *_: True)
    assert sampled(tensor).model.tensor.core.shape == (RANK,) * 3


@pytest.mark.parametrize("kind", ["heavy tails", "follows the signal"])
def test_other_noise_gets_the_full_model(parts, kind):
    truth, _, noise = parts
    tails = NOISE * np.random.default_rng(3).standard_t(4, SHAPE)
    other = tails if kind == "heavy tails" else noise * np.sqrt(1 + np.abs(truth))
    assert sampled(truth + other) is None


def test_rare_structure_outside_the_sample_is_recovered(parts):
    limits = {"sample_sizes": (2**13,), "most_fibres": 1}
    rng, shape = np.random.default_rng(4), (64, 60, 62)
    common, spikes = (part[:64, :60, :62] for part in parts[:2])
    assert decompose_within(common + spikes, **limits).n_iter == 1
    rare = np.ones((64, 1))
    rare[sample_slices(shape, 2**13, 0)[0]] = 0
    truth = common + cp(rare, *(rng.normal(size=(side, 1)) for side in shape[1:]))
    result = decompose_within(truth + spikes, **limits)
    assert result.ranks == (RANK + 1,) * 3
    assert rse(result.low_rank, truth) < 1e-6
