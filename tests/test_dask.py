"""Lazy arrays: out of core in this process, and on a cluster of worker processes."""

import os
import signal

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import skimage.data
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import pasd
from helpers import rse, run_pasd

UNEVEN = [((7, 30, 3), -1, -1), (-1, (1, 20, 24), -1), ((25, 15), (40, 5), (11, 9, 30))]


@pytest.fixture(scope="module")
def gappy():
    tensor = pasd.synthetic((40, 45, 50), 3, 0.03, noise=0.01).tensor
    tensor[np.random.default_rng(0).random(tensor.shape) < 0.1] = np.nan
    return tensor


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def assert_same(lazy, eager):
    parts = lazy.low_rank, lazy.sparse, lazy.noise, lazy.outliers
    assert all(isinstance(part, da.Array) for part in parts)
    low_rank, sparse, noise, outliers = dask.compute(*parts)
    assert rse(low_rank, eager.low_rank) < 1e-6
    assert rse(sparse, eager.sparse) < 1e-6
    np.testing.assert_allclose(noise, eager.noise, atol=1e-6 * np.abs(eager.low_rank).max())
    np.testing.assert_array_equal(outliers, eager.outliers)
    assert lazy.ranks == eager.ranks


@pytest.mark.parametrize(
    ("method", "chunks"), list(zip(["pasd", "tucker", "auto"], UNEVEN, strict=True))
)
def test_cluster_equals_memory(method, chunks, gappy, client):
    lazy = pasd.decompose(da.from_array(gappy, chunks), method=method)
    assert_same(lazy, pasd.decompose(gappy, method=method))
    np.testing.assert_array_equal(lazy.observed, ~np.isnan(gappy))


def test_cluster_keeps_units_and_takes_a_lazy_mask(easy, client):
    tensor, mask = easy.tensor * 1e-12, easy.sparse < 0.5
    lazy = pasd.decompose(da.from_array(tensor, 17), mask=da.from_array(mask, 20), modes=(0, 2))
    assert_same(lazy, pasd.decompose(tensor, mask=mask, modes=(0, 2)))


def test_graph_does_not_grow_and_state_is_released(easy, client):
    tasks = []

    def count(record):
        tasks.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    def shards():
        from pasd.blocks.worker import _shards

        return len(_shards)

    pasd.decompose(da.from_array(easy.tensor, 20), method="pasd", callback=count)
    assert len(tasks) > 20
    assert max(tasks[5:]) <= 10
    assert set(client.run(shards).values()) == {0}


@pytest.mark.parametrize(("method", "saves"), [("pasd", True), ("auto", False)])
def test_killed_worker_costs_only_time(method, saves, easy, client, tmp_path):
    victims, seen = list(client.run(os.getpid).values())[:1], []

    def kill(record):
        seen.append(record.iteration)
        if record.iteration == 6 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    folder = tmp_path if saves else None
    lazy = pasd.decompose(
        da.from_array(easy.tensor, 20), method=method, callback=kill, checkpoint=folder
    )
    assert rse(lazy.low_rank, pasd.decompose(easy.tensor, method=method).low_rank) < 1e-6
    assert seen.count(1) == (1 if saves else 2)


def test_worker_lost_after_the_solve_is_survived_or_reported(easy, client):
    tensor = da.from_array(easy.tensor, 20)
    held, rebuilt = (pasd.decompose(tensor, method=method) for method in ("pasd", "tucker"))
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
    assert rse(rebuilt.low_rank, easy.low_rank) < 1e-6
    with pytest.raises(ConnectionError, match="run the solve again"):
        client.compute(held.low_rank).result(timeout=60)


@pytest.mark.parametrize("method", ["pasd", "auto"])
@pytest.mark.parametrize("limit", ["1GB", "2MB"])
def test_out_of_core_equals_memory(method, limit, easy, tmp_path):
    tensor = np.tile(easy.tensor, (1, 4, 1))
    with dask.config.set({"pasd.memory-limit": limit, "temporary-directory": str(tmp_path)}):
        lazy = pasd.decompose(da.from_array(tensor, (10, 70, 9)), method=method)
    assert any(tmp_path.glob("*/*.npy")) == (limit == "2MB")
    eager = pasd.decompose(tensor, method=method)
    assert_same(lazy, eager)
    np.testing.assert_allclose(lazy.scores(1), eager.scores(1), atol=1e-9)


@pytest.mark.parametrize("kind", ["zarr", "hdf5", "memmap", "xarray"])
def test_arrays_in_files_stay_lazy(kind, easy, client, tmp_path):
    path = tmp_path / "tensor.npy"
    if kind == "zarr":
        tensor = zarr.create_array(tmp_path / "t.zarr", data=easy.tensor, chunks=(5, 40, 7))
    elif kind == "hdf5":
        with h5py.File(tmp_path / "t.h5", "w") as file:
            file["t"] = easy.tensor
        tensor = h5py.File(tmp_path / "t.h5")["t"]
    elif kind == "memmap":
        np.save(path, np.asfortranarray(easy.tensor))
        tensor = np.load(path, mmap_mode="r")
    else:
        tensor = xr.DataArray(easy.tensor, dims=("t", "y", "x")).chunk(t=10)
    low_rank = pasd.decompose(tensor, method="tucker").low_rank
    assert isinstance(low_rank.data if kind == "xarray" else low_rank, da.Array)
    assert rse(low_rank, easy.low_rank) < 1e-6


def test_method_that_cannot_stream_is_refused(easy):
    with pytest.raises(ValueError, match=r"tensor\.compute"):
        pasd.decompose(da.from_array(easy.tensor), method="snn")


@pytest.fixture(params=["local", "cluster"])
def anywhere(request):
    return request.param == "cluster" and request.getfixturevalue("client")


def test_foreground_equals_memory(anywhere):
    frames = np.tile(np.linspace(20, 120, 64, dtype=np.uint8)[:, None], (40, 48, 1, 3))
    for t in range(40):
        frames[t, 16:30, t : t + 12] = 240
    mask = np.ones(frames.shape[:3], bool)
    mask[3, :5] = False
    lazy = pasd.foreground(da.from_array(frames, (7, 30, -1, 2)), mask=mask)
    eager = pasd.foreground(frames, mask=mask)
    assert isinstance(lazy.mask, da.Array)
    assert eager.mask.sum() > 40 * 150
    np.testing.assert_array_equal(lazy.mask, eager.mask)
    np.testing.assert_allclose(lazy.background, eager.background, atol=1e-3)


def test_restore_by_tiles_leaves_no_seams(anywhere):
    rng = np.random.default_rng(0)
    clean = skimage.data.chelsea()[:128, :160]
    damaged = np.where(
        rng.random(clean.shape) < 0.1, rng.integers(0, 256, clean.shape, "u1"), clean
    )
    lazy = pasd.restore(da.from_array(damaged, (64, 80, 3)), mask=damaged != 7)
    assert (type(lazy.restored), lazy.restored.dtype, lazy.restored.npartitions) == (
        da.Array,
        "u1",
        4,
    )
    restored, changed = dask.compute(lazy.restored, lazy.changed)
    np.testing.assert_array_equal(changed, (restored != damaged) | (damaged == 7))
    errors = (restored - clean.astype(float)) ** 2
    assert errors.mean() < 10
    assert errors[62:66].mean() < 20


@pytest.mark.parametrize("flag", ["--scheduler", "--memory-limit"])
def test_command(flag, easy, cluster, tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=easy.tensor, chunks=(9, 13, 32))
    value = cluster.scheduler_address if flag == "--scheduler" else "1GB"
    out, saved = tmp_path / "out", tmp_path / "saved"
    done = run_pasd(
        "decompose",
        tmp_path / "in.zarr",
        "-o",
        out,
        flag,
        value,
        "--checkpoint",
        saved,
        "--missing",
        0,
    )
    assert done.returncode == 0, done.stderr
    assert rse(zarr.open(out / "low_rank.zarr")[...], easy.low_rank) < 1e-6
    assert (saved / "checkpoint.npz").exists()
    assert not list(out.glob(".*"))
