"""`restore`, judged against known clean data and against SciPy's median filter."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from scipy import ndimage, stats

import pasd
from pasd.blocks import resources
from pasd.repair import pipeline, tiles
from pasd.repair.flat_areas import flat_areas
from pasd.repair.noise_patches import noise_patches
from pasd.repair.scale_model import ScaleModel
from pasd.repair.stencil import Stencil
from pasd.repair.windows import box_sum
from pasd.robust.mixture import good_probability
from pasd.verbs.restore import restore

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*places are never observed")


def smooth(shape=(40, 36, 24), seed=0):
    """A random field in [0, 1] that is not low-rank, with a little dense noise."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), 3)
    return (field - field.min()) / np.ptp(field) + 0.003 * rng.standard_normal(shape)


def low_rank(shape, rank=2, seed=0):
    rng = np.random.default_rng(seed)
    tensor = rng.standard_normal((rank,) * len(shape))
    for size in shape:
        tensor = np.tensordot(tensor, rng.standard_normal((rank, size)), (0, 0))
    return tensor


def scattered(clean, share=0.1, seed=1):
    rng = np.random.default_rng(seed)
    hit = rng.random(clean.shape) < share
    return np.where(hit, rng.uniform(clean.min(), clean.max(), clean.shape), clean)


def distance(estimate, truth):
    return np.linalg.norm(estimate.astype(float) - truth)


@pytest.mark.parametrize("shape", [(120, 100), (40, 36, 24), (80, 70, 3)])
@pytest.mark.parametrize("share", [0.1, 0.3])
def test_beats_a_median_filter_that_is_told_where_the_damage_is(shape, share):
    clean = smooth(shape)
    data = scattered(clean, share)
    filtered = np.where(data != clean, ndimage.median_filter(data, 3), data)
    assert distance(restore(data).restored, clean) < distance(filtered, clean)


@pytest.mark.parametrize("shape", [(90, 70), (900, 30), (20, 25, 30), (10, 9, 1, 11, 12)])
def test_recovers_exactly_low_rank_tensors(shape):
    clean = low_rank(shape)
    assert distance(restore(scattered(clean)).restored, clean) < 1e-3 * np.linalg.norm(clean)


def test_a_hole_in_a_smooth_field_is_filled_better_than_by_the_nearest_entry():
    clean = smooth((90, 80))
    lost = np.zeros(clean.shape, bool)
    lost[30:40, 40:50] = True
    nearest = ndimage.distance_transform_edt(lost, return_distances=False, return_indices=True)
    restored = restore(clean, mask=~lost).restored
    assert distance(restored, clean) < distance(clean[tuple(nearest)], clean)


def test_stuck_fibres_are_found_where_no_axis_is_ordered():
    clean = low_rank((20, 25, 30))
    data = clean.copy()
    data[:, 3, 4], data[0, 0], data[7, :, 9] = 0, clean.max(), clean.min()
    assert distance(restore(data).restored, clean) < 1e-3 * np.linalg.norm(clean)


def test_constant_fibres_stay_where_those_around_them_are_nearly_so():
    rng = np.random.default_rng(3)
    means = np.full((20, 20, 24), 200.0)
    means[:, :3] = 0.15  # the dark edge of a scan
    counts = rng.poisson(means)
    assert not flat_areas(counts.astype(float))[0].any()
    counts[5, 12] = 200
    assert np.argwhere(flat_areas(counts.astype(float))[0].all(2)).tolist() == [[5, 12]]


def test_a_fibre_is_noise_only_if_its_residuals_are_rough():
    rng = np.random.default_rng(4)
    residual, known = rng.normal(0, 0.01, (20, 20, 80)), np.ones((20, 20, 80), bool)
    residual[3, 4] += 0.3 + 0.1 * np.sin(np.arange(80) / 5)  # a vessel
    residual[12, 9] = rng.uniform(-0.7, 0.7, 80)
    found, _ = noise_patches(residual, known, np.zeros(1))
    assert np.argwhere(found.any(2)).tolist() == [[12, 9]]


def test_lone_entries_that_are_far_off_are_no_patch_of_noise():
    rng = np.random.default_rng(5)
    residual, known = rng.normal(0, 0.01, (30, 30, 30)), rng.random((30, 30, 30)) < 0.1
    residual[5:12, 5:12, 5:12] = rng.uniform(-0.7, 0.7, (7, 7, 7))
    assert not noise_patches(residual, known, np.zeros(1))[0].any()
    assert noise_patches(residual, known | True, np.zeros(1))[0][7:10, 7:10, 7:10].all()


@pytest.mark.parametrize("lost", ["damaged", "missing"])
def test_sharp_detail_among_dense_damage_is_no_patch_of_noise(lost):
    rng = np.random.default_rng(6)
    hit, far = rng.random((2, 200, 200)) < 0.3
    residual = np.where(hit, 0.5, 0.01)
    residual[50:110, 50:110] = np.where(hit | far | np.roll(hit, 1), 0.5, 0.01)[50:110, 50:110]
    known = ~hit if lost == "missing" else np.ones_like(hit)
    assert not noise_patches(residual, known, np.zeros(1))[0].any()


def damaged(clean, kind):
    rng = np.random.default_rng(2)
    data, draw = clean.copy(), rng.random(clean.shape)
    match kind:
        case "salt and pepper":
            data[draw < 0.1], data[draw > 0.9] = 0, 1
        case "hot pixels":
            data[draw < 0.005] = 20
        case "dead lines":
            data[:, 7], data[20:22] = 0, 0
        case "stripes":
            data[:, 9] += 0.4
            data[:, 25] -= 0.4
        case "stuck blocks":
            data[5:15, 8:18], data[12:22, 15:25], data[28:36, 4:12] = 1, 1, 0
        case "noisy block":
            data[10:22, 10:22] = draw[10:22, 10:22]
        case "noisy slice":
            data[17] = draw[17]
    return data


@pytest.mark.parametrize("shape", [(90, 80), (40, 36, 24)])
@pytest.mark.parametrize(
    "kind",
    [
        "salt and pepper",
        "hot pixels",
        "dead lines",
        "stripes",
        "stuck blocks",
        "noisy block",
        "noisy slice",
    ],
)
@pytest.mark.filterwarnings("ignore:the rest of the tensor says little")  # true of a wide block
def test_removes_most_of_each_kind_of_damage(shape, kind):
    clean = smooth(shape)
    data = damaged(clean, kind)
    assert distance(restore(data).restored, clean) < 0.3 * distance(data, clean)


def test_a_patch_of_noise_is_found_to_its_corners():
    clean = np.array([smooth((90, 80), seed) for seed in (1, 2, 3)])
    data = np.array([damaged(field, "noisy block") for field in clean])
    for state in range(4):
        restored = np.array([restore(field, random_state=state).restored for field in data])
        assert distance(restored, clean) < 0.3 * distance(data, clean)


def photograph(shape=(70, 80)):
    """Brightness varies sharply and colour slowly, as in a real one."""
    light = ndimage.gaussian_filter(np.random.default_rng(8).standard_normal(shape), 1.2)
    colour = np.dstack([smooth(shape, seed) for seed in range(3)])
    return 0.7 * (light - light.min())[..., None] / np.ptp(light) + 0.3 * colour


@pytest.mark.parametrize("channels", [2, 0])
@pytest.mark.parametrize("kind", ["random", "black or white"])
def test_lost_pixels_are_mended_better_than_by_a_median_that_is_told_of_them(channels, kind):
    rng, clean = np.random.default_rng(9), photograph()
    lost = rng.random((70, 80, 1)) < 0.1
    wrong = rng.random(clean.shape) if kind == "random" else rng.integers(2, size=lost.shape)
    data = np.where(lost, wrong, clean)
    filtered = np.where(lost, ndimage.median_filter(data, (3, 3, 1)), data)
    restored = np.moveaxis(restore(np.moveaxis(data, 2, channels)).restored, channels, 2)
    assert distance(restored, clean) < distance(filtered, clean)
    assert np.mean((restored != data) & ~lost) < 0.005


@pytest.mark.parametrize("seed", range(2))
def test_a_faint_picture_is_mended_under_dense_bright_damage(seed):
    rng, clean = np.random.default_rng(seed), 0.3 + 0.12 * photograph()
    data = np.where(rng.random((70, 80, 1)) < 0.3, rng.random(clean.shape), clean)
    filtered = ndimage.median_filter(data, (5, 5, 1))
    assert distance(restore(data).restored, clean) < distance(filtered, clean)


@pytest.mark.parametrize("seed", [6, 7, 13])
def test_fills_that_swing_from_pass_to_pass_settle(seed):
    rng, clean = np.random.default_rng(seed), photograph()
    data = np.where(rng.random((70, 80, 1)) < 0.1, rng.random(clean.shape), clean)
    assert np.mean([restore(data, random_state=state).n_iter for state in range(3)]) < 30


def test_scattered_gaps_do_not_spoil_the_fill_of_a_wide_hole():
    clean, hole = smooth((90, 80)), np.zeros((90, 80), bool)
    hole[30:44, 20:60] = True
    scattered = np.random.default_rng(10).random(hole.shape) < 0.15
    alone, among = (restore(clean, mask=~gaps).restored[hole] for gaps in (hole, hole | scattered))
    assert distance(among, clean[hole]) < 1.5 * distance(alone, clean[hole])


def drawing():
    y, x = np.ogrid[-1:1:90j, -1:1:100j]
    return (np.hypot(x, y) < 0.8) - 0.7 * (np.hypot(x, y) < 0.72) + 0.4 * (abs(x) + abs(y) < 0.3)


def test_the_edges_of_a_drawing_are_not_damage():
    clean = drawing()
    data = scattered(clean)
    result = restore(data)
    assert np.sum(result.changed & (data == clean)) < 10
    assert distance(result.restored, clean) ** 2 < distance(data, clean) ** 2 / 2


def test_a_drawing_is_mended_better_than_by_a_median_filter():
    clean = drawing()
    data = scattered(clean)
    filtered = ndimage.median_filter(data, 3)
    for state in range(4):
        restored = restore(data, random_state=state).restored
        assert distance(restored, clean) < distance(filtered, clean)


@pytest.mark.parametrize("kind", ["plain", "saturated", "masked", "counts", "noise"])
def test_clean_data_is_nearly_untouched(kind):
    rng, field = np.random.default_rng(3), smooth()
    clean = {
        "plain": field,
        "saturated": np.minimum(field, 0.6),
        "masked": field * (field > 0.5),
        "counts": rng.poisson(3 * field.clip(0) ** 4),
        "noise": rng.standard_normal(field.shape),
    }[kind]
    assert restore(clean).changed.mean() < 0.002


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f2", ">f4", "f8"])
def test_keeps_the_type_the_input_and_the_good_entries(dtype):
    clean = 250 * smooth((50, 40)).clip(0)
    data = np.asfortranarray(scattered(clean), dtype)
    before = data.copy()
    result = restore(data)
    assert result.restored.dtype == data.dtype
    assert result.observed is None
    np.testing.assert_array_equal(data, before)
    np.testing.assert_array_equal(result.changed, result.restored != data)
    assert distance(result.restored, clean) < 0.3 * distance(data, clean)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_iter = 0


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9), (-1, 0)])
def test_units_do_not_matter(scale, offset):
    data = scattered(smooth((50, 40)))
    moved = (restore(data * scale + offset).restored - offset) / scale
    np.testing.assert_allclose(moved, restore(data).restored, atol=0.02)


@pytest.mark.parametrize("wild", [1e12, -1e300, np.inf])
def test_one_wild_value_changes_nothing_else(wild):
    clean = smooth((50, 40))
    data = scattered(clean)
    usual = distance(restore(data).restored, clean)
    data[3, 4] = wild
    result = restore(data)
    assert result.observed is None
    assert distance(result.restored, clean) < 1.5 * usual


def test_every_way_to_mark_gaps_fills_holes_and_whole_fibres():
    clean = low_rank((20, 22, 24))
    gaps = np.random.default_rng(4).random(clean.shape) < 0.3
    gaps[3:9, 5:11, 2:10] = gaps[12, 13] = gaps[:, 2, 20] = True
    result = restore(np.where(gaps, np.nan, clean))
    np.testing.assert_array_equal(result.observed, ~gaps)
    assert result.changed[gaps].all()
    assert distance(result.restored, clean) < 1e-3 * np.linalg.norm(clean)
    marked = np.where(gaps, -999, clean)
    for other in (restore(marked, mask=~gaps), restore(np.ma.array(marked, mask=gaps))):
        np.testing.assert_array_equal(other.restored, result.restored)


@pytest.mark.parametrize("bump", [7, 9, 1e12, np.nan])
def test_a_constant_is_restored_exactly(bump):
    data = np.full((6, 9, 7), 7.0)
    data[1, 4, 2] = bump
    np.testing.assert_array_equal(restore(data).restored, 7)


@pytest.mark.parametrize("levels", [2, 3, 1000])
def test_data_with_no_structure_is_kept_with_a_warning(levels):
    data = 2.5 * np.random.default_rng(6).integers(levels, size=(20, 20, 10))
    with pytest.warns(pasd.ConvergenceWarning, match="unpredictable"):
        assert not restore(data).changed.any()


def test_a_tiny_tensor_is_filled_with_a_warning():
    with pytest.warns(pasd.ConvergenceWarning, match="too few") as issued:
        result = restore([[1.0, 2.0], [3.0, np.nan]])
    assert result.warnings == tuple(str(warning.message) for warning in issued)
    assert result.changed.tolist() == [[False, False], [False, True]]
    assert 1 <= result.restored[1, 1] <= 3


def test_tiles_leave_no_seams_and_threads_change_nothing(monkeypatch):
    clean = smooth((130, 120))
    data = scattered(clean)
    whole = restore(data).restored
    small = partial(tiles.cut_tiles, limits=tiles.REPAIRING._replace(entries=5000))
    monkeypatch.setattr(pipeline, "cut_tiles", small)
    one, three = (restore(data, n_threads=count).restored for count in (1, 3))
    np.testing.assert_array_equal(one, three)
    # Squared errors would leave the verdict to the few worst entries.
    assert abs(one - clean).mean() < 1.3 * abs(whole - clean).mean()


def test_threads_that_share_one_tile_change_nothing():
    data = scattered(smooth((50, 44, 32)))
    one, three = (restore(data, n_threads=count).restored for count in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_clean_data_ends_sooner_and_a_rare_spike_is_still_found():
    clean = smooth((50, 44, 32))
    data = clean.copy()
    data[20, 21, 22] += 0.2
    result = restore(data)
    assert result.n_iter < restore(scattered(clean)).n_iter
    assert abs(result.restored - clean)[20, 21, 22] < 0.015


@pytest.mark.parametrize("shape", [(9, 3, 6), (5, 5), (70, 31, 40), (3, 200, 190), (9000, 7)])
@pytest.mark.parametrize("reach", [1, 2, 5])
def test_box_sums_match_scipy(shape, reach):
    values = expected = np.random.default_rng(5).random(shape, np.float32)
    for axis, length in enumerate(shape):
        window = np.ones(2 * reach + 1 if length > 4 else 9)
        expected = ndimage.convolve1d(expected, window, axis, mode="constant")
    np.testing.assert_allclose(box_sum(values, reach), expected, rtol=1e-5)


def test_the_stencil_is_a_correlation_with_mirrored_ends():
    values = np.random.default_rng(5).random((30, 20), np.float32)
    stencil = Stencil(values.shape, [0, 1], np.arange(values.size))
    stencil.weights[:] = np.random.default_rng(6).random(len(stencil.weights))
    half = np.append(np.zeros(13), stencil.weights).reshape(5, 5)
    expected = ndimage.correlate(values, half + half[::-1, ::-1], mode="mirror")
    np.testing.assert_allclose(stencil.predict(stencil.padded(values)), expected, rtol=1e-5)


@pytest.mark.parametrize("tail", [3, 5])
def test_the_posterior_follows_from_students_density(tail):
    residual = np.linspace(-1, 1, 101, dtype=np.float32)
    variance, suspect = np.full_like(residual, 1e-3), residual < 0.9
    density = stats.t.pdf(residual, tail, scale=1e-3**0.5)
    expected = np.where(suspect, density / (density + 0.1), 1)
    np.testing.assert_allclose(
        good_probability(residual, variance, 0.1, suspect, tail), expected, 1e-5
    )


def test_the_scale_model_recovers_a_power_law():
    rng = np.random.default_rng(7)
    cues = np.exp(rng.uniform(-9, -3, (2, 20_000))).astype(np.float32)
    variance = cues[0] ** 1.5 * cues[1] ** 0.5
    residual = (np.sqrt(variance) * rng.standard_t(5, len(variance))).astype(np.float32)
    model, floor = ScaleModel(5, 0.01), np.float32(1e-13)
    model.fit(cues, residual, 2 * variance, np.ones(len(variance), bool), floor)
    np.testing.assert_allclose(model.variance(cues, floor), variance, rtol=0.1)


def test_refusals_name_the_cause():
    with pytest.raises(TypeError, match="complex"):
        restore(np.ones((9, 9), complex))
    with pytest.raises(ValueError, match="no finite observed entry"):
        restore(np.full((9, 9), np.nan))
    with pytest.raises(MemoryError, match="out of core"):
        restore(np.broadcast_to(0.0, (resources.available_memory() // 10**6, 1000, 1000)))


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_garbage_bytes_go_whatever_their_size(share):
    rng, clean = np.random.default_rng(11), low_rank((30, 32, 34), 3).astype("f4")
    data, hit = clean.copy(), rng.random(clean.shape) < share
    data.view("u4")[hit] = rng.integers(2**32, size=hit.sum(), dtype="u4")
    data[np.isnan(data)] = 0
    assert abs(restore(data).restored - clean).max() < 0.1 * clean.std()


def test_values_up_to_the_largest_float_are_data():
    data, unit = 3.9 * scattered(smooth((50, 40))).clip(0, 1) - 1.95, 2.0**1023
    np.testing.assert_allclose(
        restore(data * unit).restored / unit, restore(data).restored, 0, 1e-3
    )


@pytest.mark.parametrize("shape", [(40, 36, 24), (70, 80, 3)], ids=["cube", "photograph"])
def test_hot_pixels_go_at_the_borders_too(shape):
    clean = photograph() if shape[2] == 3 else smooth(shape)
    data, at = clean.copy(), ([0, 0, -1, 20, 17], [0, 20, -1, -1, 9])
    data[at] += 2
    result = restore(data)
    assert abs(result.restored - clean).max() < 0.25
    assert np.sum(result.changed & (data == clean)) < 10
