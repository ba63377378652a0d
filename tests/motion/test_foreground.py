"""`foreground` on clips that are composed here, so that background and mask are known."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
from scipy import fft, ndimage

import pasd
from pasd.verbs.foreground import foreground

T, H, W = 24, 48, 64
Y, X = np.mgrid[:H, :W]
TIME = np.arange(T)[:, None, None, None]


def scenery(channels=1):
    field = np.random.default_rng(0).standard_normal((H, W, channels))
    field = ndimage.gaussian_filter(field, (1.5, 1.5, 0))
    return np.repeat([90 + 20 * field / field.std()], T, axis=0)


def crossed(scene, path=None, radius=7):
    """The scene with a bright patterned disc at each column of `path`, and the disc's mask."""
    path = np.linspace(0, W, T) if path is None else path
    across = X - path[:, None, None]
    truth = across**2 + (Y - H / 2) ** 2 < radius**2
    disc = 200 + 30 * np.sin(across / 2 + Y / 3)
    return np.where(truth[..., None], disc[..., None], scene), truth


def noisy(frames, level=2):
    return frames + level * np.random.default_rng(1).standard_normal(frames.shape)


def swaying(scene):
    shifts = [1.5 * (X < W / 2) * np.sin(t + Y / 8) for t in range(T)]
    image = scene[0, ..., 0]
    moved = [ndimage.map_coordinates(image, (Y, X + shift), mode="mirror") for shift in shifts]
    return np.array(moved)[..., None]


def compressed(frames):
    blocks = frames.reshape(T, H // 8, 8, W // 8, 8)
    rounded = 16 * np.round(fft.dctn(blocks, axes=(2, 4), norm="ortho") / 16)
    return fft.idctn(rounded, axes=(2, 4), norm="ortho").reshape(frames.shape)


def f_measure(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


LIGHTS = {
    "steady": 1,
    "gradual": 0.5 + TIME / T,
    "sudden": np.where(TIME < T / 2, 1, 0.4),
    "flash": np.where(TIME == 7, 1.8, 1),
    "from one side": 1 + (TIME > 13) * X[..., None] / W,
    "colour cast": 1 + (TIME > 9) * np.array([0.3, 0, -0.3]),
}


@pytest.mark.parametrize("light", LIGHTS)
def test_mask_and_background_follow_the_light(light):
    scene = scenery(3)
    frames, truth = crossed(scene)
    result = foreground(noisy(frames * LIGHTS[light]))
    assert f_measure(result.mask, truth) > 0.97
    assert np.abs(result.background - scene * LIGHTS[light]).mean() < 1
    assert result.rank == (1 if light == "steady" else 2)


LEFT, ROUND = (X < 26)[..., None], ((X - 46) ** 2 + (Y - 16) ** 2 < 170)[..., None]
SHARP_LIGHTS = {
    "shadow": 1 - 0.4 * LEFT * (TIME >= T / 2),
    "lamp": 1 + 0.5 * ROUND * (TIME > 14),
    "flicker": 1 + 0.5 * ROUND * (TIME % 2),
    "two": 1 - 0.4 * LEFT * (TIME > 14) + 0.5 * ROUND * (TIME % 3 == 0),
}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("light", SHARP_LIGHTS)
def test_light_with_a_sharp_edge_is_background(light, channels):
    scene = scenery(channels)
    frames, truth = crossed(scene)
    result = foreground(noisy(frames * SHARP_LIGHTS[light]))
    assert f_measure(result.mask, truth) > 0.95
    assert np.abs(result.background - scene * SHARP_LIGHTS[light]).mean() < 1.5


@pytest.mark.parametrize("texture", [0, 1])
def test_an_object_that_appears_and_rests_is_not_light(texture):
    scene = scenery()
    truth = ROUND & (TIME > 14)
    frames = np.where(truth, 80 + texture * scene[:, ::-1] + (1 - texture) * 90, scene)
    assert f_measure(foreground(noisy(frames)).mask, truth[..., 0]) > 0.95


@pytest.mark.parametrize(
    "frames",
    [
        scenery(),
        noisy(scenery()),
        noisy(scenery(), 30),
        noisy(scenery() * LIGHTS["sudden"]),
        noisy(swaying(scenery())),
        compressed(noisy(scenery())),
        noisy(np.zeros((T, H, W))),
        noisy(scenery(), 0.2).round(),
        np.zeros((T, H, W), np.uint8),
        np.full((3, 1, 2), 7.0),
    ],
)
def test_nothing_moving_gives_an_empty_mask(frames):
    result = foreground(frames)
    assert not result.mask.any()
    assert np.isfinite(result.background).all()


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(crossed(swaying(scenery())), id="sway"),
        pytest.param(crossed(scenery(), radius=21), id="large"),
        pytest.param(crossed(scenery(), np.linspace(20, 43, T)), id="slow"),
        pytest.param(crossed(scenery(), np.r_[0:32:4, [32] * 9, 36:64:4]), id="pause"),
        pytest.param([part[4::7] for part in crossed(scenery())], id="three frames"),
    ],
)
@pytest.mark.parametrize("noise", [0, 3])
def test_awkward_objects_are_found(case, noise):
    frames, truth = case
    assert f_measure(foreground(noisy(frames, noise)).mask, truth) > 0.95


@pytest.mark.parametrize(("side", "size"), [(4, 1), (12, 2), (100, 3), (64, 12)])
def test_a_square_on_a_blank_picture_is_exact(side, size):
    frames = np.zeros((4, side, side), bool)
    for t, start in enumerate(range(0, side, side // 4)):
        frames[t, start : start + size, start : start + size] = True
    result = foreground(frames)
    assert f_measure(result.mask, frames) > 0.95
    assert np.abs(result.background).max() < 1e-3


@pytest.fixture(scope="module")
def clip():
    frames, truth = crossed(scenery())
    frames = noisy(frames)[..., 0].round()
    frames.flags.writeable = False
    return frames, truth, foreground(frames)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9), (-1, 0)])
def test_units_do_not_matter(clip, scale, offset):
    frames, _, plain = clip
    result = foreground(frames * scale + offset)
    assert f_measure(result.mask, plain.mask) > 0.999
    assert result.threshold / abs(scale) == pytest.approx(plain.threshold, rel=0.01)
    np.testing.assert_allclose((result.background - offset) / scale, plain.background, atol=1)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f2", "f4"])
def test_narrow_types_give_single_precision(clip, dtype):
    frames, truth, _ = clip
    result = foreground(np.asfortranarray(frames.clip(0, 255), dtype))
    assert (result.background.dtype, result.background.shape) == (np.float32, frames.shape)
    assert result.mask.dtype == bool
    assert f_measure(result.mask, truth) > 0.97


def test_wild_entries_change_nothing(clip):
    frames, truth, _ = clip
    frames = frames.copy()
    frames[3, 4, 5] = frames[:, 40, 9] = 1e300
    assert f_measure(foreground(frames).mask, truth) > 0.97


def test_runs_repeat_on_any_number_of_threads(clip):
    frames = np.tile(clip[0], (3, 1, 1))
    one, three = foreground(frames, n_threads=1), foreground(frames, n_threads=3, progress=True)
    np.testing.assert_array_equal(one.mask, three.mask)
    np.testing.assert_array_equal(one.background, three.background)
    with pytest.raises(dataclasses.FrozenInstanceError):
        one.rank = 0


def test_the_threshold_is_in_the_units_of_the_frames(clip):
    frames, _, plain = clip
    np.testing.assert_array_equal(foreground(frames, threshold=plain.threshold).mask, plain.mask)
    strict = foreground(frames, threshold=150)
    assert strict.threshold == 150
    assert not strict.mask.any()


def test_missing_entries_are_filled_and_never_marked():
    scene = scenery(3)
    frames, truth = crossed(scene)
    gaps = np.random.default_rng(2).random(truth.shape) < 0.2
    gaps[5] = gaps[:, 20:24, 30:34] = True
    hidden = np.broadcast_to(gaps[..., None], frames.shape)
    result = foreground(np.where(hidden, np.nan, frames))
    assert not result.mask[gaps].any()
    assert f_measure(result.mask, truth & ~gaps) > 0.97
    assert np.abs(result.background - scene).mean() < 0.5
    junk = np.where(hidden, np.inf, frames)
    for same in foreground(junk, mask=~gaps), foreground(np.ma.array(junk, mask=hidden)):
        np.testing.assert_array_equal(same.background, result.background)


def test_a_large_clip_with_one_observed_frame_has_it_for_a_background():
    frames = np.full((3, 371, 402), np.nan, "f4")
    frames[1, 10:] = np.linspace(0, 1, 402)
    result = foreground(frames)
    assert not result.mask.any()
    assert np.abs(result.background[:, 10:] - frames[1, 10:]).max() < 0.01


def test_clips_without_a_background_are_reported(clip):
    panning = np.array([np.roll(frame, 2 * t, axis=1) for t, frame in enumerate(scenery())])
    for frames, remedy in (panning, "stabilise"), (clip[0][::12], "at least three"):
        with pytest.warns(pasd.ConvergenceWarning) as caught:
            result = foreground(frames)
        assert result.warnings == tuple(str(warning.message) for warning in caught)
        assert remedy in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (np.ones((8, 8)), {}, "time, height, width"),
        (np.ones(8), {}, "time, height, width"),
        (np.ones((2,) * 5), {}, "time, height, width"),
        (np.ones((1, 8, 8)), {}, "at least 2 frames"),
        (np.ones((40, 50, 3)), {}, "one colour image"),
        (np.ones((5, 3, 20, 20)), {}, "moveaxis"),
        (np.ones((5, 8, 8), complex), {}, "real"),
        (np.full((5, 8, 8), np.nan), {}, "every entry is missing"),
        (np.full((5, 8, 8), np.inf), {}, "infinite"),
        (np.ones((5, 8, 8)), {"mask": np.ones((8, 8))}, "mask has shape"),
        (np.ones((5, 8, 8)), {"threshold": 0}, "positive"),
    ],
)
def test_bad_input_names_its_cause(frames, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        foreground(frames, **options)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_moving_shadow_is_not_an_object(channels):
    path = np.linspace(0, W, T)
    shadow = ((X - path[:, None, None] + 4) / 12) ** 2 + ((Y - 36) / 7) ** 2 < 1
    scene = scenery(channels)
    frames, truth = crossed(scene * np.where(shadow, 0.55, 1)[..., None], path)
    result = foreground(noisy(frames))
    assert f_measure(result.mask, truth) > 0.95


@pytest.mark.parametrize(
    "path", [np.r_[-20, 8, [30] * 20, 55, 90], np.r_[[30] * 20, 45, 60, 80, 90]]
)
def test_an_object_that_rests_for_most_of_the_clip_leaves_no_ghost(path):
    scene = scenery(3)
    frames, truth = crossed(scene, path)
    result = foreground(noisy(frames))
    assert f_measure(result.mask, truth) > 0.97
    assert np.abs(result.background - scene)[truth].mean() < 3


def test_an_object_that_rests_on_rough_water_is_not_the_scene():
    truth = ROUND & (TIME > 15)
    frames = np.where(truth, 220, noisy(scenery(), 12 * (X > 25)[..., None]))
    assert f_measure(foreground(frames).mask, truth[..., 0]) > 0.95


def test_a_faint_object_is_found_in_heavy_noise():
    truth = crossed(scenery(), radius=9)[1]
    frames = noisy(np.where(truth[..., None], 150, scenery()), 15)
    assert f_measure(foreground(frames).mask, truth) > 0.9


def test_a_large_object_does_not_tint_the_background():
    scene = scenery(3)
    truth = ((X > 25) & (TIME > 19)[..., 0]) & (Y >= 0)
    result = foreground(noisy(np.where(truth[..., None], [40, 30, 200], scene)))
    assert f_measure(result.mask, truth) > 0.97
    assert np.abs(result.background - scene).mean((1, 2)).max() < 2


def test_a_shaking_camera_is_background():
    shifts = np.random.default_rng(3).uniform(-2, 2, (T, 2))
    pairs = zip(scenery(), shifts, strict=True)
    scene = np.array([ndimage.shift(still, (*shift, 0), mode="nearest") for still, shift in pairs])
    frames, truth = crossed(scene)
    result = foreground(noisy(frames))
    assert f_measure(result.mask, truth) > 0.97
    assert np.abs(result.background - scene).mean() < 1.5


def test_a_cut_is_reported_with_its_place():
    frames = np.where(TIME < 15, scenery(), scenery()[:, ::-1, ::-1])
    with pytest.warns(pasd.ConvergenceWarning, match="cut between frames 14 and 15"):
        foreground(noisy(frames))


def test_a_large_picture_keeps_its_detail():
    still = ndimage.gaussian_filter(np.random.default_rng(4).standard_normal((371, 402)), 0.7)
    scene, truth = np.tile(90 + 40 * still, (12, 1, 1)), np.zeros((12, 371, 402), bool)
    for t in range(12):
        truth[t, 101:160, 30 * t : 30 * t + 45] = True
    result = foreground(noisy(np.where(truth, 220, scene)).astype("f4"))
    assert f_measure(result.mask, truth) > 0.97
    assert np.abs(result.background - scene).mean() < 1


@pytest.mark.parametrize("lazy", [False, True])
def test_a_long_clip_forgets_what_stays_for_good_but_not_what_leaves_again(lazy, monkeypatch):
    monkeypatch.setattr("pasd.motion.sample._STRETCH", 30)
    time = np.arange(120)[:, None, None]
    parked = (time >= 40) & (abs(X - 14) < 7) & (abs(Y - 12) < 6)
    resting = (abs(time - 60) < 50) & (abs(X - 45) < 7) & (abs(Y - 32) < 9)
    frames = noisy(np.where(parked | resting, 200, scenery()[0, ..., 0]))
    mask = np.asarray(foreground(da.from_array(frames, (25, -1, -1)) if lazy else frames).mask)
    assert f_measure(mask, resting | parked & (time < 60)) > 0.98
