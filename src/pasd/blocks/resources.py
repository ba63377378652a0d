"""The cores and memory that this process may use."""

import ctypes
import os
from contextlib import suppress

import psutil

from pasd.blocks.cgroups import core_quotas, memory_left

OUT_OF_CORE = "run out of core with --memory-limit, or in Python by passing a Dask array"


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *core_quotas()])


def available_memory() -> int:
    """Free bytes on the machine, or within a container's limit if that is fewer."""
    own = psutil.Process().memory_info().rss
    return int(min([psutil.virtual_memory().available, *memory_left(own)]))


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed, which then counts against any limit."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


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
