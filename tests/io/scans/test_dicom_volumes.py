"""The images of one DICOM position go to the right volumes, however they are numbered."""

import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

import pasd

SHUFFLED = [(2, 0, 1), (0, 1, 2), (1, 2, 0), (2, 1, 0)]
PIXELS = np.arange(4 * 3 * 2 * 5, dtype="i2").reshape(4, 3, 2, 5)  # slice, volume, row, column
EXPECTED = np.moveaxis(PIXELS, 1, -1)
same = np.testing.assert_array_equal


def dataset(**attributes):
    item = Dataset()
    item.update(attributes)
    return item


def save(path, pixels, private=None, **attributes):
    file = dataset(SOPClassUID=pydicom.uid.MRImageStorage, SeriesInstanceUID="1.2.3")
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.update({"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]} | attributes)
    if private:
        group, creator, offset, value = private
        kind = pydicom.datadict.private_dictionary_VR((group, 0x1000 + offset), creator)
        file.private_block(group, creator, create=True).add_new(offset, kind, value)
    file.save_as(path, enforce_file_format=True)


def series(folder, told, orders=SHUFFLED):
    images = [(z, v) for z, order in enumerate(orders) for v in order]
    for n, (z, v) in enumerate(images):
        place = {"ImagePositionPatient": [0, 0, z], "InstanceNumber": n + 1}
        save(folder / f"{n}.dcm", PIXELS[z, v], **place, **told(z, v))
    return folder


@pytest.mark.parametrize(
    "told",
    [
        lambda z, v: {"EchoTime": 5 + 4.5 * v},
        lambda z, v: {"EchoNumbers": v + 1, "AcquisitionNumber": (z + v) % 3},
        lambda z, v: {"EchoTime": 5 + v, "AcquisitionTime": f"10000{(z + v) % 3}"},
        lambda z, v: {"EchoTime": 5 + v // 2, "ImageType": ["ORIGINAL", "PRIMARY", "MPM"[v]]},
        lambda z, v: {"DiffusionBValue": 500.0 * v},
        lambda z, v: {"DiffusionBValue": 900.0, "DiffusionGradientOrientation": [v / 2, 0.0, 1.0]},
        lambda z, v: {"DiffusionBValue": [900.0, 0.0, 900.0][v], "AcquisitionTime": f"10000{v}"},
        lambda z, v: {"private": (0x0019, "SIEMENS MR HEADER", 0x0C, 500 * v)},
        lambda z, v: {"private": (0x0043, "GEMS_PARM_01", 0x39, [500 * v, 8, 0, 0])},
        lambda z, v: {"private": (0x2001, "Philips Imaging DD 001", 0x03, 500.0 * v)},
        lambda z, v: {"InversionTime": 90 * (v + 1)},
        lambda z, v: {"FlipAngle": 5 * (v + 1)},
        lambda z, v: {"TriggerTime": v * (40 + z)},
        lambda z, v: {"FrameReferenceTime": 6000 * v},
        lambda z, v: {"AcquisitionNumber": 4 * v + z},
        lambda z, v: {"AcquisitionTime": f"1015{20 * v + z:02}.5"},
        lambda z, v: {"AcquisitionTime": ["235950", f"{235958 if z < 2 else 1:06}", "000009"][v]},
        lambda z, v: {"AcquisitionDateTime": f"2020010{v + 1}1{5 - v}000{z}+0100"},
        lambda z, v: {"ContentTime": f"10{v}{z}"},
    ],
)
def test_images_are_matched_by_what_tells_them_apart(tmp_path, told):
    same(pasd.read(series(tmp_path, told)).array, EXPECTED)


def test_an_order_that_mixes_nothing_is_kept(tmp_path):
    series(tmp_path, lambda z, v: {"DiffusionBValue": 500.0 * v}, [(1, 0, 2)] * 4)
    same(pasd.read(tmp_path).array, EXPECTED[..., [1, 0, 2]])


def test_a_repeated_echo_in_place_of_another_is_reported(tmp_path):
    series(tmp_path, lambda z, v: {"EchoTime": 5 + (min(v, 1) if z == 2 else v)})
    with pytest.warns(UserWarning, match="same values of EchoTime"):
        pasd.read(tmp_path)


def gradient(v):
    direction = dataset(DiffusionGradientOrientation=[v / 2, 0.0, 1.0])
    return dataset(DiffusionBValue=900.0, DiffusionGradientDirectionSequence=[direction])


@pytest.mark.parametrize(
    "told",
    [
        lambda z, v: {"MREchoSequence": [dataset(EffectiveEchoTime=5.0 + v)]},
        lambda z, v: {"MRDiffusionSequence": [gradient(v)]},
        lambda z, v: {"FrameContentSequence": [dataset(DimensionIndexValues=[1, z + 1, v + 1])]},
        lambda z, v: {
            "FrameContentSequence": [dataset(FrameAcquisitionDateTime=f"202001011015{v}{z}")]
        },
    ],
)
def test_enhanced_frames_are_matched_by_their_functional_groups(tmp_path, told):
    images = [(z, v) for z, order in enumerate(SHUFFLED) for v in order]
    groups = [
        dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])], **told(z, v))
        for z, v in images
    ]
    pixels = np.stack([PIXELS[image] for image in images])
    save(tmp_path / "in.dcm", pixels, PerFrameFunctionalGroupsSequence=groups)
    same(pasd.read(tmp_path / "in.dcm").array, EXPECTED)
