"""The cores and memory that this process may use."""

import os
from pathlib import Path

import psutil

OUT_OF_CORE = "run out of core with --memory-limit, or in Python by passing a Dask array"
_CGROUP = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = _numbers(_CGROUP / "cpu.max")
    return min(cores, -(-quota[0] // quota[1])) if len(quota) == 2 else cores


def available_memory() -> int:
    """Free bytes on the machine, or within a container's limit if that is fewer."""
    limits = _numbers(_CGROUP / "memory.max") + _numbers(_CGROUP / "memory/memory.limit_in_bytes")
    used = psutil.Process().memory_info().rss
    return int(min([psutil.virtual_memory().available, *(limit - used for limit in limits)]))


def require_memory(needed: float, task: str, remedy: str) -> None:
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{task} needs about {in_bytes(needed)} of memory, "
            f"and {in_bytes(available)} is available; {remedy}"
        )


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit()]
    except OSError:
        return []
