"""MGH, MINC, AFNI, PAR/REC and mosaics, against NiBabel on the files that it ships."""

import gzip
import shutil
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

import pasd
from pasd.blocks import ondisk
from pasd.io.files import write_directly

SHIPPED = Path(nibabel.__file__).parent / "tests" / "data"
MOSAICS = Path(nibabel.__file__).parent / "nicom" / "tests" / "data"
AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
CUBE = np.random.default_rng(0).integers(1, 200, (5, 6, 7, 2)).astype(np.int16)
SCANS = "test.mgz tiny.mnc minc1_4d.mnc small.mnc minc2_4d.mnc minc2-4d-d.mnc scaled+tlrc.HEAD"
SCANS += " example4d+orig.BRIK.gz phantom_EPI_asc_CLEAR_2_1.PAR phantom_varscale.REC"
same, close = np.testing.assert_array_equal, np.testing.assert_allclose


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ondisk, "_CHUNK_BYTES", 40000)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", SCANS.split())
def test_values_and_affine_are_nibabels(tmp_path, name, lazy):
    image, source = nibabel.load(SHIPPED / name), pasd.read(SHIPPED / name, lazy=lazy)
    expected = image.get_fdata()
    if name.endswith(".mnc") and image.ndim == 4:
        expected = np.moveaxis(expected, 0, 3)
    close(source.array, expected, rtol=1e-12)
    close(source.array[::-2, 1], expected[::-2, 1], rtol=1e-12)
    write_directly(tmp_path / "out.nii", source.array, source, packed=True)
    found = nibabel.load(tmp_path / "out.nii")
    close(found.get_fdata(), expected, rtol=1e-12)
    close(found.affine, image.affine, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "step"), [("example4d+orig.HEAD", "3 s"), ("phantom_varscale.PAR", "2 s")]
)
def test_a_series_has_its_time_step(name, step):
    assert pasd.read(SHIPPED / name)._facts["time step"] == step


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("ending", [".mgz", ".mgh"])
def test_mgh_stays_mgh(tmp_path, ending, lazy):
    image = nibabel.MGHImage(CUBE, AFFINE)
    image.header["tr"], image.header["te"] = 800, 30
    image.to_filename(tmp_path / f"in{ending}")
    source, out = pasd.read(tmp_path / f"in{ending}", lazy=lazy), tmp_path / f"out{ending}"
    for array, packed, expected in (
        (source.array + 0.2, True, CUBE),
        (source.array / -3, False, (CUBE / -3).astype("f4")),
        (source.array > 99, False, (CUBE > 99).astype("u1")),
    ):
        write_directly(out, array, source, packed)
        found = nibabel.load(out)
        same(np.asarray(found.dataobj).astype(expected.dtype, casting="equiv"), expected)
        close(found.affine, AFFINE)
        assert (found.header["tr"], found.header["te"]) == (800, 30)


def test_nifti_and_mgh_exchange_their_geometry(tmp_path):
    image = nibabel.Nifti1Image(CUBE, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 0.5
    image.to_filename(tmp_path / "a.nii")
    for origin, name, step in (("a.nii", "b.mgz", 500), ("b.mgz", "c.nii", 0.5)):
        pasd.write(tmp_path / name, CUBE, like=pasd.read(tmp_path / origin))
        close((found := nibabel.load(tmp_path / name)).affine, AFFINE)
        assert found.header.get_zooms() == (1.5, 2, 3, step)
    with pytest.raises(ValueError, match="single precision"):
        pasd.write(tmp_path / "d.mgz", CUBE * 1e300)


@pytest.mark.parametrize("kept", [0.02, 0.5])
@pytest.mark.parametrize(
    "names",
    [
        *(["test.mgz"], ["tiny.mnc"], ["small.mnc"]),
        *(["scaled+tlrc.HEAD", "scaled+tlrc.BRIK"][::step] for step in (1, -1)),
        *(["phantom_varscale.PAR", "phantom_varscale.REC"][::step] for step in (1, -1)),
    ],
)
def test_a_cut_file_or_half_a_pair_is_named(tmp_path, names, kept):
    whole = (SHIPPED / names[0]).read_bytes()
    (path := tmp_path / names[0]).write_bytes(whole[: int(kept * len(whole))])
    for other in names[1:]:
        with pytest.raises(ValueError, match=f"put .*{other[-4:]} beside it"):
            pasd.read(path)
        shutil.copy(SHIPPED / other, tmp_path)
    with pytest.raises(ValueError, match="truncated"):
        pasd.read(path)


def siemens(folder, name="siemens_dwi_0"):
    with gzip.open(MOSAICS / f"{name}.dcm.gz") as packed:
        file = pydicom.dcmread(packed)
    pixels = np.random.default_rng(file.InstanceNumber).integers(0, 999, (28, 35), np.uint16)
    file.Rows, file.Columns, file.PixelData = *pixels.shape, pixels.tobytes()
    file.save_as(folder / f"{name}.dcm")
    return file


def test_siemens_mosaics_put_each_voxel_where_nibabel_does(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomwrappers import wrapper_from_data

    (folder := tmp_path / "in").mkdir()
    mosaics = [wrapper_from_data(siemens(folder, f"siemens_dwi_{b}")) for b in (0, 1000)]
    source = pasd.read(folder)
    assert (source.array.shape, source.axes[3]) == ((48, 4, 5, 2), "volume")
    pasd.write(tmp_path / "out.nii", source.array, like=source)
    values = np.stack([mosaic.get_data() for mosaic in mosaics], -1)
    expected = nibabel.Nifti1Image(values, np.diag([-1, -1, 1, 1]) @ mosaics[0].affine)
    found, expected = map(
        nibabel.as_closest_canonical, (nibabel.load(tmp_path / "out.nii"), expected)
    )
    same(found.get_fdata(), expected.get_fdata())
    close(found.affine, expected.affine, atol=1e-3)


def test_an_anonymised_mosaic_is_doubted_or_refused(tmp_path):
    file, path = siemens(tmp_path), tmp_path / "siemens_dwi_0.dcm"
    whole = pasd.read(path).array
    del file[0x00291010]
    file.save_as(path)
    with pytest.warns(UserWarning, match="may run the other way"):
        same(pasd.read(path).array, whole)
    file.remove_private_tags()
    file.save_as(path)
    with pytest.raises(ValueError, match=r"mosaic.*private tags"):
        pasd.read(path)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_uih_grid_has_no_empty_row_and_lists_its_positions(tmp_path, implicit):
    slices = CUBE[..., 0]
    file, items = Dataset(), [Dataset() for _ in slices]
    for number, item in enumerate(items):
        item.ImagePositionPatient = [1, 2, 30 - 4 * number]
    file.SOPClassUID, file.ImageType = pydicom.uid.MRImageStorage, ["ORIGINAL", "M", "VFRAME"]
    file.ImageOrientationPatient, file.PixelSpacing = [1, 0, 0, 0, 1, 0], [2, 3]
    file.private_block(0x65, "Image Private Header", create=True).add_new(0x51, "SQ", items)
    file.set_pixel_data(np.block([[*slices[:3]], [*slices[3:], 0 * slices[0]]]), "MONOCHROME2", 16)
    if implicit:
        file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    file.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    source = pasd.read(tmp_path / "in.dcm")
    same(source.array, slices[::-1])
    pasd.write(tmp_path / "out.nii", source.array, like=source)
    close(nibabel.load(tmp_path / "out.nii").affine @ [4, 1, 1, 1], [-4, -4, 30, 1])
