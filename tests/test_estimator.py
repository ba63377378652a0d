"""`TensorRPCA` under scikit-learn's own checks, and on samples whose clean values are known."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

import pasd
from helpers import rse

structureless = pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")


def clean_samples(count, shape=(12, 14), rank=4):
    clean = pasd.synthetic((count, *shape), rank, 0.0).low_rank
    return clean / clean.std()


def damaged(clean, share, size=10.0, missing=0.0):
    rng = np.random.default_rng(1)
    errors = size * rng.uniform(-1, 1, clean.shape) * (rng.random(clean.shape) < share)
    return np.where(rng.random(clean.shape) < missing, np.nan, clean + errors)


def cleaned(model, samples):
    return model.inverse_transform(model.transform(samples))


@pytest.fixture(scope="module")
def fitted():
    """A model, and clean samples that it has not seen."""
    clean = clean_samples(400)
    return pasd.TensorRPCA().fit(damaged(clean[:100], 0.1, missing=0.05)), clean[100:]


@structureless
@checks.parametrize_with_checks([pasd.TensorRPCA()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("share", "size", "missing"), [(0, 0, 0.6), (0.3, 10, 0), (0.3, 0.01, 0), (0.2, 1e200, 0.2)]
)
def test_new_samples_are_recovered_exactly(fitted, share, size, missing):
    model, clean = fitted
    assert model.components_.shape == (4, 12, 14)
    assert rse(cleaned(model, damaged(clean, share, size, missing)), clean) < 1e-6


def test_noise_costs_little_more_than_knowing_the_errors(fitted):
    model, clean = fitted
    noisy = clean + 0.1 * np.random.default_rng(2).standard_normal(clean.shape)
    samples, basis = damaged(noisy, 0.2), model.components_.reshape(4, -1).T
    oracle = [
        basis @ np.linalg.lstsq(basis[good.ravel()], sample[good])[0]
        for sample, good in zip(samples, samples == noisy, strict=True)
    ]
    assert rse(cleaned(model, samples), clean) < 1.2 * rse(np.reshape(oracle, clean.shape), clean)


def test_a_sample_is_independent_of_its_batch(fitted):
    model, clean = fitted
    samples = damaged(clean[:20], 0.7, missing=0.2) * np.logspace(-9, 9, 20)[:, None, None]
    alone = [model.transform(sample[None])[0] for sample in samples]
    np.testing.assert_allclose(model.transform(samples), alone, rtol=1e-9)


def test_scores_rank_clean_above_corrupted_above_foreign(fitted):
    model, clean = fitted
    foreign = np.random.default_rng(3).standard_normal(clean.shape)
    good, hit, odd = map(model.score_samples, (clean, damaged(clean, 0.15, 100, 0.1), foreign))
    assert good.min() > hit.max()
    assert hit.min() > odd.max()
    assert model.score(foreign) == pytest.approx(odd.mean())


def test_masked_and_empty_samples(fitted):
    model, clean = fitted
    samples = damaged(clean[:3], 0, missing=0.7)
    samples[0] = np.nan
    masked = np.ma.array(np.nan_to_num(samples), mask=np.isnan(samples))
    np.testing.assert_allclose(cleaned(model, masked), [0 * clean[0], *clean[1:3]], atol=1e-5)
    assert np.isnan(model.score_samples(masked)).tolist() == [True, False, False]


def test_samples_that_are_mostly_zero_are_not_taken_for_errors():
    rng = np.random.default_rng(4)
    basis = np.kron(np.eye(4), rng.uniform(1, 2, 50))
    model = pasd.TensorRPCA().fit(rng.standard_normal((100, 4)) @ basis)
    clean = np.repeat(basis, 10, axis=0)
    assert rse(cleaned(model, damaged(clean, 0.1)), clean) < 1e-6


def test_features_of_very_uneven_size_do_not_outvote_the_rest():
    sizes = np.exp(1.5 * np.random.default_rng(6).standard_normal(100))
    clean = clean_samples(400, (100,), 10) * sizes
    model = pasd.TensorRPCA().fit(clean[:200])
    assert rse(cleaned(model, damaged(clean[200:], 0.25, 10 * clean.std())), clean[200:]) < 1e-5


def test_a_faint_background_does_not_amplify_noise():
    clean = clean_samples(300, (400,), 5) * np.where(np.arange(400) < 80, 1, 1e-5)
    model = pasd.TensorRPCA().fit(clean[:100])
    noisy = clean[100:] + 0.05 * np.random.default_rng(7).standard_normal((200, 400))
    assert rse(cleaned(model, damaged(noisy, 0.25)), clean[100:]) < 0.03


def test_without_mode_0_the_coordinates_are_a_tucker_core():
    clean = clean_samples(80, rank=(6, 2, 3))
    model = pasd.TensorRPCA(modes=(1, 2)).fit(damaged(clean[:40], 0.05))
    assert model.n_components_ == 6
    assert rse(cleaned(model, damaged(clean[40:], 0.2)), clean[40:]) < 1e-6


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1), (1, 1, 4)])
def test_a_single_fibre_is_its_own_low_rank_part(shape):
    samples = np.random.default_rng(5).standard_normal(shape)
    np.testing.assert_allclose(cleaned(pasd.TensorRPCA().fit(samples), samples), samples)


def test_pipeline_classifies_corrupted_samples():
    clean = clean_samples(150)
    pipeline = make_pipeline(pasd.TensorRPCA(), LogisticRegression())
    scores = cross_val_score(pipeline, damaged(clean, 0.15, 100, 0.05), clean[:, 0, 0] > 0, cv=3)
    assert scores.mean() > 0.9


def test_pandas_output_keeps_the_index():
    frame = pd.DataFrame(clean_samples(40, (30,), 2), index=range(100, 140)).add_prefix("x")
    features = pasd.TensorRPCA().set_output(transform="pandas").fit_transform(frame)
    assert list(features) == ["tensorrpca0", "tensorrpca1"]
    assert features.index.equals(frame.index)


def test_wrong_shapes_are_named(fitted):
    model, clean = fitted
    with pytest.raises(ValueError, match=r"shape \(12, 13\)"):
        model.transform(clean[:, :, 1:])
    with pytest.raises(ValueError, match="4 components"):
        model.inverse_transform(np.ones((2, 3)))
