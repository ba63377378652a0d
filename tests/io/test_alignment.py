"""`--mask` follows its geometry, or is refused."""

import itertools

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr

from pasd.cli.flags import Reading, Table
from pasd.cli.inputs import read_input

AFFINE = np.array([[0.1, -2, 0, 9], [1.5, 0.2, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
KEPT = np.random.default_rng(0).integers(0, 2, (4, 4, 5), np.uint8)
same = np.testing.assert_array_equal


def observed(data, mask, lazy=False):
    return np.asarray(read_input(data, Reading(mask=mask), Table(), lazy)[1])


@pytest.fixture
def scan(tmp_path):
    nibabel.Nifti1Image(np.ones((4, 4, 5, 5), "f4"), AFFINE).to_filename(tmp_path / "scan.nii")
    return tmp_path / "scan.nii"


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("senses", [(1, 1, 1), (-1, 1, 1), (1, -1, -1)])
def test_a_scans_mask_in_any_orientation(scan, order, senses):
    turned = nibabel.Nifti1Image(KEPT, AFFINE).as_reoriented(np.column_stack([order, senses]))
    for name, lazy in (("mask.nii", True), ("mask.mgz", False)):
        nibabel.save(turned, scan.with_name(name))
        same(observed(scan, scan.with_name(name), lazy), np.stack([KEPT] * 5, -1))


@pytest.mark.parametrize(
    "affine", [AFFINE + np.eye(4, k=3), AFFINE @ np.diag([1, 1, 2, 1]), np.eye(4)]
)
def test_a_mask_on_another_grid_is_refused(scan, affine):
    nibabel.Nifti1Image(KEPT, affine).to_filename(mask := scan.with_name("mask.nii"))
    with pytest.raises(ValueError, match=r"another grid.*resample.*--mask an \.npy"):
        observed(scan, mask)


def test_a_flat_mask_holds_for_every_slice(scan):
    nibabel.Nifti1Image(KEPT[..., 0], AFFINE).to_filename(mask := scan.with_name("mask.nii"))
    same(observed(scan, mask)[:, :, 3, 2], KEPT[..., 0])


def test_a_mask_with_no_place_goes_entry_by_entry(scan):
    nibabel.Nifti1Image(KEPT, None).to_filename(mask := scan.with_name("mask.nii"))
    same(observed(scan, mask)[..., 0], KEPT)


def test_a_maps_mask_follows_its_georeferencing(tmp_path):
    def save(name, array, north, height, **options):
        tags = [(33550, "d", 3, (30, height, 0)), (33922, "d", 6, (0, 0, 0, 500, north, 0))]
        tifffile.imwrite(tmp_path / name, array, extratags=tags, photometric=1, **options)
        return tmp_path / name

    data = save("data.tif", np.ones((4, 4, 5), "f4"), 900, 30, planarconfig="separate")
    same(observed(data, save("upwards.tif", KEPT[0, ::-1], 780, -30)), [KEPT[0]] * 4)
    with pytest.raises(ValueError, match="up to 1 voxels away"):
        observed(data, save("shifted.tif", KEPT[0], 930, 30))


def test_a_netcdf_mask_follows_its_coordinates(tmp_path):
    data = xr.DataArray(KEPT, {"lat": np.arange(4.0), "lon": np.arange(5.0)}, ["t", "lat", "lon"])
    data.to_netcdf(tmp_path / "data.nc")
    data[0, ::-1].T.to_netcdf(tmp_path / "mask.nc")
    same(observed(tmp_path / "data.nc", tmp_path / "mask.nc"), [KEPT[0]] * 4)
    data[0].assign_coords(lon=data.lon - 2).to_netcdf(tmp_path / "moved.nc")
    with pytest.raises(ValueError, match="other values of lon"):
        observed(tmp_path / "data.nc", tmp_path / "moved.nc")
