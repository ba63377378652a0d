"""A folder's coordinates are what xarray and netCDF4 read from each of its files."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import pasd

VALUES = np.arange(72.0).reshape(6, 4, 3)
HOURS = np.datetime64("2001-01-30", "ns") + np.arange(6) * np.timedelta64(1, "h")
SINCE = "hours since 2001-01-30"
same = np.testing.assert_array_equal


def add(file, name, dims, values, dtype="f8", **attributes):
    """netCDF4 packs the values by the attributes."""
    variable = file.createVariable(name, dtype, dims, fill_value=attributes.pop("fill", None))
    variable.setncatts(attributes)
    variable[...] = values


def folder(path, time=({},) * 3, y=({},) * 3, shift=0):
    """Three files, whose names are not in the order of time."""
    path.mkdir()
    for n, name in enumerate("cab"):
        with netCDF4.Dataset(path / f"{name}.nc", "w") as file:
            for dim, side in {"time": 2, "y": 4, "x": 3, "ends": 2}.items():
                file.createDimension(dim, side)
            own, steps = {"units": SINCE} | time[n], slice(2 * n, 2 * n + 2)
            dates = HOURS[steps].astype("M8[s]")
            ends = np.stack([dates, dates + 3600], 1)
            counts = netCDF4.date2num(ends.astype(object), own["units"])
            add(file, "time", ["time"], counts[:, 0], bounds="spans", **own)
            add(
                file,
                "spans",
                ["time", "ends"],
                counts,
                **{k: own[k] for k in own.keys() - {"units"}},
            )
            add(file, "y", ["y"], 10 + 0.3 * np.arange(4) + n * shift, **y[n])
            add(file, "height", ["time"], [n, n + 0.5], "i2", scale_factor=0.5 / (n + 1))
            add(file, "made", [], 0, units=f"days since 2001-01-2{n}")
            add(file, "v", ["time", "y", "x"], VALUES[steps], coordinates="height made")
    return path


def packed(scale, offset=0.0, **others):
    return {"dtype": "i2", "scale_factor": scale, "add_offset": offset} | others


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "time",
    [
        [packed(1.0, 2.0 * n) for n in range(3)],
        [packed(0.125), packed(1.0), {}],
        [packed(-0.5)] * 3,
        [packed(0.5, 1.0, units=f"hours since 2001-01-2{n}") for n in range(3)],
        [packed(0.5, fill=-1), packed(60.0, units="minutes since 2001-01-29"), {"fill": -9.0}],
        [{"units": f"days since 2001-01-30 0{2 * n}:00"} for n in range(3)],
        [{}, {"units": "days since 1900-01-01"}, {"units": "seconds since 1970-01-01"}],
        [{"valid_range": [2.0 * n, 2.0 * n + 2]} for n in range(3)],
    ],
)
def test_times_are_unpacked_file_by_file(tmp_path, time, lazy):
    source = pasd.read(folder(tmp_path / "in", time), lazy=lazy)
    same(source.array, VALUES)
    same(np.array(source.labels[0], "M8[ns]"), HOURS)
    pasd.write(tmp_path / "out.nc", source.array, like=source)
    found = xr.load_dataset(tmp_path / "out.nc")
    unread = ["time", "spans"]  # older xarray fails on a packed time with a fill value
    files = [xr.load_dataset(tmp_path / f"in/{name}.nc", drop_variables=unread) for name in "cab"]
    same(found.time, HOURS)
    same(found.spans[:, 1], HOURS + np.timedelta64(1, "h"))
    same(found.height, np.concatenate([file.height for file in files]))
    same(found.made, np.repeat([file.made.values for file in files], 2))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert not np.ma.is_masked(file["time"][:])


def test_packed_times_that_name_no_date_are_labelled_by_their_values(tmp_path):
    for path in folder(tmp_path / "in", [packed(0.5, fill=-1)] * 3).iterdir():
        with netCDF4.Dataset(path, "a") as file:
            file["time"].units = "months since 2001-01-01"
    same(pasd.read(tmp_path / "in").labels[0], range(6))


def test_one_grid_may_be_packed_in_several_ways(tmp_path):
    source = pasd.read(folder(tmp_path / "in", y=[packed(0.1), packed(np.float32(0.01), 9.0), {}]))
    pasd.write(tmp_path / "out.nc", source.array, like=source)
    for found in (source.labels[1], xr.load_dataset(tmp_path / "out.nc").y):
        np.testing.assert_allclose(found, [10, 10.3, 10.6, 10.9], rtol=1e-6)


def test_other_grids_with_the_same_stored_numbers_are_refused(tmp_path):
    with pytest.raises(ValueError, match="differ in their y"):
        pasd.read(folder(tmp_path / "in", y=[packed(0.1, n / 10) for n in range(3)], shift=0.1))


def test_units_that_cannot_be_converted_are_reported(tmp_path):
    with pytest.warns(UserWarning, match="counts y in 'km'"):
        pasd.read(folder(tmp_path / "in", y=[{"units": unit} for unit in ("km", "m", "m")]))


@pytest.mark.parametrize(
    "units", [("hours", "minutes"), ("seconds since 2001-01-01", "nanoseconds since 2001-01-02")]
)
def test_durations_and_nanoseconds_are_recounted(tmp_path, units):
    for name, unit in zip("ab", units, strict=True):
        data = xr.Dataset({"v": (("time", "y", "x"), VALUES[:2])})
        counts = np.array([1, 2]) * {"min": 180, "nan": 10**9}.get(unit[:3], 1)
        data.assign_coords(time=("time", counts, {"units": unit})).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    times = [xr.load_dataset(tmp_path / f"{n}.nc", decode_timedelta=True).time for n in "ab"]
    source = pasd.read(tmp_path)
    pasd.write(tmp_path / "out.nc", source.array, like=source)
    same(xr.load_dataset(tmp_path / "out.nc", decode_timedelta=True).time, np.concatenate(times))
