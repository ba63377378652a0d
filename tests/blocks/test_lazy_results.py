"""A lazy result stays right or raises, whatever happens to its input and its temporary files."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import pasd
from pasd.blocks.fingerprints import fingerprint, require_same
from pasd.blocks.ondisk import lazily, unchanging
from pasd.repair import pipeline

pytestmark = pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")


@pytest.fixture
def tensor():
    return pasd.synthetic((16, 15, 14), 2).tensor


def opened(kind, folder, tensor):
    path = folder / {"memmap": "t.npy", "hdf5": "t.h5"}.get(kind, "t.zarr")
    pasd.write(path, tensor)
    if kind == "hdf5":
        (dataset,) = h5py.File(path).values()
        return path, dataset
    opener = {"memmap": np.lib.format.open_memmap, "zarr": zarr.open, "own": da.from_zarr}[kind]
    return path, opener(path)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "own"])
def test_restoration_survives_being_written_over_its_input(kind, tensor, tmp_path):
    path, array = opened(kind, tmp_path, tensor)
    result = pasd.restore(array)
    pasd.write(path, result.restored)
    assert result.changed.any().compute()
    np.testing.assert_array_equal(result.changed, pasd.read(path).array != tensor)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "own"])
def test_background_refuses_an_overwritten_input(kind, tensor, tmp_path):
    path, array = opened(kind, tmp_path, tensor)
    result = pasd.foreground(array)
    mask = result.mask.compute()
    if kind == "own":
        zarr.open(path)[3, 4, 5] += 1
    else:
        pasd.write(path, result.background)
    np.testing.assert_array_equal(result.mask, mask)
    with pytest.raises(OSError, match="input has changed" if kind == "own" else path.name):
        result.background.compute()


@pytest.mark.parametrize("kind", ["memmap", "hdf5"])
def test_open_array_is_not_mistaken_for_the_file_that_took_its_name(kind, tensor, tmp_path):
    path, array = opened(kind, tmp_path, tensor)
    pasd.write(path, -tensor)
    result = pasd.decompose(array, method="tucker")
    np.testing.assert_allclose(result.low_rank + result.sparse + result.noise, tensor, atol=1e-9)


def test_folder_may_neither_gain_files_nor_lose_them(tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/0").write_text("0")
    array = unchanging(da.ones(4), [tmp_path])
    (tmp_path / "notes").write_text("")
    with pytest.raises(OSError, match=tmp_path.name):
        array.compute()
    (tmp_path / "notes").unlink()
    assert array.sum().compute() == 4
    (tmp_path / "deep/0").unlink()
    with pytest.raises(OSError, match=tmp_path.name):
        array.compute()


@pytest.mark.parametrize(
    "derived",
    [
        lambda a: a[1:, ::2],
        lambda a: np.take(a, [4, 0, 2], axis=1),
        lambda a: a.reshape(2, 2, 6, 10).transpose(1, 0, 2, 3) + 1,
        lambda a: np.concatenate([a, a[:1]]),
    ],
    ids=["sliced", "taken", "reshaped", "joined"],
)
def test_any_graph_is_watched_and_checked_before_it_is_read(derived, tmp_path):
    values, path = np.arange(240).reshape(4, 6, 10), tmp_path / "t.npy"
    np.save(path, values)
    stored = lazily(np.load(path, mmap_mode="r")).rechunk((2, 3, 4))
    array = unchanging(derived(stored), [path])
    np.testing.assert_array_equal(array, derived(values))
    np.testing.assert_array_equal(array[1, 1:], derived(values)[1, 1:])
    path.write_bytes(b"too short to be read")
    with pytest.raises(OSError, match=r"t\.npy was changed"):
        array.compute()


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_fingerprint_allows_rounding_and_nothing_more(dtype, tensor):
    block = tensor.astype(dtype)
    rounded = block / 3 * 3
    block[0, 0, 0] = rounded[0, 0, 0] = np.nan
    before = fingerprint(block)
    require_same(rounded, before)
    for value in (np.nan, np.inf, block[5, 5, 5] + 1e-3 * tensor.std()):
        other = block.copy()
        other[5, 5, 5] = value
        with pytest.raises(OSError, match="input has changed"):
            require_same(other, before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and resource limits")
def test_temporary_files_survive_a_fork_and_report_a_full_disk(tmp_path):
    program = """
import os, resource, sys, dask, dask.array as da, numpy as np, pasd
from pasd.blocks.keeping import kept
dask.config.set({"pasd.memory-limit": "50kB", "temporary-directory": sys.argv[1]})
tensor = da.from_array(pasd.synthetic((16, 15, 14), 2).tensor)
arrays = pasd.decompose(tensor, method="tucker").sparse, kept([tensor], None, 1)[0][0]
before = dask.compute(arrays)
if not os.fork():
    sys.exit()
os.wait()
np.testing.assert_equal(dask.compute(arrays), before)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for job in (lambda: kept([tensor[0]], None, 1), lambda: pasd.decompose(tensor)):
    with np.testing.assert_raises_regex(OSError, "no room"):
        job()
"""
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_the_tiles_that_are_running(tensor, monkeypatch):
    interrupted, stopped = threading.Event(), threading.Event()

    def repair_tile(values, usable, inside, report, mapper, **options):
        time.sleep(0.5)  # Python misses a signal that comes just as it begins to wait for a lock
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(60)
        with pytest.raises(CancelledError):
            report(0.5)
        stopped.set()

    monkeypatch.setattr(pipeline, "repair_tile", repair_tile)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt), dask.config.set(scheduler="threads"):
            pasd.restore(da.from_array(tensor))
    finally:
        signal.signal(signal.SIGINT, handler)
    interrupted.set()
    assert stopped.wait(60)
