"""Time and traffic on a cluster, and memory out of core.

python benchmarks/large.py [cluster] [scaling] [out-of-core] [--side 400] [--gigabytes 4]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster, wait

import pasd
from common import Clock, PeakMemory, rse, table, timed
from pasd.blocks.cluster import ClusterSlabs
from pasd.linalg.products import multi_product

RANK, BOUND, WORKERS, RUNS = 10, 12, 2, 3
OPTIONS = {"pasd": {"method": "pasd", "rank": BOUND}, "auto": {}}


def planted(side, dtype=np.float64, thickness=20):
    """The paper's problem with 10% outliers, and its truth, as Dask arrays made slab by slab."""
    rng = np.random.default_rng(0)
    core = rng.standard_normal((RANK,) * 3) * (side / 100) ** 1.5  # entries as large as on 100³
    factors = [np.linalg.qr(rng.standard_normal((side, RANK)))[0] for _ in range(3)]

    def slab(block_info):
        rows = slice(*block_info[None]["array-location"][0])
        return multi_product(dict(enumerate([factors[0][rows], *factors[1:]])), core).astype(dtype)

    def corrupt(block, block_id):
        rng = np.random.default_rng(block_id[0] + 1)
        errors = 2 * rng.random(block.shape, dtype) - 1
        return block + errors * (rng.random(block.shape, dtype) < 0.1)

    chunks = da.core.normalize_chunks((thickness, -1, -1), (side,) * 3)
    meta = np.empty((0, 0, 0), dtype)
    truth = da.map_blocks(slab, chunks=chunks, meta=meta)
    return truth.map_blocks(corrupt, meta=meta), truth


@contextmanager
def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as c, Client(c) as client:
        for method in OPTIONS.values():  # load the kernels
            pasd.decompose(planted(90)[0], **method)
        yield client


@contextmanager
def traffic():
    """Yield a function that gives the bytes moved so far by the latest solve."""
    made, original = [], ClusterSlabs.__init__
    ClusterSlabs.__init__ = lambda self, *rest: (made.append(self), original(self, *rest))[1]
    try:
        yield lambda: made[-1].bytes_moved
    finally:
        ClusterSlabs.__init__ = original


def predicted_bytes(method, side):
    """The cost model of docs/large-data.md, in the precision of the last iterations.

    A fit from a sample is a single step, and moves the sub-tensor and the fibres.
    """
    if method == "pasd":
        return 2 * BOUND * side**2 * 4
    return 8 * (2**17 + 3 * side * (30 * RANK + 200))


def best_of(job):
    """The job's last value and its least time. A first run also pays for fresh pages."""
    least = min(timed(job)[1] for _ in range(RUNS - 1))
    value, seconds = timed(job)
    return value, min(least, seconds)


def cluster(arguments):
    tensor = planted(arguments.side)[0]
    whole = tensor.compute()
    local = {
        name: best_of(lambda o=options: pasd.decompose(whole, n_threads=2, **o).low_rank)
        for name, options in OPTIONS.items()
    }

    def solve(held, options, moved):
        counts = []
        result = pasd.decompose(held, callback=lambda _: counts.append(moved()), **options)
        low_rank = result.low_rank.persist()
        wait(low_rank)
        return low_rank, np.diff(counts, prepend=0)

    def rows():
        with two_workers() as client, traffic() as moved:
            wait(held := tensor.persist())
            for name, options in OPTIONS.items():
                (low_rank, moves), seconds = best_of(partial(solve, held, options, moved))
                expected, threads = local[name]
                times = threads, seconds, seconds / threads
                error = rse(low_rank.compute(), expected)
                megabytes = predicted_bytes(name, arguments.side) / 1e6, moves[-1] / 1e6
                yield name, *times, error, len(moves), *megabytes
                client.cancel(low_rank)

    header = "method, threads (s), workers (s), ratio, difference, steps, model (MB), counted (MB)"
    table(f"Two workers on {arguments.side}³", header.split(", "), rows())


def scaling(arguments):
    sides = round(arguments.side / 10 ** (1 / 3)), arguments.side

    def solve(tensor):
        return best_of(lambda: pasd.decompose(tensor))[1]

    def iteration(tensor):
        pasd.decompose(tensor, callback=(clock := Clock()), **OPTIONS["pasd"])
        return clock.per_iteration

    def rows(place, convert):
        tensors = [convert(planted(side)[0]) for side in sides]
        for name, seconds in {"auto, whole solve": solve, "pasd, one iteration": iteration}.items():
            small, large = map(seconds, tensors)
            yield name, place, small, large, large / small

    def both():
        yield from rows("2 threads", da.Array.compute)
        with two_workers():
            yield from rows("2 workers", da.Array.persist)

    header = ["job", "on", *(f"{side}³ (s)" for side in sides), "ratio"]
    table("Time for ten times the entries", header, both())


def out_of_core(arguments):
    side = round((arguments.gigabytes * 1e9 / 4) ** (1 / 3))
    tensor, truth = planted(side, np.float32, thickness=8)
    limit = f"{arguments.gigabytes / 2:g}GB"

    def rows(folder):
        stored = zarr.create_array(
            folder / "in.zarr",
            shape=tensor.shape,
            chunks=tensor.chunksize,
            dtype="f4",
            compressors=None,
        )
        da.store(tensor, stored, lock=False)
        for name in arguments.methods:
            flags = [f"--{key}={value}" for key, value in OPTIONS[name].items()]
            command = [sys.executable, "-m", "pasd", "decompose", folder / "in.zarr", *flags]
            process = subprocess.Popen(
                [*command, "-o", folder / "out", "--force", "--memory-limit", limit, "-q"]
            )
            with PeakMemory(process.pid) as memory:
                status, seconds = timed(process.wait)
            assert status == 0
            summary = json.loads((folder / "out" / "summary.json").read_text())
            error = da.from_zarr(folder / "out" / "low_rank.zarr") - truth
            squares = da.compute(*((part**2).sum(dtype=float) for part in (error, truth)))
            relative = float(np.sqrt(squares[0] / squares[1]))
            yield name, memory.peak / 1e9, relative, summary["n_iter"], summary["seconds"], seconds

    header = ["method", "peak (GB)", "RSE", "iterations", "solve (s)", "whole command (s)"]
    with tempfile.TemporaryDirectory() as folder:
        table(f"{side}³ float32 in Zarr, with --memory-limit {limit}", header, rows(Path(folder)))


if __name__ == "__main__":
    sections = {"cluster": cluster, "scaling": scaling, "out-of-core": out_of_core}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--side", type=int, default=400)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--methods", nargs="+", choices=OPTIONS, default=["auto"])
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        sections[name](arguments)
