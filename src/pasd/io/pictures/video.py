"""Video files, through PyAV."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from pasd._types import Array
from pasd.io.lazy_writing import frames_of
from pasd.io.pictures import rasters
from pasd.io.pictures.video_seeking import KeyFrame, numbered, survey
from pasd.io.pictures.video_timing import timestamps, track_of
from pasd.io.request import Request
from pasd.io.source import Source, metadata_of

# Containers of pictures only: FFmpeg also knows playlists, which would open other files and URLs.
_CONTAINERS = {"format_whitelist": "mov,mp4,avi,matroska,webm,mpeg,mpegts,mpegvideo,asf,ogg,flv"}
# Before version 19, PyAV refuses tags that are not UTF-8 unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
_H264 = "libx264", {"crf": "14", "preset": "veryfast"}
_CODECS = {
    ".mkv": ("ffv1", {}),
    ".avi": ("mpeg4", {"qmin": "2", "qmax": "2"}),
    ".webm": ("libvpx-vp9", {"crf": "16", "b": "0", "deadline": "realtime"}),
}
# Code points of ITU-T H.273, and PyAV's names for the matrices other than its default, BT.601.
_BT709, _UNSPECIFIED, _BT601 = 1, 2, 6
_MATRICES = {_BT709: "ITU709", 4: "FCC", 7: "SMPTE240M"}
_LIMITED_RANGE = 1


class Colours(NamedTuple):
    """What a video's RGB values mean. Decoding and encoding change neither of these."""

    primaries: int = _UNSPECIFIED
    transfer: int = _UNSPECIFIED


def read(path: Path, request: Request) -> Source:
    with _open(path) as container:
        track = track_of(path, container, partial(_open, path))
    numbers = rasters.chosen(path, track.frames, request.frames)
    mirrored, aspect, colours = _display(path)
    following = numbers[-1] + numbers.step  # its time ends the last chosen frame
    decode = partial(_decode, path.absolute(), mirrored=mirrored)
    times: list[float | None] = []
    if request.lazy:
        with _open(path) as container:
            times, keys = survey(container, following + 1)
        numbers = range(numbers.start, min(len(times), numbers.stop), numbers.step)
        frames = partial(decode, keys, request.scale)
    else:
        frames = partial(decode, [], request.scale, times=times, last=following)
    array = rasters.clip(path, numbers, frames, request.lazy)
    timing = track.timing(times, numbers[: len(array)])._replace(pixel_aspect=aspect)
    return Source(
        array=array,
        path=path,
        format="video",
        axes=rasters.CLIP_AXES[: array.ndim],
        labels={0: list(numbers[: len(array)])},
        _facts=timing.facts(),
        _metadata=(timing,) if colours == Colours() else (timing, colours),
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    suffix, (count, height, width) = path.suffix.lower(), array.shape[:3]
    codec, options = _CODECS.get(suffix, _H264)
    is_hd = width >= 1280 or height > 576  # where players assume BT.709
    if is_hd and codec == "mpeg4":  # whose encoder writes no colour tags
        codec, options = _H264
    timing = metadata_of(like, rasters.Timing) or rasters.Timing(25)
    base, ticks = timestamps(timing, count, suffix)
    if codec == "libx264" and (timing.durations or suffix == ".avi"):
        options = options | {"bf": "0"}  # containers misjudge how long reordered frames last
    pixels = rasters.as_pixels(path, array, 16 if codec == "ffv1" else 8)
    layout = _layout(grey=pixels.ndim == 3, deep=pixels.dtype == np.uint16)
    with av.open(str(path.absolute()), "w") as container:
        rate = 1 / (base * Fraction(ticks[-1], count or 1) or base).limit_denominator(65535)
        stream: Any = container.add_stream(codec, rate, options)
        context, matrix = stream.codec_context, None
        context.height, context.width = height, width
        stream.time_base = context.time_base = base
        if timing.pixel_aspect != 1:
            context.sample_aspect_ratio = timing.pixel_aspect
        if codec == "ffv1":
            context.pix_fmt = {"rgb24": "bgr0", "rgb48le": "gbrp16le"}.get(layout, layout)
        else:
            # Fewer players know 4:4:4, but H.264's 4:2:0 needs even sides.
            odd = codec == "libx264" and (height % 2 or width % 2)
            context.pix_fmt = "yuv444p" if odd else "yuv420p"
            context.colorspace, context.color_range = _BT709 if is_hd else _BT601, _LIMITED_RANGE
            matrix = _MATRICES.get(context.colorspace) if pixels.ndim == 4 else None
        colours = metadata_of(like, Colours) if array.dtype != bool else None
        context.color_primaries, context.color_trc = colours or Colours()
        lengths = dict(zip(ticks, np.diff(ticks).tolist(), strict=False))
        converter: Any = VideoReformatter()

        def encode(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = lengths[packet.pts]
                container.mux(packet)

        for tick, picture in zip(ticks, frames_of(pixels), strict=False):
            frame = av.VideoFrame.from_ndarray(np.array(picture), layout)
            frame = converter.reformat(frame, format=context.pix_fmt, dst_colorspace=matrix)
            frame.pts, frame.time_base = tick, base
            encode(frame)
        encode(None)


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    rasters.check_pictures(path, shape, clip=True, channels=(3,))


def _open(path: Path) -> Any:
    return av.open(str(path.absolute()), container_options=_CONTAINERS, **_ANY_TAGS)


def _display(path: Path) -> tuple[bool, Fraction, Colours]:
    """Whether the display matrix mirrors, the upright pixel's aspect ratio, and the colours."""
    with _open(path) as container:
        stream = container.streams.video[0]
        aspect = Fraction(stream.sample_aspect_ratio or 1)
        if (frame := next(container.decode(stream), None)) is None:
            return False, aspect, Colours()
        matrix = frame.side_data.get("DISPLAYMATRIX")
        mirrored = (
            matrix is not None
            and np.linalg.det(np.frombuffer(matrix, np.int32).reshape(3, 3)[:2, :2]) < 0
        )
        colours = Colours(stream.codec_context.color_primaries, stream.codec_context.color_trc)
        return bool(mirrored), 1 / aspect if round(frame.rotation / 90) % 2 else aspect, colours


def _decode(
    path: Path,
    keys: list[KeyFrame],
    scale: float | None,
    numbers: list[int],
    mirrored: bool = False,
    times: list[float | None] | None = None,
    last: int = 0,
) -> Iterator[tuple[str, Array]]:
    """The frames with these numbers, upright. `times` receives those of all frames up to `last`."""
    wanted, converter = set(numbers), VideoReformatter()
    for number, frame in numbered(partial(_open, path), keys, numbers[0]) if numbers else ():
        if times is not None:
            times.append(frame.time)
        if number in wanted:
            deep = frame.format.components[0].bits > 8
            layout = _layout(frame.format.name.startswith("gray"), deep)
            height, width = rasters.shrunk_shape((frame.height, frame.width), scale)
            pixels = converter.reformat(
                frame,
                width,
                height,
                layout,
                interpolation="AREA" if scale else None,
                **_matrix_options(frame),
            ).to_ndarray()
            # The rotation is that of the x axis, so a mirror is left to reverse y.
            pixels = pixels[::-1] if mirrored else pixels
            yield f"frame {number}", np.rot90(pixels, round(frame.rotation / 90))
        if number >= max(numbers[-1], last):
            return


def _matrix_options(frame: Any) -> dict[str, Any]:
    """PyAV 14 heeds a frame's matrix only if it is asked to convert to another."""
    if frame.colorspace not in _MATRICES or not frame.format.name.startswith(("yuv", "nv")):
        return {}
    options = {"src_colorspace": _MATRICES[frame.colorspace], "dst_colorspace": "ITU601"}
    return options | {"src_color_range": frame.color_range}


def _layout(grey: bool, deep: bool) -> str:
    if grey:
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
