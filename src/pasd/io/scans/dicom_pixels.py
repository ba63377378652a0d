"""The values of a DICOM file's frames."""

from typing import Any

import numpy as np
import pydicom
from pydicom.encaps import generate_frames
from pydicom.pixels.processing import apply_color_lut, apply_modality_lut
from pydicom.pixels.utils import pixel_array

from pasd._types import Array
from pasd.io.exact_types import exactly_as
from pasd.io.read_errors import reading
from pasd.io.request import Refusal
from pasd.io.scans.dicom_frames import Frame

# Common in hospital archives, and beyond pydicom without further plugins.
_CODECS = {
    pydicom.uid.JPEGExtended12Bit: "jpeg8_decode",
    pydicom.uid.JPEGLossless: "jpeg8_decode",
    pydicom.uid.JPEGLosslessSV1: "jpeg8_decode",
    pydicom.uid.JPEGLSLossless: "jpegls_decode",
    pydicom.uid.JPEGLSNearLossless: "jpegls_decode",
}


def frame_count(file: Any) -> int:
    return int(file.get("NumberOfFrames") or 1)


def frame_values(header: Any) -> list[Array]:
    """Each frame of a file, rescaled, with NaN for padding."""
    syntax = header.file_meta.get("TransferSyntaxUID")
    with reading(header.filename, "dicom"):
        file = pydicom.dcmread(header.filename, force=True)
        if syntax is None:
            file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        try:
            stored = _decoded(file)
        except RuntimeError as error:
            if "plugins" not in str(error):
                raise
            raise Refusal(
                f"{header.filename} is damaged, or its compression ({syntax.name}) needs another "
                "decoder; run: pip install pylibjpeg pylibjpeg-libjpeg pylibjpeg-openjpeg"
            ) from error
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    if file.get("PhotometricInterpretation") == "PALETTE COLOR":
        stored = apply_color_lut(stored, file)
    frames = stored if frame_count(file) > 1 else stored[np.newaxis]
    return [_rescaled(frames[n], Frame(file, n)) for n in range(frame_count(file))]


def _decoded(file: Any) -> Array:
    syntax = file.file_meta.TransferSyntaxUID
    if syntax not in _CODECS or file.SamplesPerPixel > 1:
        return pixel_array(file)
    import imagecodecs

    decode = getattr(imagecodecs, _CODECS[syntax])
    streams = generate_frames(file.PixelData, number_of_frames=frame_count(file))
    frames = np.stack([decode(stream) for stream in streams])
    frames = frames.reshape(frame_count(file), file.Rows, file.Columns)
    dtype = f"{'i' if file.PixelRepresentation else 'u'}{file.BitsAllocated // 8}"
    spare = file.BitsAllocated - file.BitsStored
    stored: Array = frames.astype(dtype) << spare >> spare  # JPEG knows nothing of signs
    return stored if len(stored) > 1 else stored[0]


def _rescaled(stored: Array, frame: Frame) -> Array:
    if stored.ndim > 2:
        return stored
    slope = float(frame.get("RescaleSlope", frame.get("DoseGridScaling", 1))) or 1.0
    intercept = float(frame.get("RescaleIntercept", 0))
    values = stored
    if frame.file.get("ModalityLUTSequence"):
        values = apply_modality_lut(stored, frame.file)
    elif (slope, intercept) != (1, 0):
        values = stored.astype(np.float64) * slope + intercept
        if stored.dtype.kind in "iu" and slope.is_integer() and intercept.is_integer():
            whole = exactly_as(values.astype(np.int64), ("i2", "i4"))  # Hounsfield units, say
            values = values if whole is None else whole
    if (padding := frame.get("PixelPaddingValue", None)) is not None:
        ends = (padding, frame.get("PixelPaddingRangeLimit", padding))
        low, high = sorted(_as_stored(end, stored) for end in ends)
        if (outside := (low <= stored) & (stored <= high)).any():
            values = np.where(outside, np.float32(np.nan), values)
    return values


def _as_stored(value: int, stored: Array) -> int:
    """Padding is often tagged as unsigned in a signed image: 63536 for -2000."""
    return value - 2**16 if stored.dtype.kind == "i" and value >= 2**15 else value
