"""Full disks, changed inputs, faulty libraries, damaged files and absurd headers."""

import errno
import os
import tempfile
from contextlib import contextmanager
from dataclasses import replace

import av
import dask.array as da
import h5py
import netCDF4
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence

import pasd
from pasd.io.arrays.matlab import MatFile
from pasd.io.pictures import image

CUBE = np.random.default_rng(0).integers(0, 255, (6, 32, 40), "u1")
PICTURES = [".png", ".jpg", ".bmp", ".pgm", ".webp"]
STREAMED = [".npy", ".h5", ".nc", ".zarr", ".hdr", ".nii", ".tif", ".ome.tif", ".mkv", ""]
OTHERS = [".npz", ".mat", ".csv", ".nii.gz", ".mp4", ".avi", ".webm", ".gif"]
DIALECTS = ["-7.3.mat", "-classic.nc", "-tiffs"]


def example(folder, ending):
    """A file of this kind, an array that suits it, and a source that keeps its dialect."""
    path, like = folder / f"data{ending}", None
    array = CUBE.reshape(-1, 40) if ending in PICTURES else CUBE
    if ending == "-classic.nc":
        array = array.astype("f4")
        xr.DataArray(array, name="v").to_netcdf(path, format="NETCDF3_CLASSIC")
        return path, array, pasd.read(path)
    if ending == "-7.3.mat":
        pasd.write(path, array)
        like = replace(pasd.read(path), _metadata=(MatFile("7.3"),))
    if ending == "-tiffs":
        with tempfile.TemporaryDirectory() as frames:
            for number, frame in enumerate(array):
                pasd.write(f"{frames}/{number}.tif", frame)
            like = pasd.read(frames)
    pasd.write(path, array, like=like)
    return path, array, like


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize("ending", STREAMED + OTHERS + PICTURES + DIALECTS)
def test_a_write_cut_short_raises_and_leaves_the_earlier_file(tmp_path, ending, lazy):
    path, array, like = example(tmp_path, ending)
    if lazy:
        array = da.from_array(array, (len(array) // 2, *array.shape[1:]))
        pasd.write(path, array, like=like)
    before = contents(tmp_path)
    longest = max(len(content) for content in before.values() if content)
    for size in (longest - 1, longest // 2):
        with pytest.raises(OSError, match="cannot write data"), files_of_at_most(size):
            pasd.write(path, array, like=like)
        assert contents(tmp_path) == before


def test_no_chunk_of_zarr_is_written_after_a_failure(tmp_path):
    path = tmp_path / "data.zarr"
    zarr.create_array(path, data=CUBE, chunks=(1, 8, 10))
    before, source = contents(tmp_path), pasd.read(path)
    noise = np.exp(1j * np.random.default_rng(0).random(CUBE.shape))
    with pytest.raises(OSError, match="cannot write data"), files_of_at_most(1000):
        pasd.write(tmp_path / "data-2.zarr", noise, like=source)
    assert_array_equal(pasd.read(path).array, CUBE)  # queued behind any chunks still under way
    assert contents(tmp_path) == before


@pytest.mark.parametrize("ending", STREAMED)
def test_a_lazy_array_can_replace_its_file_and_then_says_so(tmp_path, ending):
    path, _, _ = example(tmp_path, ending)
    source = pasd.read(path, lazy=True)
    pasd.write(path, 255 - source.array, like=source)
    assert_array_equal(pasd.read(path).array, 255 - CUBE)
    with pytest.raises(OSError, match=r"data.*was changed"):
        source.array.compute()


def test_a_lazy_array_that_was_read_whole_stays_right(tmp_path):
    path, _, _ = example(tmp_path, ".nii.gz")
    array = pasd.read(path, lazy=True).array
    pasd.write(path, 255 - CUBE)
    assert_array_equal(array.compute(), CUBE)


def touch(path):
    os.utime(path, (0, 0))


@pytest.mark.parametrize(
    ("ending", "part"), [(".hdr", "data.img"), ("", "data/5.png"), (".zarr", "data.zarr/c/0/0/0")]
)
@pytest.mark.parametrize("change", [touch, os.remove])
def test_every_file_of_a_lazy_array_is_watched(tmp_path, ending, part, change):
    array = pasd.read(example(tmp_path, ending)[0], lazy=True).array
    change(tmp_path / part)
    with pytest.raises(OSError, match=r"data.*was changed"):
        array.compute()


def test_files_that_another_refers_to_are_watched(tmp_path):
    path, _, _ = example(tmp_path, ".h5")
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(path.name, "data")
        layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
        layout[:] = h5py.VirtualSource(path.name, "data", CUBE.shape)
        file.create_virtual_dataset("virtual", layout)
    nibabel.Nifti1Pair(CUBE, np.eye(4)).to_filename(tmp_path / "data.img")
    sources = [
        pasd.read(tmp_path / "links.h5", variable="linked", lazy=True),
        pasd.read(tmp_path / "links.h5", variable="virtual", lazy=True),
        pasd.read(tmp_path / "data.hdr", lazy=True),
    ]
    for source in sources:
        assert_array_equal(source.array.compute(), CUBE)
    touch(path)
    touch(tmp_path / "data.img")
    for source in sources:
        with pytest.raises(OSError, match=r"data\.(h5|img) was changed"):
            source.array.compute()


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize("fault", [TypeError, AttributeError, KeyError, NotImplementedError])
@pytest.mark.parametrize(
    ("ending", "library", "name"),
    [
        (".mp4", av, "open"),
        (".h5", h5py, "File"),
        (".mat", scipy.io, "whosmat"),
        (".tif", tifffile, "TiffFile"),
        ("", Image, "open"),
        (".dcm", pydicom, "dcmread"),
    ],
)
def test_a_fault_of_a_library_is_not_called_damage(
    tmp_path, monkeypatch, ending, library, name, fault
):
    if ending == ".dcm":
        (path := tmp_path / "data.dcm").touch()
    else:
        path, _, _ = example(tmp_path, ending)
    monkeypatch.setattr(library, name, failing(fault("oops")))
    with pytest.raises(ValueError, match=f"data.*unexpected {fault.__name__}") as caught:
        pasd.read(path)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
    assert isinstance(caught.value.__cause__, fault)


def test_running_out_of_descriptors_is_left_as_it_is(tmp_path, monkeypatch):
    array = pasd.read(example(tmp_path, "")[0], lazy=True).array
    monkeypatch.setattr(image, "read_picture", failing(OSError(errno.EMFILE, "Too many")))
    with pytest.raises(OSError, match="Too many"):
        array.compute()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", sorted({*STREAMED, *OTHERS, *PICTURES, *DIALECTS} - {".csv"}))
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, ending):
    path, _, _ = example(tmp_path, ending)
    file, whole = max(contents(tmp_path).items(), key=lambda item: len(item[1] or b""))
    for length in (0, 3, 7, 20, 100, 127, 200, len(whole) // 2):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"data.*truncated"):
            pasd.read(path)


def test_a_video_with_tags_in_another_encoding(tmp_path):
    with av.open(str(path := tmp_path / "a.avi"), "w") as container:
        container.metadata["title"] = "cafe au lait"
        stream = container.add_stream("ffv1", 25)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = 32, 40, "gray"
        for frame in CUBE:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    path.write_bytes(path.read_bytes().replace(b"cafe au", b"caf\xe9 au"))
    assert_array_equal(pasd.read(path).array, CUBE)


def test_each_frame_of_a_gif_keeps_its_own_colours(tmp_path):
    colours = np.random.default_rng(0).integers(0, 255, (3, 5, 3), "u1")[[0, 0, 1, 2]]
    frames = colours[:, CUBE[0] % 5]
    pasd.write(tmp_path / "a.gif", frames)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.info["loop"] == 0
        assert_array_equal(
            [np.array(f.convert("RGB")) for f in ImageSequence.Iterator(gif)], frames
        )


@pytest.mark.parametrize("ending", [".h5", ".nc", ".zarr"])
def test_an_empty_array_of_petabytes_is_described_but_not_read(tmp_path, ending):
    path, shape, chunks, axes = tmp_path / f"vast{ending}", (10**5,) * 3, (8, 8, 8), ("z", "y", "x")
    if ending == ".zarr":
        zarr.create_array(path, shape=shape, dtype="f8", chunks=chunks, dimension_names=axes)
    else:
        with netCDF4.Dataset(path, "w") as file:
            for axis, side in zip(axes, shape, strict=True):
                file.createDimension(axis, side)
            file.createVariable("v", "f8", axes, chunksizes=chunks)
    source = pasd.read(path, variable="v" if ending == ".h5" else None, lazy=True)
    assert (source.array.shape, source.array.dtype) == (shape, "f8")
    assert source.axes == (() if ending == ".h5" else axes)
    with pytest.raises(ValueError, match=r"vast.*at most 32"):
        source.array[:2, :2, :2].compute()
    with pytest.raises(ValueError, match="at most 32 TB can be written"):
        pasd.write(tmp_path / "copy.zarr", da.zeros(shape, chunks=1000))
