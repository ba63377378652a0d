"""The cores and memory that a run may use, and what it says that it needs."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import pasd
from pasd.blocks import cgroups, resources
from pasd.repair.flat_areas import _regions

MB = 10**6
SECOND = {
    "self": "0::/job/step",
    "job/cpu.max": "50000 100000",
    "job/memory.max": 100 * MB,
    "job/memory.current": 90 * MB,
    "job/memory.stat": f"anon {60 * MB}\nactive_file {10 * MB}\ninactive_file {20 * MB}",
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
}


def first_version(folder):
    return {
        "self": "4:memory:/job\n2:cpu,cpuacct:/job\n0::/",
        f"cpu,cpuacct/{folder}/cpu.cfs_quota_us": 50000,
        f"cpu,cpuacct/{folder}/cpu.cfs_period_us": 100000,
        f"memory/{folder}/memory.limit_in_bytes": 100 * MB,
        f"memory/{folder}/memory.usage_in_bytes": 90 * MB,
        f"memory/{folder}/memory.stat": f"inactive_file 0\ntotal_inactive_file {30 * MB}",
    }


@pytest.mark.parametrize("files", [SECOND, first_version("job"), first_version(".")])
def test_control_groups_limit_cores_and_memory(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "self")
    assert list(cgroups.core_quotas()) == [1]
    assert (resources.usable_cores(), resources.available_memory()) == (1, 40 * MB)


@pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "pasd", "horpca"])
@pytest.mark.parametrize("shape", [(2, 2, 50_000), (70_000, 3)])
def test_estimate_covers_the_peak_on_thin_shapes(method, shape, monkeypatch):
    estimates, tensor = [], np.random.default_rng(0).random(shape)
    pasd.decompose(tensor[:20, ..., :20], method=method, max_iter=3)  # loads the kernels
    monkeypatch.setattr(
        "pasd.verbs.decompose.require_memory", lambda needed, *_: estimates.append(needed)
    )
    tracemalloc.start()
    try:
        pasd.decompose(tensor, method=method, max_iter=3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= estimates[0] < 3 * peak


@pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
def test_restore_takes_many_axes_up_to_its_limit():
    tensor = np.random.default_rng(0).random((2,) * 13)
    assert pasd.restore(tensor).restored.shape == tensor.shape
    with pytest.raises(ValueError, match="at most 16 axes"):
        pasd.restore(np.zeros((2,) * 20))


@pytest.mark.parametrize("share", [0, 0.15, 1])
def test_regions_in_many_axes_are_those_of_ndimage(share):
    marked = np.random.default_rng(0).random((5, 6, 2, 3, 2, 2, 3)) < share
    np.testing.assert_array_equal(_regions(marked), ndimage.label(marked)[0])
