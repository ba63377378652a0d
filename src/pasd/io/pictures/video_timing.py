"""When a video's frames are shown, and whether its file holds them all."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from pasd.io.pictures.rasters import Timing
from pasd.io.request import Refusal

_JOINABLE = ("mpegts", "mpeg")  # they state no length, and their clock may start again
_LONGEST_GAP = 10  # seconds; FFmpeg's `dts_delta_threshold` takes more for a new clock
_JOIN_PACKETS = 3  # a join marks a packet as corrupt, at most this many before the key frame
_MOST_AVI_TICKS = 50_000  # of one frame; FFmpeg refuses more than 60,000


class Track(NamedTuple):
    """What the header and the packets say of a video stream. Times are in seconds."""

    frames: int
    rate: Fraction
    end: float
    tick: float
    joinable: bool
    shuffled: bool  # AVI has only the order of decoding, so reordered frames lack their times

    def timing(self, times: Sequence[float | None], numbers: range) -> Timing:
        """The timing of the chosen frames, from the times of all up to the one that follows."""
        known = [time for time in times if time is not None]
        if self.shuffled or len(known) < max(len(times), 2):
            return Timing(self.rate / numbers.step)
        gaps = np.diff([*known, known[-1]] if self.joinable else [*sorted(known), self.end])
        if not np.any(gaps[:-1] > 0):
            return Timing(self.rate / numbers.step)
        usual = float(np.median(gaps[:-1][gaps[:-1] > 0]))
        longest = _LONGEST_GAP * max(1, usual) if self.joinable else np.inf
        gaps[(gaps < 1e-6) | (gaps > longest)] = usual
        edges = np.append(0, np.cumsum(gaps))
        edges = edges[[*numbers, min(numbers[-1] + numbers.step, len(gaps))]] - edges[numbers[0]]
        shown, rounding = np.diff(edges), 1.01 * min(self.tick, 1e-3)
        spacing = Fraction(shown[: max(len(shown) - 1, 1)].mean()).limit_denominator(65535)
        for period in filter(None, (numbers.step / self.rate, spacing)):
            drift = np.abs(edges[:-1] - float(period) * np.arange(len(shown))).max()
            if drift <= rounding and shown[-1] < 1.5 * period:
                return Timing(1 / period)
        return Timing(float(1 / shown.mean()), (1000 * shown).tolist())


def track_of(path: Path, container: Any, reopen: Callable[[], Any]) -> Track:
    """Count packets without decoding them, and check them against what the header promises."""
    if not container.streams.video:
        raise Refusal(f"{path} has no pictures in it; name a file with a video stream")
    stream, kind = container.streams.video[0], container.format.name.partition(",")[0]
    rate = Fraction(stream.average_rate or stream.guessed_rate or 25)
    count = packets = 0
    end = own_end = 0.0
    corrupt: list[int] = []  # packets, by number, that no join explains
    joined = False
    for packet in container.demux():
        if not packet.size:
            continue
        ticks = (packet.dts or 0 if packet.pts is None else packet.pts) + (packet.duration or 0)
        end = max(end, time := float(ticks * packet.time_base))
        if packet.stream is stream:
            packets, count = packets + 1, count + (not packet.is_discard)
            own_end = own_end if packet.is_discard else max(own_end, time)
            if corrupt and kind in _JOINABLE and packet.is_keyframe:
                joined = True
                corrupt = [number for number in corrupt if number < packets - _JOIN_PACKETS]
            corrupt += [packets] * packet.is_corrupt
    stated = float((stream.duration or 0) * stream.time_base)
    promised = stream.frames / rate or (container.duration or 0) / av.time_base
    if kind == "mov" and stream.frames and stated:
        promised = stated  # after the edit list, which the number of frames ignores
        own_end = stated + float((stream.start_time or 0) * stream.time_base)
    elif kind == "avi" and _is_whole_riff(path):  # its last frame may be held, by empty chunks
        promised, own_end = 0, max(own_end, stated)
    # Frames may be dropped or edited out, so a short count alone shows nothing.
    short = packets != stream.frames and end < promised - max(0.1, 2 / float(rate))
    if corrupt or (short and kind not in _JOINABLE) or (joined and _has_damaged_key_frame(reopen)):
        raise Refusal(f"{path} is truncated after {count} frames; copy or export it again")
    shuffled = kind == "avi" and stream.codec_context.has_b_frames
    return Track(count, rate, own_end, float(stream.time_base), kind in _JOINABLE, shuffled)


def timestamps(timing: Timing, count: int, suffix: str) -> tuple[Fraction, list[int]]:
    """A time base, and in it the start of each frame and the end of the last."""
    if len(timing.durations) != count:
        return (1 / Fraction(timing.rate)).limit_denominator(65535), list(range(count + 1))
    shown = np.divide(timing.durations, 1000)
    edges = np.append(0, np.cumsum(shown))
    base = Fraction(1, 1000 if suffix in (".mkv", ".webm") else 90_000)
    if suffix == ".avi":  # it stores a chunk for each tick, so a coarse base is better
        base = Fraction(shown.min()).limit_denominator(65535)
        if base < 1e-3 or np.abs(edges - np.rint(edges / float(base)) * float(base)).max() > 1e-3:
            base = Fraction(1, 1000)
        base *= int(shown.max() / base / _MOST_AVI_TICKS) + 1
    order = np.arange(count + 1)  # no two frames may share a tick
    ticks = np.maximum.accumulate(np.rint(edges / float(base)).astype(np.int64) - order) + order
    return base, ticks.tolist()


def _has_damaged_key_frame(reopen: Callable[[], Any]) -> bool:
    """Data lost from a key frame marks the same packets as a join does."""
    with reopen() as container:
        stream = container.streams.video[0]
        stream.codec_context.skip_frame = "NONKEY"
        return any(frame.is_corrupt for frame in container.decode(stream))


def _is_whole_riff(path: Path) -> bool:
    with path.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "little") + 8 == path.stat().st_size
