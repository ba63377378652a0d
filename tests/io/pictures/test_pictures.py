"""Videos, GIFs, single pictures and folders of frames."""

import subprocess
import sys
from fractions import Fraction

import av
import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from PIL import Image

import pasd


def clip(frames=9, height=32, width=48):
    t, y, x = np.ogrid[:frames, :height, :width]
    return np.stack(np.broadcast_arrays(4 * x + t, 5 * y + t, 20 * t + x), axis=-1).astype(np.uint8)


def encode(path, frames, rate=Fraction(30000, 1001), codec="libx264", **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate)
        stream.height, stream.width = frames.shape[1:3]
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())


@pytest.mark.parametrize("suffix", [".mp4", ".MOV", ".avi", ".mkv", ".webm"])
@pytest.mark.parametrize("height", [32, 31])
def test_video_keeps_its_frames_and_rate(suffix, height, tmp_path):
    encode(tmp_path / "é.MP4", clip())
    source = pasd.read(tmp_path / "é.MP4")
    assert np.abs(source.array - clip().astype(int)).mean() < 4
    pasd.write(tmp_path / f"out{suffix}", clip()[:, :height], like=source if height == 32 else None)
    with av.open(str(tmp_path / f"out{suffix}")) as container:
        rate = container.streams.video[0].guessed_rate
        frames = np.array([f.to_ndarray(format="rgb24") for f in container.decode(video=0)])
    assert float(rate) == pytest.approx(29.97 if height == 32 else 25, rel=1e-3)
    assert np.abs(frames - clip()[:, :height].astype(int)).mean() <= (0 if suffix == ".mkv" else 4)
    assert pasd.read(tmp_path / f"out{suffix}").array.shape == frames.shape


def test_frame_range_and_scale(tmp_path):
    pasd.write(tmp_path / "clip.mkv", clip())
    source = pasd.read(tmp_path / "clip.mkv", frames=slice(-7, None, 3), scale=0.5)
    expected = clip()[2::3].reshape(3, 16, 2, 24, 2, 3).mean((2, 4))
    assert np.abs(source.array - expected).mean() < 2
    assert source.labels[0] == [2, 5, 8]
    with pytest.raises(ValueError, match="has 9 frames"):
        pasd.read(tmp_path / "clip.mkv", frames=slice(20, 30))


def test_process_can_fork_after_a_lazy_read(tmp_path):
    encode(tmp_path / "clip.mp4", clip())
    code = """if True:
        import os, sys, dask, pasd
        dask.compute(*(pasd.read("clip.mp4", lazy=True).array for _ in range(4)))
        os.wait() if os.fork() else os._exit(0)
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, timeout=60).returncode == 0


def test_deep_grey_video_keeps_its_depth(tmp_path):
    frames = clip()[..., 0].astype(np.uint16) * 257 + 3
    pasd.write(tmp_path / "clip.mkv", frames)
    np.testing.assert_array_equal(pasd.read(tmp_path / "clip.mkv").array, frames)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {}),
        ("a.mp4", {"movflags": "faststart"}),
        ("a.mkv", {}),
        ("a.avi", {}),
        ("a.gif", None),
        ("a.png", None),
    ],
)
def test_truncated_file_is_named(name, options, tmp_path):
    path, noise = tmp_path / name, np.random.default_rng(0).integers(0, 255, (40, 64, 64, 3), "u1")
    if options is None:
        iio.imwrite(path, noise if name == "a.gif" else noise[0])
    else:
        encode(path, noise, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        pasd.read(path)


def test_playlist_with_a_video_ending_is_not_followed(tmp_path):
    encode(tmp_path / "other.mp4", clip())
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(ValueError, match="cannot read"):
        pasd.read(tmp_path / "list.mp4")


def test_gif_keeps_equal_frames_and_durations(tmp_path):
    frames = clip(4) // 64 * 64 + np.arange(4, dtype="u1")[:, None, None, None]
    iio.imwrite(tmp_path / "in.gif", frames, duration=[50, 60, 70, 80])
    source = pasd.read(tmp_path / "in.gif")
    np.testing.assert_array_equal(source.array, frames)
    pasd.write(tmp_path / "out.gif", frames[[0, 0, 0, 3]], like=source)
    np.testing.assert_array_equal(
        iio.imread(tmp_path / "out.gif", mode="RGB"), frames[[0, 0, 0, 3]]
    )
    assert [iio.immeta(tmp_path / "out.gif", index=n)["duration"] for n in range(4)] == [
        50,
        60,
        70,
        80,
    ]


def test_pictures_keep_their_depth_colours_and_orientation(tmp_path):
    deep = clip()[0].astype(np.uint16) * 200 + 1
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    np.testing.assert_array_equal(pasd.read(tmp_path / "deep.png").array, deep)

    paletted = Image.fromarray(clip()[0]).quantize(16)
    paletted.save(tmp_path / "palette.PNG")
    np.testing.assert_array_equal(
        pasd.read(tmp_path / "palette.PNG").array, paletted.convert("RGB")
    )

    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(clip()[0]).save(tmp_path / "turned.jpg", exif=exif, quality=98)
    upright = pasd.read(tmp_path / "turned.jpg").array
    assert np.abs(upright - np.rot90(clip()[0], -1).astype(int)).mean() < 3


@pytest.mark.parametrize("name", ["a.png", "a.mp4", "a.gif"])
@pytest.mark.parametrize("value", [-1, 0.5, 70000, np.nan])
def test_values_that_pictures_cannot_hold_are_refused(name, value, tmp_path):
    with pytest.raises(ValueError, match="whole numbers"):
        pasd.write(tmp_path / name, np.full((4, 6, 3), value))
    assert not list(tmp_path.iterdir())


def test_folder_is_in_natural_order_and_names_an_odd_frame(tmp_path):
    folder, frames = tmp_path / "in", clip(11)
    folder.mkdir()
    for number, frame in enumerate(frames):
        iio.imwrite(folder / f"f{number}.{'PNG' if number % 2 else 'png'}", frame, extension=".png")
    (folder / "._f0.png").write_bytes(b"resource fork")
    (folder / "Thumbs.db").write_bytes(b"cache")
    source = pasd.read(folder)
    np.testing.assert_array_equal(source.array, frames)
    pasd.write(tmp_path / "out", frames, like=source)
    np.testing.assert_array_equal(iio.imread(tmp_path / "out" / "f10.png"), frames[10])

    iio.imwrite(folder / "f4.png", frames[4, :20])
    with pytest.raises(ValueError, match=r"f4\.png is 20 x 48"):
        pasd.read(folder)


def test_folder_of_tiffs_holds_signed_values(tmp_path):
    (tmp_path / "in").mkdir()
    frames = clip(3)[..., 0].astype(np.float32) - 9.5
    for number, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / "in" / f"{number}.tif", frame)
    pasd.write(tmp_path / "out", -frames, like=pasd.read(tmp_path / "in"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out" / "2.tif"), -frames[2])


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.MTS", "libx264"), ("a.ts", "mpeg2video"), ("a.flv", "flv"), ("a.flv", "libx264")],
)
def test_camcorder_and_broadcast_files(tmp_path, name, codec):
    encode(tmp_path / name, clip(30), rate=25, codec=codec)
    with av.open(str(tmp_path / name)) as container:
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    for lazy in (False, True):
        source = pasd.read(tmp_path / name, lazy=lazy)
        np.testing.assert_array_equal(source.array, frames)
        assert (len(frames), source._facts["frame rate"]) == (30, "25 per second")


def test_pixels_that_are_not_square_stay_so(tmp_path):
    with av.open(str(tmp_path / "in.mts"), "w") as container:
        stream = container.add_stream("libx264", 25, height=32, width=48)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        for frame in clip():
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
    pasd.write(tmp_path / "out.mp4", clip(), like=pasd.read(tmp_path / "in.mts"))
    with av.open(str(tmp_path / "out.mp4")) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
