"""The compiled parts of `foreground`, against plain NumPy, SciPy and brute force."""

import numpy as np
import pytest
from scipy import ndimage

from pasd.motion.pictures import dilated, distance, neighbour_distances
from pasd.motion.shadows import Change
from pasd.motion.subspace import Subspace
from pasd.motion.support import cleaned, tv_denoised

SHAPES = [(1, 1), (1, 9), (9, 1), (5, 7), (37, 61)]


def test_the_support_is_the_most_probable_labelling():
    rng = np.random.default_rng(5)
    odds, residual = rng.normal(0, 4, (9, 3, 4)).astype("f4"), rng.random((9, 1, 3, 4), "f4")
    labels = np.indices([2] * 12).reshape(3, 4, -1)
    down, across = (1 / (1 + 9 * steps**2) for steps in neighbour_distances(residual))
    for t, smooth in enumerate(tv_denoised(odds, down.copy(), across.copy())):
        cost = -np.tensordot(odds[t], labels)
        for axis, couplings in enumerate((down[t, :-1], across[t, :, :-1])):
            cost += np.tensordot(couplings, abs(np.diff(labels, axis=axis)))
        np.testing.assert_array_equal(smooth > 0, labels[..., cost.argmin()])


def test_the_support_does_not_depend_on_the_direction_of_the_sweep():
    odds, down, across = np.random.default_rng(0).random((3, 2, 37, 61), "f4")
    turned = tv_denoised(9 * odds.mT.copy(), across.mT.copy(), down.mT.copy())
    np.testing.assert_allclose(tv_denoised(9 * odds, down, across), turned.mT, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_weak_regions_are_dropped_and_small_holes_filled(shape):
    rng = np.random.default_rng(1)
    marked = rng.random((21, *shape)) < np.linspace(0, 1, 21)[:, None, None]
    core = rng.random(marked.shape) < 0.1
    for t, odds in enumerate(cleaned(np.where(marked, 1, -1).astype("f4"), core)):
        kept = ndimage.binary_propagation(core[t] & marked[t], mask=marked[t])
        holes, count = ndimage.label(ndimage.binary_fill_holes(kept) & ~kept)
        small = [k for k in range(1, count + 1) if np.mean(holes == k) <= 0.01]
        np.testing.assert_array_equal(odds > 0, kept | np.isin(holes, small))


@pytest.mark.parametrize("shape", SHAPES)
def test_distances_and_dilation(shape):
    pictures = np.random.default_rng(2).random((4, 3, *shape), "f4")
    close = {"rtol": 1e-5, "atol": 1e-7}
    apart = np.sqrt(np.mean((pictures - pictures[0]) ** 2, axis=1))
    np.testing.assert_allclose(distance(pictures, pictures[0]), apart, **close)
    for axis, found in zip((2, 3), neighbour_distances(pictures), strict=True):
        steps = np.diff(pictures, axis=axis, append=pictures.take([-1], axis))
        np.testing.assert_allclose(found, np.sqrt(np.mean(steps**2, axis=1)), **close)
    marked = pictures[:, 0] < 0.05
    wider = ndimage.binary_dilation(marked, np.ones((1, 5, 5)))
    np.testing.assert_array_equal(dilated(marked, 2), wider)


def test_a_change_splits_into_brightness_and_chroma():
    rng = np.random.default_rng(3)
    backgrounds, residual = rng.random((2, 2, 3, 37, 61), "f4")
    change = Change.of(residual, backgrounds)
    np.testing.assert_allclose(np.hypot(*change[1:]), distance(residual), rtol=1e-4)
    shade = Change.of(-0.45 * (backgrounds + 0.1), backgrounds)
    assert shade.chroma.max() < 1e-3
    assert len(np.unique(shade.classes)) == 1


def test_a_background_in_the_subspace_is_found_behind_objects_and_gaps():
    rng = np.random.default_rng(4)
    still, patterns = rng.random((3, 40, 50), "f4"), rng.standard_normal((2, 3, 40, 50), "f4")
    truth = 1.1 * still + 0.05 + np.tensordot(rng.normal(0, 0.03, (6, 2)), patterns, 1)
    frames = truth.astype("f4")
    frames[..., :15] = 2
    frames[rng.random(frames.shape) < 0.2] = np.nan
    np.testing.assert_allclose(Subspace(still, patterns, 0).backgrounds(frames), truth, atol=1e-3)
