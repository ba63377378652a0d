"""The compiled parts of `foreground`, against plain NumPy, SciPy and brute force."""

import numpy as np
import pytest
from scipy import ndimage

from pasd.motion.pictures import contrasts, dilated, distance
from pasd.motion.regions import light_regions
from pasd.motion.shadows import Change
from pasd.motion.subspace import Subspace
from pasd.motion.support import least_variation

SHAPES = [(1, 1), (1, 9), (9, 1), (5, 7), (37, 61)]


def test_the_support_is_the_most_probable_labelling():
    rng = np.random.default_rng(5)
    odds, residual = rng.normal(0, 4, (9, 3, 4)).astype("f4"), rng.random((9, 1, 3, 4), "f4")
    labels = np.indices([2] * 12).reshape(3, 4, -1)
    down, across = (1 / (1 + 9 * steps**2) for steps in contrasts(residual))
    for t, smooth in enumerate(least_variation(odds, down.copy(), across.copy())):
        cost = -np.tensordot(odds[t], labels)
        for axis, bonds in enumerate((down[t, :-1], across[t, :, :-1])):
            cost += np.tensordot(bonds, abs(np.diff(labels, axis=axis)))
        np.testing.assert_array_equal(smooth > 0, labels[..., cost.argmin()])


def test_the_support_does_not_depend_on_the_direction_of_the_sweep():
    odds, down, across = np.random.default_rng(0).random((3, 2, 37, 61), "f4")
    turned = least_variation(9 * odds.mT.copy(), across.mT.copy(), down.mT.copy())
    np.testing.assert_allclose(least_variation(9 * odds, down, across), turned.mT, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_regions_are_those_of_scipy(shape):
    rng = np.random.default_rng(1)
    marked = rng.random((21, *shape)) < np.linspace(0, 1, 21)[:, None, None]
    weights = rng.integers(3, size=marked.shape)
    for least in (1, 5, 200):
        for t, found in enumerate(light_regions(marked, weights, least)):
            labels = ndimage.label(marked[t])[0]
            totals = np.bincount(labels.ravel(), weights[t].ravel())
            np.testing.assert_array_equal(found, marked[t] & (totals[labels] < least))


@pytest.mark.parametrize("shape", SHAPES)
def test_distances_and_widening(shape):
    pictures = np.random.default_rng(2).random((4, 3, *shape), "f4")
    close = {"rtol": 1e-5, "atol": 1e-7}
    apart = np.sqrt(np.mean((pictures - pictures[0]) ** 2, axis=1))
    np.testing.assert_allclose(distance(pictures, pictures[0]), apart, **close)
    for axis, found in zip((2, 3), contrasts(pictures), strict=True):
        steps = np.diff(pictures, axis=axis, append=pictures.take([-1], axis))
        np.testing.assert_allclose(found, np.sqrt(np.mean(steps**2, axis=1)), **close)
    marked = pictures[:, 0] < 0.05
    wider = ndimage.binary_dilation(marked, np.ones((1, 5, 5)))
    np.testing.assert_array_equal(dilated(marked, 2), wider)


def test_a_change_splits_into_light_and_tint():
    rng = np.random.default_rng(3)
    backgrounds, residual = rng.random((2, 2, 3, 37, 61), "f4")
    change = Change.of(residual, backgrounds)
    np.testing.assert_allclose(np.hypot(*change[1:]), distance(residual), rtol=1e-4)
    shade = Change.of(-0.45 * (backgrounds + 0.1), backgrounds)
    assert shade.tint.max() < 1e-3
    assert len(np.unique(shade.classes)) == 1


def test_a_background_in_the_subspace_is_found_behind_objects_and_gaps():
    rng = np.random.default_rng(4)
    still, patterns = rng.random((3, 40, 50), "f4"), rng.standard_normal((2, 3, 40, 50), "f4")
    truth = 1.1 * still + 0.05 + np.tensordot(rng.normal(0, 0.03, (6, 2)), patterns, 1)
    frames = truth.astype("f4")
    frames[..., :15] = 2
    frames[rng.random(frames.shape) < 0.2] = np.nan
    np.testing.assert_allclose(Subspace(still, patterns, 0).backgrounds(frames), truth, atol=1e-3)
