"""One DICOM frame, and its attributes wherever the file keeps them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pasd.io.scans.dicom_mosaics import Tile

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
    "DimensionIndexValues": "FrameContentSequence",
    "FrameAcquisitionDateTime": "FrameContentSequence",
    "RepetitionTime": "MRTimingAndRelatedParametersSequence",
    "FlipAngle": "MRTimingAndRelatedParametersSequence",
    "EffectiveEchoTime": "MREchoSequence",
    "InversionTimes": "MRModifierSequence",
    "DiffusionBValue": "MRDiffusionSequence",
    "DiffusionGradientOrientation": "MRDiffusionSequence/DiffusionGradientDirectionSequence",
    "FrameType": "MRImageFrameTypeSequence",
    "ComplexImageComponent": "MRImageFrameTypeSequence",
    "ASLContext": "MRArterialSpinLabelingSequence",
    "NominalCardiacTriggerDelayTime": "CardiacSynchronizationSequence",
    "NominalPercentageOfCardiacPhase": "CardiacSynchronizationSequence",
    "NominalPercentageOfRespiratoryPhase": "RespiratorySynchronizationSequence",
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
        items = self._groups if keyword in _GROUPS else []
        for sequence in _GROUPS.get(keyword, "").split("/"):
            items = [inner for item in items for inner in item.get(sequence) or []]
        values = (item.get(keyword) for item in (*items, self.file))
        return next((value for value in values if value is not None and value != ""), default)

    @cached_property
    def _groups(self) -> list[Any]:
        own = self.file.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.file.get("SharedFunctionalGroupsSequence") or []
        return [*own[self.index : self.index + 1], *shared]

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
