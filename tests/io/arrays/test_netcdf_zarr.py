"""NetCDF and Zarr keep a variable's meaning."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import pasd
from pasd.io.files import write_directly

MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
COUNTS = np.arange(24, dtype="i2").reshape(2, 3, 4)
KELVIN = np.where(COUNTS == 7, np.nan, COUNTS * 0.25 + 280)


def add(group, name, dtype, dims, values, fill=None, **attributes):
    variable = group.createVariable(name, dtype, dims, fill_value=fill)
    variable[...] = values
    variable.setncatts(attributes)


def climate(path, model="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.title = "run 7"
        for name, size in {"time": None, "site": 3, "x": 4, "ends": 2, "letters": 2}.items():
            file.createDimension(name, size)
        dates = {"units": "days since 2001-01-01", "calendar": "360_day"}
        add(file, "time", "f8", ["time"], [29, 59], bounds="spans", **dates)
        add(file, "spans", "f8", ["time", "ends"], [[0, 30], [30, 60]])
        add(file, "x", "f4", ["x"], [0.1, 0.2, 0.3, 0.4])
        add(file, "lat", "f4", ["site", "x"], COUNTS[0])
        add(file, "name", "S1", ["site", "letters"], np.array([*"abcdef"], "S1").reshape(3, 2))
        add(file, "crs", "i4", [], 0, grid_mapping_name="mercator")
        described = {"units": "K", "grid_mapping": "crs", "coordinates": "lat name"}
        described |= {"scale_factor": 0.25, "add_offset": 280.0, "valid_range": np.int16([0, 99])}
        add(file, "sst", "i2", ["time", "site", "x"], COUNTS, fill=7, **described)
    return path


@pytest.mark.parametrize("model", [*MODELS, "NETCDF4_CLASSIC", "NETCDF4"])
def test_netcdf_keeps_its_meaning(tmp_path, model):
    source = pasd.read(climate(tmp_path / "in.nc", model))
    np.testing.assert_array_equal(source.array, KELVIN)
    assert (source.variable, source.axes) == ("sst", ("time", "site", "x"))
    assert str(source.labels[0][1]).startswith("2001-02-30")
    assert (source.labels[1], source.labels[2]) == (["ab", "cd", "ef"], [0.1, 0.2, 0.3, 0.4])

    pasd.write(tmp_path / "signed.nc", 285 - KELVIN, like=source)
    with netCDF4.Dataset(tmp_path / "signed.nc") as file:
        np.testing.assert_array_equal(file["sst"][:].filled(np.nan), 285 - KELVIN)
        assert file.data_model == model
        assert file.dimensions["time"].isunlimited()
    before, after = (xr.load_dataset(tmp_path / n, decode_cf=False) for n in ("in.nc", "signed.nc"))
    xr.testing.assert_identical(after.drop_vars("sst"), before.drop_vars("sst"))

    pasd.write(tmp_path / "mask.nc", COUNTS > 5, like=source)
    mask = xr.load_dataset(tmp_path / "mask.nc")["sst"]
    assert (mask.dtype, mask.attrs) == (bool, {"grid_mapping": "crs"})
    np.testing.assert_array_equal(pasd.read(tmp_path / "mask.nc").array, COUNTS > 5, strict=True)

    write_directly(tmp_path / "packed.nc", KELVIN + 0.1, source, packed=True)
    packed = xr.load_dataset(tmp_path / "packed.nc", decode_cf=False)["sst"]
    np.testing.assert_array_equal(packed.values, COUNTS, strict=True)
    assert (packed.attrs["_FillValue"], packed.attrs["scale_factor"]) == (7, 0.25)

    pasd.write(tmp_path / "complex.nc", COUNTS * 1j, like=source)
    np.testing.assert_array_equal(pasd.read(tmp_path / "complex.nc").array, COUNTS * 1j)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("records", [None, 3])
def test_netcdf3_short_of_one_value_is_refused(tmp_path, model, records):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.createDimension("t", records)
        file.createDimension("x", 3)
        add(file, "v", "i2", ["t", "x"], np.ones((3, 3)))
    assert pasd.read(path).array.sum() == 9
    for whole in (path, climate(tmp_path / "b.nc", model)):
        whole.write_bytes(whole.read_bytes()[:-3])
        with pytest.raises(ValueError, match="truncated: its header promises"):
            pasd.read(whole)


def test_netcdf_groups_unsigned_bytes_and_unwritten_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.title = "orbit"
        file.createDimension("t", 2)
        file.createDimension("x", 2)
        add(file, "t", "i4", ["t"], [0, 1], units="months since 2000-01-01")
        group = file.createGroup("a/b")
        add(group, "bytes", "i1", ["t", "x"], [[-1, -2], [0, 1]], fill=-1, _Unsigned="true")
        file.createVariable("partial", "f4", ["t", "x"])[0] = 1
    partial = pasd.read(tmp_path / "in.nc", variable="partial")
    np.testing.assert_array_equal(partial.array, [[1, 1], [np.nan, np.nan]])
    source = pasd.read(tmp_path / "in.nc", variable="a/b/bytes")
    np.testing.assert_array_equal(source.array, [[np.nan, 254], [0, 1]])
    assert source.labels == {0: [0, 1]}
    write_directly(tmp_path / "out.nc", source.array + 2, source, packed=True)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file.title, file["a/b/bytes"][:].tolist()) == ("orbit", [[None, 254], [2, 3]])


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)")
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_stores_keep_their_meaning(tmp_path, version):
    dataset = xr.load_dataset(climate(tmp_path / "in.nc"))
    dataset.attrs["nested"] = {"a": [1, None]}
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=version)
    source = pasd.read(tmp_path / "in.zarr")
    np.testing.assert_array_equal(source.array, KELVIN)
    np.testing.assert_array_equal(pasd.read(tmp_path / "in.zarr" / "sst").array, KELVIN)
    del dataset["sst"].attrs["valid_range"]
    for packed in (False, True):
        path = tmp_path / f"{packed}.zarr"
        write_directly(path, KELVIN, source, packed)
        xr.testing.assert_identical(xr.load_dataset(path), dataset)
        assert zarr.open_group(path).metadata.zarr_format == version
    for name, like in {"out.nc": source, "out.zarr": pasd.read(tmp_path / "in.nc")}.items():
        pasd.write(tmp_path / name, KELVIN, like=like)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / name), dataset)
    for values in (COUNTS, COUNTS > 0, COUNTS * 1.0, COUNTS * 1j):  # zeros are not gaps
        pasd.write(tmp_path / "part.zarr", values, like=source)
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "part.zarr")["sst"], values)
        np.testing.assert_array_equal(pasd.read(tmp_path / "part.zarr").array, values, strict=True)


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr_keeps_its_layout(tmp_path, version):
    levels = [{"path": "0"}, {"path": "1"}]
    root = zarr.create_group(tmp_path / "in.zarr", zarr_format=version)
    image = root.create_group("image", attributes={"multiscales": [{"datasets": levels}]})
    for name, level in (("0", COUNTS), ("1", COUNTS[:, ::2, ::2])):
        layout = {"shape": level.shape, "dtype": level.dtype, "chunks": (1, 3, 2)}
        image.create_array(name, attributes={"units": "e"}, **layout)[...] = level
    source = pasd.read(tmp_path / "in.zarr", variable="image/0")
    np.testing.assert_array_equal(source.array, COUNTS, strict=True)
    pasd.write(tmp_path / "out.zarr", -COUNTS, like=source)
    image = zarr.open_group(tmp_path / "out.zarr", zarr_format=version)["image"]
    np.testing.assert_array_equal(image["0"], -COUNTS)
    assert (image["0"].chunks, dict(image["0"].attrs)) == ((1, 3, 2), {"units": "e"})
    assert image.attrs["multiscales"] == [{"datasets": levels[:1]}]


def test_netcdf4_under_an_hdf5_name_reads_the_same(tmp_path):
    source = pasd.read(climate(tmp_path / "in.h5"))
    np.testing.assert_array_equal(source.array, KELVIN)
    assert (source.variable, set(source.labels)) == ("sst", {0, 2})
