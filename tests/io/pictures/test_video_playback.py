"""Times, colours, display matrices and edited files, against PyAV."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest

import pasd

UNEVEN = np.append(0, np.cumsum(np.random.default_rng(0).integers(20, 120, 29)))
EVEN = 40 * np.arange(60)


def film(path, times, codec="libx264", rate=25, last=40, seed=0, **options):
    """Noise, shown at these milliseconds, with a key frame in every ten."""
    noise = np.random.default_rng(seed).integers(0, 256, (32, 48, 3), "u1")
    lengths = dict(zip(times, np.diff(times, append=times[-1] + last).tolist(), strict=True))
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate, {"g": "10"}, height=32, width=48)
        stream.codec_context.time_base = Fraction(1, rate if codec == "mpeg2video" else 1000)
        packets = []
        for number, time in enumerate(times):
            frame = av.VideoFrame.from_ndarray(np.roll(noise, number, 1), "rgb24")
            frame.pts, frame.time_base = int(time), Fraction(1, 1000)
            packets += stream.encode(frame)
        for packet in packets + stream.encode():
            tick = 1000 * packet.time_base
            packet.duration = int(lengths[packet.pts * tick] / tick)
            container.mux(packet)
    return path


def played(path):
    """The frames, their times from the first, and the file's duration, in milliseconds."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        times = 1000 * np.array([frame.time for frame in frames])
        pixels = np.array([frame.to_ndarray(format="rgb24") for frame in frames])
        return pixels, times - times[0], container.duration / 1000


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".avi"])
@pytest.mark.parametrize(
    ("name", "codec", "rate"),
    [("in.webm", "libvpx", 1000), ("in.mkv", "libx264", 25), ("in.mp4", "mpeg4", 30)],
)
@pytest.mark.parametrize(("frames", "lazy"), [(slice(None), False), (slice(4, 20, 3), True)])
def test_uneven_frames_keep_their_times(name, codec, rate, suffix, frames, lazy, tmp_path):
    path, out = film(tmp_path / name, UNEVEN, codec, rate, last=500), tmp_path / f"out{suffix}"
    source = pasd.read(path, frames=frames, lazy=lazy)
    assert source._metadata == pasd.read(path, frames=frames, lazy=not lazy)._metadata
    pasd.write(out, source.array, like=source)
    _, times, duration = played(out)
    np.testing.assert_allclose(times, UNEVEN[frames] - UNEVEN[frames][0], atol=1)
    expected = UNEVEN[22] - UNEVEN[4] if frames.step else UNEVEN[-1] + 500
    assert duration == pytest.approx(expected, abs=1)
    again = pasd.read(out)
    pasd.write(tmp_path / "again.mp4", again.array, like=again)
    assert played(tmp_path / "again.mp4")[2] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("name", ["in.webm", "in.mp4", "in.ts"])
@pytest.mark.parametrize("start", [0, 3000])
def test_even_frames_have_their_own_rate_and_not_the_nominal(name, start, tmp_path):
    codec = "libvpx" if name == "in.webm" else "libx264"
    source = pasd.read(film(tmp_path / name, start + EVEN, codec, 1000))
    pasd.write(tmp_path / "out.mp4", source.array, like=source)
    with av.open(str(tmp_path / "out.mp4")) as container:
        assert (container.streams.video[0].average_rate, container.duration) == (25, 2_400_000)


@pytest.mark.parametrize("suffix", [".mp4", ".webm", ".avi"])
@pytest.mark.parametrize(("sides", "tag"), [((720, 1280), 1), ((721, 405), 1), ((48, 64), 6)])
def test_colours_are_those_of_the_stated_matrix(suffix, sides, tag, tmp_path):
    path, (red, green, blue) = tmp_path / f"out{suffix}", (200, 40, 60)
    pasd.write(path, np.full((2, *sides, 3), (red, green, blue), "u1"))
    with av.open(str(path)) as container:
        frame = next(container.decode(video=0))
    assert frame.colorspace == tag or (tag == 6 and suffix == ".avi")
    kr, kb = (0.2126, 0.0722) if tag == 1 else (0.299, 0.114)  # ITU-T H.273, table 4
    luma = kr * red + (1 - kr - kb) * green + kb * blue
    chroma = 128 + 112 / 255 * np.array([(blue - luma) / (1 - kb), (red - luma) / (1 - kr)])
    stored = [bytes(plane)[0] for plane in frame.planes]
    np.testing.assert_allclose(stored, [16 + 219 / 255 * luma, *chroma], atol=2)
    np.testing.assert_allclose(pasd.read(path).array[0, 9, 9], (red, green, blue), atol=4)

    pasd.write(path, np.full((2, *sides), 240, "u1"))
    np.testing.assert_allclose(pasd.read(path).array[0, 9, 9], 240, atol=3)


@pytest.mark.parametrize(
    ("layout", "expected"), [("yuv420p", (200, 40, 40)), ("yuvj420p", (190, 50, 50))]
)
def test_tagged_video_is_read_by_its_tags_and_keeps_its_primaries(layout, expected, tmp_path):
    with av.open(str(tmp_path / "in.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25, height=32, width=48, pix_fmt=layout)
        context = stream.codec_context
        context.colorspace, context.color_primaries, context.color_trc = 1, 12, 18
        frame = av.VideoFrame(48, 32, layout)
        for plane, value in zip(frame.planes, (80, 112, 198), strict=True):
            plane.update(bytes([value]) * plane.buffer_size)
        container.mux(stream.encode(frame) + stream.encode())
    source = pasd.read(tmp_path / "in.mp4")
    np.testing.assert_allclose(source.array[0, 9, 9], expected, atol=3)
    pasd.write(tmp_path / "out.mp4", source.array, like=source)
    with av.open(str(tmp_path / "out.mp4")) as container:
        context = container.streams.video[0].codec_context
        assert (context.color_primaries, context.color_trc) == (12, 18)


def test_gif_keeps_uneven_times_to_a_hundredth(tmp_path):
    source = pasd.read(film(tmp_path / "in.mkv", UNEVEN))
    pasd.write(tmp_path / "out.gif", source.array, like=source)
    np.testing.assert_allclose(played(tmp_path / "out.gif")[1], UNEVEN, atol=5.1)


def overwrite(path, box, offset, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, content.index(box, content.index(b"mvhd")) + offset, *values)
    path.write_bytes(content)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_display_matrix_turns_and_mirrors(turned, signs, tmp_path):
    """ISO/IEC 14496-12, 6.2.2: the point (p, q) is shown at (ap + cq, bp + dq)."""
    path = film(tmp_path / "in.mp4", EVEN[:3])
    stored = played(path)[0]
    (a, b), (c, d) = np.diag(signs)[:: -1 if turned else 1].tolist()
    overwrite(path, b"tkhd", 44, ">5i", *(65536 * n for n in (a, b, 0, c, d)))
    q, p = np.indices(stored.shape[1:3])
    x, y = a * p + c * q, b * p + d * q
    shown = np.empty((3, np.ptp(y) + 1, np.ptp(x) + 1, 3), "u1")
    shown[:, y - y.min(), x - x.min()] = stored
    for lazy in (False, True):
        np.testing.assert_array_equal(pasd.read(path, lazy=lazy).array, shown)


def cut_before_packet(path, number):
    with av.open(str(path)) as container:
        place = [packet.pos for packet in container.demux()][number]
    path.write_bytes(path.read_bytes()[:place])


@pytest.mark.parametrize(("start", "length"), [(0, 800), (520, 800), (1600, 800)])
def test_edit_list_trims_and_does_not_hide_a_cut(start, length, tmp_path):
    path = film(tmp_path / "in.mov", EVEN, movflags="faststart")
    with av.open(str(path)) as container:
        delay = -next(container.demux()).dts
        ticks = delay + int(start / container.streams.video[0].time_base / 1000)
    overwrite(path, b"elst", 12, ">2i", length, ticks)
    frames = played(path)[0]
    assert len(frames) == 20
    for lazy in (False, True):
        np.testing.assert_array_equal((source := pasd.read(path, lazy=lazy)).array, frames)
    pasd.write(tmp_path / "out.mp4", source.array, like=source)
    assert played(tmp_path / "out.mp4")[2] == pytest.approx(40 * len(frames))
    cut_before_packet(path, 8)
    with pytest.raises(ValueError, match="truncated"):
        pasd.read(path)


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
@pytest.mark.parametrize("starts", [(0, 0, 0), (1000, 1920, 2840), (90_000, 0, 40_000)])
def test_transport_streams_joined_end_to_end(codec, starts, tmp_path):
    parts = [film(tmp_path / f"{n}.ts", t + EVEN[:23], codec, seed=n) for n, t in enumerate(starts)]
    (path := tmp_path / "all.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    frames = np.concatenate([played(part)[0] for part in parts])
    for lazy in (False, True):
        np.testing.assert_array_equal((source := pasd.read(path, lazy=lazy)).array, frames)
    pasd.write(tmp_path / "out.mp4", source.array, like=source)
    np.testing.assert_allclose(played(tmp_path / "out.mp4")[1], 40 * np.arange(69), atol=1)


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
@pytest.mark.parametrize("in_key_frame", [False, True])
def test_transport_stream_that_lacks_part_of_a_frame_is_refused(codec, in_key_frame, tmp_path):
    path = film(tmp_path / "in.ts", EVEN, codec)
    with av.open(str(path)) as container:
        packets = list(container.demux())
    key = [number for number, packet in enumerate(packets) if packet.is_keyframe][2]
    place = packets[key].pos + 188 if in_key_frame else packets[key + 4].pos
    content = path.read_bytes()
    path.write_bytes(content[:place] + content[place + 188 :])
    with pytest.raises(ValueError, match="truncated"):
        pasd.read(path)
