"""Video files, through PyAV."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from pasd._types import Array
from pasd.io.lazy_writing import frames_of
from pasd.io.pictures import rasters
from pasd.io.pictures.video_seeking import KeyFrame, numbered, survey
from pasd.io.request import Refusal, Request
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


def read(path: Path, request: Request) -> Source:
    count, rate = _count_frames(path)
    numbers = rasters.chosen(path, count, request.frames)
    keys: list[KeyFrame] = []
    if request.lazy:
        with _open(path) as container:
            count, keys = survey(container, numbers[-1] + 1)
        numbers = range(numbers.start, count, numbers.step)
    frames = partial(_decode, path.absolute(), keys, request.scale)
    array = rasters.clip(path, numbers, frames, request.lazy)
    timing = rasters.Timing(rate / numbers.step, pixel_aspect=_pixel_aspect(path))
    return Source(
        array=array,
        path=path,
        format="video",
        axes=rasters.CLIP_AXES[: array.ndim],
        labels={0: list(numbers[: len(array)])},
        _facts=timing.facts(),
        _metadata=(timing,),
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    codec, options = _CODECS.get(path.suffix.lower(), _H264)
    timing = metadata_of(like, rasters.Timing) or rasters.Timing(25)
    rate = Fraction(timing.rate).limit_denominator(1001)
    pixels = rasters.as_pixels(path, array, 16 if codec == "ffv1" else 8)
    layout = _layout(grey=pixels.ndim == 3, deep=pixels.dtype == np.uint16)
    with av.open(str(path.absolute()), "w") as container:
        stream: Any = container.add_stream(codec, rate, options)
        context = stream.codec_context
        context.height, context.width = pixels.shape[1:3]
        if timing.pixel_aspect != 1:
            context.sample_aspect_ratio = timing.pixel_aspect
        if codec == "ffv1":
            context.pix_fmt = {"rgb24": "bgr0", "rgb48le": "gbrp16le"}.get(layout, layout)
        elif codec == "libx264" and (context.height % 2 or context.width % 2):
            context.pix_fmt = "yuv444p"  # fewer players know it, but 4:2:0 needs even sides
        else:
            context.pix_fmt = "yuv420p"
        for frame in frames_of(pixels):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.array(frame), layout)))
        container.mux(stream.encode())


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    rasters.check_pictures(path, shape, clip=True, channels=(3,))


def _open(path: Path) -> Any:
    return av.open(str(path.absolute()), container_options=_CONTAINERS, **_ANY_TAGS)


def _count_frames(path: Path) -> tuple[int, Fraction]:
    """Count packets without decoding them, and check them against what the header promises."""
    with _open(path) as container:
        if not container.streams.video:
            raise Refusal(f"{path} has no pictures in it; name a file with a video stream")
        stream = container.streams.video[0]
        rate = Fraction(stream.average_rate or stream.guessed_rate or 25)
        count = packets = 0
        end, broken = 0.0, False
        for packet in container.demux():
            if not packet.size:
                continue
            ticks = (packet.pts or packet.dts or 0) + (packet.duration or 0)
            end = max(end, float(ticks * packet.time_base))
            if packet.stream is stream:
                packets, count = packets + 1, count + (not packet.is_discard)
                broken |= packet.is_corrupt
        # Frames may be dropped or edited out, so a short count alone shows nothing.
        promised = stream.frames / rate or (container.duration or 0) / av.time_base
        if broken or (packets != stream.frames and end < promised - max(0.1, 2 / float(rate))):
            raise Refusal(f"{path} is truncated after {count} frames; copy or export it again")
    return count, rate


def _pixel_aspect(path: Path) -> Fraction:
    """Camcorders and broadcasts store pixels that are not square."""
    with _open(path) as container:
        aspect = Fraction(container.streams.video[0].sample_aspect_ratio or 1)
        turned = aspect != 1 and round(next(container.decode(video=0)).rotation / 90) % 2
    return 1 / aspect if turned else aspect


def _decode(
    path: Path, keys: list[KeyFrame], scale: float | None, numbers: list[int]
) -> Iterator[tuple[str, Array]]:
    wanted, converter = set(numbers), VideoReformatter()
    for number, frame in numbered(partial(_open, path), keys, numbers[0]) if numbers else ():
        if number in wanted:
            deep = frame.format.components[0].bits > 8
            layout = _layout(frame.format.name.startswith("gray"), deep)
            height, width = rasters.shrunk_shape((frame.height, frame.width), scale)
            pixels = converter.reformat(
                frame, width, height, layout, interpolation="AREA" if scale else None
            ).to_ndarray()
            yield f"frame {number}", np.rot90(pixels, round(frame.rotation / 90))
        if number == numbers[-1]:
            return


def _layout(grey: bool, deep: bool) -> str:
    if grey:
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
