"""What every format of named arrays promises, and NumPy's own."""

import datetime
import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import pasd
from pasd.io.files import write_directly
from pasd.io.source import Source

CUBE = np.random.default_rng(0).normal(size=(3, 4, 5))


def open_hdf5(path):
    with h5py.File(path) as file:
        return file["data"][()]


OPEN = {
    ".npy": np.load,
    ".npz": lambda path: dict(np.load(path))["data"],
    ".mat": lambda path: scipy.io.loadmat(path)["data"],
    ".h5": open_hdf5,
    ".nc": lambda path: xr.load_dataset(path, auto_complex=True)["data"].values,
    ".zarr": lambda path: zarr.open_array(path)[...],
}


def save(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.suffix == ".zarr":
        for name, array in arrays.items():
            zarr.create_array(path, name=name, data=array)
    else:
        dims = {name: [f"n{side}" for side in array.shape] for name, array in arrays.items()}
        xr.Dataset({name: (dims[name], array) for name, array in arrays.items()}).to_netcdf(path)
    return path


@pytest.mark.parametrize("suffix", OPEN)
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i8", "f2", ">f4", "f8", "c8", "c16"])
def test_values_survive_under_any_name(tmp_path, suffix, dtype):
    kind = np.dtype(dtype).kind
    values = {"b": CUBE > 0, "u": abs(CUBE) * 50, "c": CUBE + 1j * CUBE[::-1]}.get(kind, CUBE * 50)
    values = values.astype(dtype)
    if kind == "f":
        values[0, 0, 0] = np.nan
    path = tmp_path / f"données 数据{suffix.upper()}"
    pasd.write(path, values)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(OPEN[suffix](path), values)
    array = pasd.read(path).array
    np.testing.assert_array_equal(array, values)
    assert array.dtype.name == values.dtype.name or dtype == "f2"


@pytest.mark.parametrize("suffix", list(OPEN)[1:])
def test_the_one_candidate_is_chosen_and_several_are_listed(tmp_path, suffix):
    one = save(tmp_path / f"one{suffix}", rate=np.array(2.0), t=np.arange(3.0), scan=CUBE)
    source = pasd.read(one)
    assert source.variable == "scan"
    pasd.write(tmp_path / f"out{suffix}", -CUBE, like=source)
    np.testing.assert_array_equal(
        pasd.read(tmp_path / f"out{suffix}", variable="scan").array, -CUBE
    )

    two = save(tmp_path / f"two{suffix}", a=CUBE, b=CUBE[0])
    with pytest.raises(ValueError, match=r"`variable`.*'a' \(3 x 4 x 5\), 'b' \(4 x 5\)"):
        pasd.read(two)
    with pytest.raises(ValueError, match=r"named 'c'.*'a'"):
        pasd.read(two, variable="c")
    np.testing.assert_array_equal(pasd.read(two, variable="b").array, CUBE[0])


@pytest.mark.parametrize("suffix", OPEN)
@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.99])
def test_truncated_files_are_refused(tmp_path, suffix, share):
    path = tmp_path / f"cut{suffix}"
    pasd.write(path, CUBE)
    file = path / "c/0/0/0" if path.is_dir() else path
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\..*truncated"):
        pasd.read(path)


def test_headers_that_promise_too_much_are_refused(tmp_path):
    import netCDF4

    shape = (10**5,) * 3
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="truncated"):
            pasd.read(tmp_path / name)

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", shape, "f8", chunks=(8, 8, 8))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(name, shape[0]) for name in "tyx"]
        file.createVariable("v", "f8", dims, chunksizes=(8, 8, 8))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="f8")
    for name in ("a.h5", "a.nc", "a.zarr"):
        with pytest.raises(MemoryError, match="100000, 100000, 100000"):
            pasd.read(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    import numcodecs

    objects = np.array([[{}, {}], [{}, {}]])
    np.save(tmp_path / "a.npy", objects)
    zarr.create_array(tmp_path / "a.zarr", data=CUBE, zarr_format=2, compressors=numcodecs.Pickle())
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(ValueError, match="pickled"):
            pasd.read(tmp_path / name)
    path = save(tmp_path / "a.npz", notes=objects, text=np.full((2, 2), "a"), scan=CUBE)
    assert pasd.read(path).variable == "scan"
    with pytest.raises(ValueError, match="no array of numbers named 'notes'"):
        pasd.read(path, variable="notes")


@pytest.mark.parametrize("suffix", OPEN)
@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8"])
def test_packing_rounds_and_clips(tmp_path, suffix, dtype):
    like = Source(array=np.zeros((2, 2), dtype), path=Path("in.npy"), format="npy")
    path, limits = tmp_path / f"out{suffix}", np.iinfo(dtype)
    write_directly(path, np.array([[-1e30, 1.4], [1.6, 1e30]]), like, packed=True)
    stored = OPEN[suffix](path)
    assert stored.dtype.name == np.dtype(dtype).name
    assert stored.ravel().tolist()[:3] == [limits.min, 1, 2]
    assert stored[1, 1] == pytest.approx(limits.max, rel=1e-15)


def test_gaps_are_never_packed_into_numbers(tmp_path):
    like = Source(array=np.zeros((1, 2), "u1"), path=Path("in.npy"), format="npy")
    write_directly(tmp_path / "out.npy", np.array([[np.nan, 1]]), like, packed=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), [[np.nan, 1]])


@pytest.mark.parametrize("suffix", [".h5", ".nc", ".zarr"])
def test_another_format_passes_on_axes_and_labels(tmp_path, suffix):
    days = [datetime.date(2020, 1, day) for day in (1, 2, 5)]
    labels = {0: days, 1: ["Köln", "=1+1", "c", "d"], 2: [0.5, 1.5, 2.5, 3.5, 4.5]}
    axes = ("day", "site", "depth")
    like = Source(
        array=CUBE, path=Path("t.csv"), format="table", variable="m/s", axes=axes, labels=labels
    )
    pasd.write(tmp_path / f"out{suffix}", CUBE, like=like)
    source = pasd.read(tmp_path / f"out{suffix}")
    assert (source.variable, source.axes) == ("m_s", axes)
    assert source.labels == labels | ({0: list(map(str, days))} if suffix == ".h5" else {})


def test_hdf5_keeps_groups_attributes_scales_and_packing(tmp_path):
    counts = np.arange(24, dtype=">i2").reshape(2, 3, 4)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.attrs["title"] = "étude"
        data = file.create_dataset("run/1/counts", data=counts, compression="gzip")
        file["run"].attrs["gain"] = [1, 2]
        file["alias"] = h5py.SoftLink("/run/1/counts")
        data.attrs.update(scale_factor=[0.5], add_offset=10.0, _FillValue=5, valid_min=0)
        data.attrs.update(units=np.bytes_("K"), self=data.ref)
        file["nm"] = [400.0, 500, 600, 700]
        file["nm"].make_scale("wavelength")
        data.dims[2].attach_scale(file["nm"])
        data.dims[0].label = "shot"
    source = pasd.read(tmp_path / "in.h5")
    np.testing.assert_array_equal(source.array, np.where(counts == 5, np.nan, counts / 2 + 10))
    assert (source.axes, source.labels) == (("shot", "dim_1", "nm"), {2: [400, 500, 600, 700]})
    assert source._facts["units"] == "K"
    assert pasd.read(tmp_path / "in.h5", variable="/alias").array.shape == counts.shape

    pasd.write(tmp_path / "signed.h5", -source.array, like=source)
    with h5py.File(tmp_path / "signed.h5") as file:
        data = file["run/1/counts"]
        np.testing.assert_array_equal(data, -source.array)
        assert set(data.attrs) == {"units", "DIMENSION_LIST", "DIMENSION_LABELS"}
        assert (file.attrs["title"], list(file["run"].attrs["gain"])) == ("étude", [1, 2])
        assert (data.dims[0].label, data.dims[2]["wavelength"][1]) == ("shot", 500)

    changed = source.array.copy()
    changed[0, 0, :2] = 12.45, 12.55  # both round to the fill value
    write_directly(tmp_path / "packed.h5", changed, source, packed=True)
    counts[0, 0, :2] = 4, 6
    with h5py.File(tmp_path / "packed.h5") as file:
        np.testing.assert_array_equal(file["run/1/counts"], counts)
        assert file["run/1/counts"].attrs["scale_factor"] == 0.5


def test_hdf5_with_an_absent_part_is_refused(tmp_path):
    layout = h5py.VirtualLayout(CUBE.shape, "f8")
    layout[...] = h5py.VirtualSource("part.h5", "x", CUBE.shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.raises(ValueError, match=r"part\.h5, which is absent"):
        pasd.read(tmp_path / "whole.h5")
    save(tmp_path / "part.h5", x=CUBE)
    np.testing.assert_array_equal(pasd.read(tmp_path / "whole.h5").array, CUBE)
