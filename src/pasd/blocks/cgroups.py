"""The limits that Linux's control groups, of either version, put on this process.

Containers and batch systems use them, and every group above the process's own binds it too.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# The limit, the usage, and the prefix in memory.stat of figures that include the groups below.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def core_quotas() -> Iterator[int]:
    """Each limit on processor time, rounded up to whole cores."""
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            numbers = [number for name in names for number in _numbers(group / name)]
            if len(numbers) == 2:  # "max" and -1 mean no limit
                yield -(-numbers[0] // numbers[1])


def memory_left(own: int) -> Iterator[int]:
    """Each limit, less what its group uses (or else our `own` bytes), file cache aside."""
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            for limit in _numbers(group / limit_file):
                words = _text(group / "memory.stat").split()
                figures = dict(zip(words[::2], words[1::2], strict=False))
                cache = sum(
                    int(figures.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive")
                )
                usage = _numbers(group / usage_file)
                yield max(limit - (usage[0] - cache if usage else own), 0)


def _groups(controller: str) -> set[Path]:
    """Folders that may not exist: a container often has its own group mounted as the root."""
    groups = {_MOUNT, _MOUNT / controller}
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(name.lstrip("/"))
            groups |= {_MOUNT / controllers / part for part in (own, *own.parents)}
    return groups


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
