"""Decoding a video from the middle, to the same frames as from its start.

Timestamps alone will not do: some containers guess them after a seek, and some packets give no
frame. So one pass numbers the key frames, and each is known again by its time and its pixels.
"""

import itertools
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import av
from av.video.reformatter import VideoReformatter

_SEEKS = 3  # a seek may land late; one to an earlier key frame then passes the wanted one


class KeyFrame(NamedTuple):
    number: int
    time: int
    checksum: int


def decoded(container: Any) -> Iterator[Any]:
    stream = container.streams.video[0]
    stream.codec_context.thread_type = "AUTO"
    yield from container.decode(stream)


def survey(container: Any, stop: int) -> tuple[list[float | None], list[KeyFrame]]:
    """The times of the first `stop` frames, and the key frames, if their times rise."""
    times, keys = list[float | None](), list[KeyFrame]()
    for number, frame in enumerate(itertools.islice(decoded(container), stop)):
        times.append(frame.time)
        if frame.key_frame and frame.pts is not None:
            keys.append(KeyFrame(number, frame.pts, _checksum(frame)))
    rising = all(first.time < second.time for first, second in itertools.pairwise(keys))
    return times, keys if rising else []


def numbered(
    reopen: Callable[[], Any], keys: list[KeyFrame], start: int
) -> Iterator[tuple[int, Any]]:
    """Frames with their numbers, from one at or before `start`."""
    earlier = keys[: bisect_right(keys, start, key=lambda key: key.number)]
    for target in earlier[1:][: -_SEEKS - 1 : -1]:
        with reopen() as container:
            if frames := _from_key(container, target, earlier):
                yield from frames
                return
    with reopen() as container:
        yield from enumerate(decoded(container))


def _from_key(
    container: Any, target: KeyFrame, keys: list[KeyFrame]
) -> Iterator[tuple[int, Any]] | None:
    by_time, frames = {key.time: key for key in keys}, decoded(container)
    try:
        container.seek(target.time, stream=container.streams.video[0])
        for frame in frames:
            key = by_time.get(frame.pts)
            if key and frame.key_frame and key.checksum == _checksum(frame):
                return enumerate(itertools.chain([frame], frames), key.number)
            if frame.key_frame and (frame.pts or 0) > keys[-1].time:
                break
    except av.FFmpegError:  # no index to seek by, or a landing within a packet
        pass
    return None


def _checksum(frame: Any) -> int:
    # Not `frame.reformat`: the converter that it leaves on a pool's thread hangs any later fork.
    return zlib.crc32(VideoReformatter().reformat(frame, format="gray").to_ndarray().tobytes())
