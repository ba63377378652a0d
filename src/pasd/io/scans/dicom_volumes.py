"""Which volume each image belongs to, where a DICOM series has several at each position.

Instance numbers need not run through the volumes in the same order at each position.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pydicom.errors import BytesLengthException
from pydicom.multival import MultiValue

from pasd._types import Array
from pasd.io.scans.dicom_frames import Frame
from pasd.io.scans.dicom_mosaics import private_value

Key = str | tuple[int, str, int]  # a keyword, or a private element's group, creator and offset
Table = list[list[Any]]  # a value for each position, and each image there

_CONTRASTS = ("EchoTime", "EffectiveEchoTime", "EchoNumbers", "DiffusionBValue")
_INDICES = ("TemporalPositionIndex", "TemporalPositionIdentifier")
_PHASES = (
    *("NominalPercentageOfCardiacPhase", "NominalPercentageOfRespiratoryPhase"),
    *("NominalCardiacTriggerDelayTime", "TriggerTime", "InversionTime", "InversionTimes"),
)
# These name a volume if every position has the same values of them.
_LABELS: tuple[Key, ...] = (
    *_INDICES,
    *_CONTRASTS,
    (0x0019, "SIEMENS MR HEADER", 0x0C),  # b-values
    (0x0043, "GEMS_PARM_01", 0x39),
    (0x2001, "Philips Imaging DD 001", 0x03),
    "DiffusionGradientOrientation",
    (0x0019, "SIEMENS MR HEADER", 0x0E),  # gradient directions
    *((0x0019, "GEMS_ACQU_01", offset) for offset in (0xBB, 0xBC, 0xBD)),
    *((0x2005, "Philips MR Imaging DD 001", offset) for offset in (0xB0, 0xB1, 0xB2)),
    *("ImageType", "FrameType", "ComplexImageComponent", "ASLContext"),
    (0x0043, "GEMS_PARM_01", 0x2F),  # magnitude, phase, real or imaginary
    *_PHASES,
    *("FlipAngle", "RepetitionTime", "KVP", "ConvolutionKernel", "SequenceName"),
    *("FrameReferenceTime", "AcquisitionNumber"),
)
# These differ between positions, but rise from volume to volume at each one.
_COUNTERS = ("DimensionIndexValues", *_INDICES, *_CONTRASTS[:3], "FrameReferenceTime")
_NOON = 120000.0  # as HHMMSS


def into_volumes(places: list[list[Frame]]) -> tuple[list[list[Frame]], str]:
    """Each position's frames in one order of volumes, and any doubt of that.

    The order is the one given if that mixes no volumes, or else that of acquisition, or else that
    of what tells them apart.
    """
    if len(places[0]) == 1 or places[0][0].tile:  # a mosaic is a whole volume
        return places, ""
    tables = {
        key: [[_value(frame, key) for frame in place] for place in places]
        for key in {*_LABELS, *_COUNTERS}
    }
    labels: list[Table] = []
    for table in (tables[key] for key in _LABELS):
        if _varies(table) and _is_shared([*labels, table]):
            labels.append(table)
    acquired = _moments(places, "Acquisition")
    counters = [*map(tables.__getitem__, _COUNTERS), acquired, *map(tables.__getitem__, _PHASES)]
    counters += [tables["AcquisitionNumber"], _moments(places, "Content")]
    keys = labels + [table for table in counters if all(map(all, table))]
    matched = _ranked(zip(*rows, strict=True) for rows in zip(*keys or [acquired], strict=True))
    by_time = _ranked([row[n] for n in order] for row, order in zip(acquired, matched, strict=True))
    for orders in (np.argsort(matched), by_time):
        if (orders == orders[0]).all():
            matched = matched[:, orders[0]]
            break
    odd = [key for key in _CONTRASTS if _varies(tables[key]) and not _is_shared([tables[key]])]
    flaw = odd and (
        f"the slices do not all have the same values of {odd[0]}, so volumes may be mixed; "
        "check that no file is missing or repeated"
    )
    ordered = [[place[n] for n in order] for place, order in zip(places, matched, strict=True)]
    return ordered, flaw or ""


def _ranked(rows: Iterable[Iterable[Any]]) -> Array:
    """The indices that sort each row, with ties left in their order."""
    return np.array([sorted(range(len(row)), key=row.__getitem__) for row in map(list, rows)])


def _varies(table: Table) -> bool:
    return any(len(set(row)) > 1 for row in table)


def _is_shared(tables: Sequence[Table]) -> bool:
    """Whether every position has the same combinations of values."""
    first, *others = (sorted(zip(*rows, strict=True)) for rows in zip(*tables, strict=True))
    return all(other == first for other in others)


def _value(frame: Frame, key: Key) -> tuple[tuple[float, str], ...]:
    """In a form that sorts, whether it is numbers, text or absent."""
    value = None
    with suppress(ValueError, BytesLengthException):  # a malformed one tells nothing
        value = frame.get(key, None) if isinstance(key, str) else private_value(frame.file, *key)
    items = value if isinstance(value, list | MultiValue) else [] if value is None else [value]
    return tuple(
        (round(float(item), 4), "") if isinstance(item, int | float) else (0.0, str(item))
        for item in items
    )


def _moments(places: list[list[Frame]], event: str) -> Table:
    """The day and time of each frame's "Acquisition" or "Content", or () if it has none."""

    def moment(frame: Frame) -> tuple[Any, ...]:
        both = str(frame.get(f"Frame{event}DateTime", frame.get(f"{event}DateTime", "")))
        day, time = both[:8], both[8:].replace("-", "+").partition("+")[0]  # less the time zone
        if not time:
            day, time = str(frame.get(f"{event}Date", "")), str(frame.get(f"{event}Time", ""))
        with suppress(ValueError):
            return (day, float(time.replace(":", "").ljust(6, "0"))) if time else ()
        return ()

    table = [list(map(moment, place)) for place in places]
    if not all(map(all, table)):
        return [[()] * len(place) for place in places]
    days, times = zip(*(entry for row in table for entry in row), strict=True)
    if len(set(days)) == 1 and np.ptp(times) > _NOON:  # past midnight, with no new date
        return [[(time < _NOON, time) for _, time in row] for row in table]
    return table
