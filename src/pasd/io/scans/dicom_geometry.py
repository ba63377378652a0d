"""The order of DICOM frames, and where they lie in the patient."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.scans.dicom_frames import Frame
from pasd.io.scans.dicom_volumes import into_volumes

_SAME_PLACE = 1e-3  # mm
_SAME_DIRECTION = 1e-3
_OFF_GRID = 0.1  # of the step between slices; positions are often rounded
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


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
    ordered, flaw = into_volumes([[frames[n] for n in place] for place in places])
    if drift > _OFF_GRID * np.linalg.norm(step):
        flaw = flaw or (
            f"slices are unevenly spaced, so the results' affine is up to {drift:.3g} mm off; "
            "check that no file is missing"
        )
    labels = [f"{height:g} mm" for height in origins @ normal]
    frames = [frame for place in ordered for frame in place]
    return Stack(frames, "slice", labels, affine, True, volumes, flaw)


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
