"""DICOM series: their order, their values and their place in the patient."""

from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

import pasd

SHIPPED = Path(pydicom.__file__).parent / "data" / "test_files"
STORED = np.random.default_rng(0).integers(0, 999, (6, 4, 5)).astype(np.int16)
ACROSS, DOWN = np.array([0.6, 0.8, 0]), np.array([0, 0, -1.0])
same = np.testing.assert_array_equal


def corner(place):
    return np.round([10, -20, 30] + 2.5 * place * np.cross(ACROSS, DOWN), 6).tolist()


def dataset(**attributes):
    item = Dataset()
    item.update(attributes)
    return item


def save(path, pixels, place=0, **attributes):
    file = dataset(
        SOPClassUID=pydicom.uid.CTImageStorage,
        SeriesInstanceUID="1.2.3",
        SeriesNumber=1,
        ImageOrientationPatient=[*ACROSS, *DOWN],
        ImagePositionPatient=corner(place),
        PixelSpacing=[0.5, 0.75],
    )
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.update(attributes)
    file.save_as(path, enforce_file_format=True)


@pytest.fixture
def series(tmp_path):
    folder = tmp_path / "série"
    folder.mkdir()
    for place, name in enumerate("dbfaec"):
        save(folder / name, STORED[place], place, RescaleSlope=place + 1, RescaleIntercept=-1024)
    (folder / ".hidden.dcm").write_text("junk")
    (folder / "DICOMDIR").write_bytes((SHIPPED / "dicomdirtests" / "DICOMDIR").read_bytes())
    return folder


def test_a_series_is_ordered_rescaled_and_placed(series, tmp_path):
    source = pasd.read(series)
    same(source.array, STORED * np.arange(1, 7)[:, None, None] - 1024)
    pasd.write(tmp_path / "out.nii.gz", source.array, like=source)
    image = nibabel.load(tmp_path / "out.nii.gz")
    same(image.get_fdata(), source.array)
    lps = corner(4) + 3 * 0.5 * DOWN + 2 * 0.75 * ACROSS
    for affine in (image.get_sform(coded=True)[0], image.get_qform(coded=True)[0]):
        np.testing.assert_allclose((affine @ [4, 3, 2, 1])[:3], lps * [-1, -1, 1], atol=1e-3)


def test_series_are_listed_and_chosen(series):
    save(series / "x", STORED[0], SeriesInstanceUID="1.4", SeriesNumber=7, SeriesDescription="top")
    with pytest.raises(ValueError, match=r"several series.*7 \(top"):
        pasd.read(series)
    for variable in ("7", "top"):
        same(pasd.read(series, variable=variable).array, STORED[0])


def test_repeated_positions_are_a_fourth_axis(tmp_path):
    for n in range(6):
        save(tmp_path / f"{9 - n}.DCM", STORED[n], n % 3, InstanceNumber=n, RepetitionTime=800)
    source = pasd.read(tmp_path)
    same(source.array, np.stack([STORED[:3], STORED[3:]], axis=-1))
    pasd.write(tmp_path / "out.nii", source.array, like=source)
    zooms = nibabel.load(tmp_path / "out.nii").header.get_zooms()
    assert zooms == pytest.approx((2.5, 0.5, 0.75, 0.8))


def test_enhanced_frames_have_their_own_position_and_scale(tmp_path):
    groups = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=corner(-n))],
            PixelValueTransformationSequence=[dataset(RescaleSlope=0.5, RescaleIntercept=n)],
        )
        for n in range(6)
    ]
    save(tmp_path / "in", STORED, PerFrameFunctionalGroupsSequence=groups)
    same(pasd.read(tmp_path / "in").array, (STORED / 2 + np.arange(6)[:, None, None])[::-1])


def test_padding_is_missing(tmp_path):
    save(tmp_path / "in", np.where(STORED < 99, -2000, STORED), PixelPaddingValue=-2000)
    same(pasd.read(tmp_path / "in").array, np.where(STORED < 99, np.nan, STORED))


@pytest.mark.parametrize(("pixels", "place"), [(STORED[0, :3], 6), (STORED[0], 2)])
def test_an_odd_size_or_a_duplicate_is_named(series, pixels, place):
    save(series / "culprit", pixels, place)
    with pytest.raises(ValueError, match="culprit"):
        pasd.read(series)


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
def test_a_slice_cut_anywhere_is_named(series):
    save(series / "culprit.dcm", STORED[0], 6)
    whole = (series / "culprit.dcm").read_bytes()
    for end in range(0, len(whole), 11):
        (series / "culprit.dcm").write_bytes(whole[:end])
        with pytest.raises(ValueError, match=r"culprit.*truncated"):
            pasd.read(series)


def test_a_missing_slice_is_reported(series):
    (series / "f").unlink()
    with pytest.warns(UserWarning, match="unevenly spaced"):
        assert len(pasd.read(series).array) == 5


@pytest.mark.parametrize("name", ["MR_small_bigendian", "MR_small_RLE", "SC_rgb_rle_2frame"])
def test_other_encodings_match_pydicom(name):
    path = SHIPPED / f"{name}.dcm"
    same(pasd.read(path).array, pydicom.dcmread(path).pixel_array)


@pytest.mark.parametrize("syntax", [pydicom.uid.JPEGLosslessSV1, pydicom.uid.JPEGLSLossless])
def test_lossless_jpeg_keeps_signs(tmp_path, syntax):
    save(tmp_path / "in", STORED - 500, BitsStored=12, HighBit=11)
    file = pydicom.dcmread(tmp_path / "in")
    bits = (STORED - 500).astype("u2") & 0xFFF
    if syntax == pydicom.uid.JPEGLSLossless:
        streams = [imagecodecs.jpegls_encode(frame) for frame in bits]
    else:
        streams = [
            imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=12) for frame in bits
        ]
    file.PixelData = pydicom.encaps.encapsulate(list(map(bytes, streams)))
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as(tmp_path / "in")
    same(pasd.read(tmp_path / "in").array, STORED - 500)


@pytest.mark.parametrize("ending", [".nii", ".tif", ".ome.tif"])
def test_colour_frames_can_be_written(tmp_path, ending):
    source = pasd.read(SHIPPED / "SC_rgb_rle_2frame.dcm")
    pasd.write(tmp_path / f"out{ending}", source.array, like=source)
    found = pasd.read(tmp_path / f"out{ending}")
    same(found.array, source.array)
    assert found.axes[-1] in ("channel", "sample")


@pytest.mark.parametrize("kind", ["1.3.46.670589.11.0.0.12.2", pydicom.uid.MRSpectroscopyStorage])
def test_an_object_with_a_size_and_no_pixels_is_skipped(series, kind):
    save(series / "XX", STORED[0], 6, SOPClassUID=kind)
    assert len(pasd.read(series).array) == 7
    file = pydicom.dcmread(series / "XX")
    del file.PixelData
    file.save_as(series / "XX")
    assert len(pasd.read(series).array) == 6
