"""NetCDF's gaps against netCDF4's own masking, its folders against xarray, and pandas' HDF5."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import pasd
from pasd.blocks import ondisk
from pasd.io.files import write_directly

COUNTS = np.arange(60).reshape(3, 4, 5)
DIMS = ("time", "y", "x")
same = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ondisk, "_CHUNK_BYTES", 100)


def partly_written(path, dtype, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        for dim, side in zip(DIMS, (4, 4, 5), strict=True):
            file.createDimension(dim, side)
        variable = file.createVariable("v", dtype, DIMS, fill_value=attributes.pop("fill", None))
        variable[:3] = COUNTS
        variable.setncatts(attributes)
    return path


def as_netcdf4_reads(path, name="v"):
    with netCDF4.Dataset(path) as file:
        variable = file[name]
        # Bytes have no default fill, by NetCDF's guide; only older netCDF4 gives them one.
        variable.set_auto_mask(variable.dtype.itemsize > 1 or "_FillValue" in variable.ncattrs())
        return np.ma.filled(variable[:].astype(float), np.nan)


@pytest.mark.filterwarnings("ignore:WARNING. valid")
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        *((dtype, {}) for dtype in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4")),
        ("u1", {"scale_factor": 0.5}),
        ("i2", {"missing_value": np.int16(7), "add_offset": 280.0}),
        ("u1", {"fill": 255, "valid_range": np.uint8([3, 50]), "scale_factor": 0.5}),
        ("i2", {"fill": -1, "valid_min": 5}),
        ("f4", {"valid_max": 40.5}),
        ("f8", {"valid_range": [2, 30], "valid_max": 10}),
        ("i2", {"valid_range": [2.5, 30]}),
        ("i2", {"valid_range": [0.0, 40.0], "scale_factor": 1e-4}),
        ("i1", {"fill": -1, "_Unsigned": "true", "valid_range": np.int8([9, -6])}),
    ],
)
def test_gaps_are_those_of_netcdf4(tmp_path, dtype, attributes):
    path = partly_written(tmp_path / "in.nc", dtype, **attributes)
    source, expected = pasd.read(path), as_netcdf4_reads(path)
    same(source.array, expected)
    same(pasd.read(path, lazy=True).array.compute(), source.array, strict=True)
    for packed in (False, True):
        write_directly(tmp_path / "out.nc", source.array, source, packed)
        same(as_netcdf4_reads(tmp_path / "out.nc"), expected)


def test_a_range_of_unpacked_values_hides_nothing(tmp_path):
    told = {"scale_factor": 0.01, "add_offset": 280.0, "valid_range": [150.0, 350.0]}
    found = pasd.read(partly_written(tmp_path / "in.nc", "i2", **told)).array
    np.testing.assert_allclose(found[:3], 280 + COUNTS / 100)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "values", [np.int16([[1, -32767]]), np.uint16([[0, 65535]]), np.arange(2**16, dtype="u2")[None]]
)
def test_data_equal_to_the_default_fill_is_written_as_data(tmp_path, values, lazy):
    pasd.write(tmp_path / "out.nc", xr.DataArray(values).chunk() if lazy else values)
    same(as_netcdf4_reads(tmp_path / "out.nc", "data"), values)
    same(pasd.read(tmp_path / "out.nc").array, values)


def test_outputs_hold_coordinates_and_nothing_unrelated(tmp_path):
    kept = {"v": (DIMS, COUNTS), "north": ("y", np.arange(4.0), {"units": "degrees_north"})}
    kept |= {"station": ("x", list("abcde")), "time": [1, 2, 3]}
    others = {"mean": ("time", np.ones(3)), "remark": ("time", list("abc")), "version": 3}
    xr.Dataset(kept | others).to_netcdf(tmp_path / "in.nc")
    pasd.write(tmp_path / "out.nc", COUNTS, like=pasd.read(tmp_path / "in.nc"))
    assert set(xr.load_dataset(tmp_path / "out.nc").variables) == set(kept)


@pytest.fixture
def whole():
    days = np.arange("2001-01-30", "2001-02-05", dtype="M8[D]").astype("M8[ns]")
    values = np.random.default_rng(0).integers(0, 400, (6, 4, 5)) / 4
    values[2, 1] = np.nan
    spans = (("time", "ends"), np.stack([days, days + np.timedelta64(1, "D")], 1))
    data = xr.Dataset({"v": (DIMS, values, {"units": "K"}), "spans": spans})
    return data.assign_coords(time=("time", days, {"bounds": "spans"}), y=np.arange(4.0))


@pytest.mark.parametrize("scales", [(0.25, 0.25, 0.25), (0.25, 0.125, 0.0625)])
def test_a_folder_is_joined_in_the_order_of_time(tmp_path, whole, scales):
    (folder := tmp_path / "in").mkdir()
    for name, days, scale in zip("cab", ([0, 1], [2], [3, 4, 5]), scales, strict=True):
        start = {"units": f"hours since {str(whole.time.values[days[0]])[:10]}"}
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}
        whole.isel(time=days).to_netcdf(
            folder / f"{name}.nc", encoding={"v": packing, "time": start}
        )
    for lazy in (False, True):
        source = pasd.read(folder, lazy=lazy)
        same(source.array, whole.v)
        same(source.array[::-2, 1], whole.v[::-2, 1])
        same(source.array[2], whole.v[2])
        assert str(source.labels[0][2]) == "2001-02-01"
        write_directly(tmp_path / "out.nc", source.array, source, packed=True)
        found = xr.load_dataset(tmp_path / "out.nc")
        xr.testing.assert_identical(found, whole)
        assert (found.v.encoding["dtype"] == "i2") == (len(set(scales)) == 1)


@pytest.mark.parametrize("dated", [False, True])
def test_a_folder_of_maps_gains_an_axis(tmp_path, whole, dated):
    (folder := tmp_path / "in").mkdir()
    for day in range(6):
        whole[["v"]].isel(time=day, drop=not dated).to_netcdf(folder / f"day{day + 7}.nc")
    source = pasd.read(folder)
    pasd.write(tmp_path / "out.nc", source.array, like=source)
    found = xr.load_dataset(tmp_path / "out.nc").v
    same(found, whole.v)
    same(found[found.dims[0]], whole.time if dated else [f"day{n}.nc" for n in range(7, 13)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.isel(time=[2, 3]), "a.nc and b.nc overlap in time"),
        (lambda data: data.isel(time=[4], y=[0, 1]), "b.nc and a.nc differ in their axes"),
        (lambda data: data.isel(time=[4], y=[3, 2, 1, 0]), "differ in their y"),
        (lambda data: data.isel(time=[4]).rename(v="w"), "set `variable` to one of: 'v', 'w'"),
    ],
)
def test_files_that_do_not_join_are_named(tmp_path, whole, change, message):
    whole.time.encoding["units"] = "days since 2001-01-01"
    whole.isel(time=[0, 1, 2]).to_netcdf(tmp_path / "a.nc")
    change(whole).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=message):
        pasd.read(tmp_path)


def test_a_pandas_table_is_read_whole_or_refused(tmp_path):
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file["df/axis1"], file["df/block0_values"] = np.arange(4), COUNTS[0] / 2
        file["df"].attrs.update(pandas_type=np.bytes_("frame"), nblocks=1)
    same(pasd.read(path).array, COUNTS[0] / 2)
    with h5py.File(path, "a") as file:
        file["df/block1_values"], file["df"].attrs["nblocks"] = COUNTS[0, :, :1], 2
    for variable in (None, "df"):
        with pytest.raises(ValueError, match=r"pandas table 'df'.*read_hdf"):
            pasd.read(path, variable=variable)
    same(pasd.read(path, variable="df/block0_values").array, COUNTS[0] / 2)
