"""The order of DICOM frames, and where they lie in the patient."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.scans.dicom_mosaics import Tile

_SAME_PLACE = 1e-3  # mm
_SAME_DIRECTION = 1e-3
_OFF_GRID = 0.1  # of the step between slices; positions are often rounded
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# The functional group in which an enhanced multi-frame file keeps each attribute.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
    "TemporalPositionIndex": "FrameContentSequence",
    "RepetitionTime": "MRTimingAndRelatedParametersSequence",
}


@dataclass(frozen=True, eq=False)
class Frame:
    file: Any
    index: int
    tile: Tile | None = None  # of a mosaic

    def get(self, keyword: str, default: Any) -> Any:
        """The frame's own attribute, or else the one it shares with the others in its file."""
        if self.tile and keyword in self.tile.attributes:
            return self.tile.attributes[keyword]
        own = self.file.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.file.get("SharedFunctionalGroupsSequence") or []
        groups = [*own[self.index : self.index + 1], *shared] if keyword in _GROUPS else []
        items = [item for group in groups for item in group.get(_GROUPS[keyword]) or []]
        values = (item.get(keyword) for item in (*items, self.file))
        return next((value for value in values if value is not None and value != ""), default)

    @property
    def spacing(self) -> list[float]:
        """Between rows, and between columns."""
        sides = np.ravel(self.get("PixelSpacing", self.get("ImagerPixelSpacing", [])))
        return list(map(float, sides)) if len(sides) == 2 and all(sides) else []

    @property
    def name(self) -> str:
        several = int(self.get("NumberOfFrames", 1)) > 1
        return f"frame {self.index + 1}" if several else Path(self.file.filename).name

    @property
    def turn(self) -> tuple[float, ...]:
        keywords = ("TemporalPositionIndex", "TemporalPositionIdentifier", "InstanceNumber")
        return tuple(float(self.get(keyword, 0)) for keyword in keywords)


@dataclass(frozen=True)
class Stack:
    """Frames by slice and then by volume. `affine` takes (slice, row, column) to RAS mm."""

    frames: list[Frame]
    axis: str
    labels: list[str]
    affine: Array
    is_placed: bool
    volumes: int = 1
    flaw: str = ""


def arrange(frames: list[Frame]) -> Stack:
    frames = sorted(frames, key=lambda frame: frame.turn)
    names = [frame.name for frame in frames]
    cosines = [frame.get("ImageOrientationPatient", []) for frame in frames]
    corners = [frame.get("ImagePositionPatient", []) for frame in frames]
    sides = frames[0].spacing or [1.0, 1.0]
    thickness = frames[0].get("SpacingBetweenSlices", frames[0].get("SliceThickness", 1))
    thickness = abs(float(thickness)) or 1.0
    unplaced = (frames, "frame", names, np.diag([thickness, *sides, 1.0]), False)
    if any(np.size(row) != 6 for row in cosines) or any(np.size(row) != 3 for row in corners):
        return Stack(*unplaced)
    directions, positions = np.array(cosines, float), np.array(corners, float)
    across, down = directions[0, :3], directions[0, 3:]
    normal = np.cross(across, down)
    if not np.isclose(np.linalg.norm(normal), 1, atol=0.01):
        return Stack(*unplaced)
    turned = np.abs(directions - np.median(directions, axis=0)).max(axis=1) > _SAME_DIRECTION
    if turned.any():
        flaw = f"{names[turned.argmax()]} is not parallel to the rest, so the stack has no position"
        return Stack(*unplaced, flaw=flaw)
    if np.size(offsets := frames[0].get("GridFrameOffsetVector", [])) == len(frames) > 1:
        positions += np.outer(np.array(offsets, float) - float(offsets[0]), normal)  # a dose grid

    places = _places(positions @ normal)
    volumes = _repeats(places, frames)
    origins = positions[[place[0] for place in places]]
    step = (origins[-1] - origins[0]) / (len(places) - 1) if places[1:] else thickness * normal
    affine = np.eye(4)
    affine[:3] = np.column_stack([step, down * sides[0], across * sides[1], origins[0]])
    affine = _LPS_TO_RAS @ affine
    if len(places) == 1:
        return Stack(frames, "frame", names, affine, True)
    drift = np.linalg.norm(origins - origins[0] - np.outer(range(len(places)), step), axis=1).max()
    flaw = ""
    if drift > _OFF_GRID * np.linalg.norm(step):
        flaw = (
            f"slices are unevenly spaced, so the results' affine is up to {drift:.3g} mm off; "
            "check that no file is missing"
        )
    labels = [f"{height:g} mm" for height in origins @ normal]
    ordered = [frames[n] for place in places for n in place]
    return Stack(ordered, "slice", labels, affine, True, volumes, flaw)


def _places(heights: Array) -> list[Array]:
    """The frames at each height, lowest first."""
    order = np.argsort(heights)
    starts = np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1
    return [np.sort(place) for place in np.split(order, starts)]


def _repeats(places: list[Array], frames: list[Frame]) -> int:
    usual = Counter(map(len, places)).most_common(1)[0][0]
    for place in places:
        if len(place) != usual:
            names = ", ".join(frames[n].name for n in place[:4])
            raise Refusal(
                f"the position of {names} has {len(place)} image(s) and the others have {usual}; "
                "remove the duplicate or add the missing file"
            )
    return usual
