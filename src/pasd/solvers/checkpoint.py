"""Saving a solve between iterations, and taking it up again.

The folder holds `checkpoint.npz`, with the solver and its history, and a subfolder with the slabs'
arrays, one file for each slab and name. The subfolder is written first and `checkpoint.npz` is then
replaced in one step, so a kill at any moment leaves a whole checkpoint. `checkpoint.npz` holds the
checksums of the slabs' files and, as a zip file, its own.
"""

import errno
import hashlib
import json
import re
import time
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pasd._disk.atomic import flush, save_array, staged
from pasd._disk.checked_npz import read_checked
from pasd._disk.scratch import claimed
from pasd._types import StrPath
from pasd.blocks.slabs import Slab
from pasd.solvers.loop import Solver, Step
from pasd.solvers.problem import Problem
from pasd.solvers.snapshot import decode, encode

# Raise it when a saved state would no longer mean the same: when the solvers' classes or fields,
# the slabs' arrays, the settings or the scaling of the data change.
STATE_VERSION = 2
_FILE, _SLABS = "checkpoint.npz", "checkpoint-slabs-"
_OVERHEAD = 0.1  # the share of the time that saving may take

# Each slab's first row, its end row, and the checksum of each of its arrays by name.
Saved = list[tuple[int, int, dict[str, int]]]


@contextmanager
def checkpoint_folder(path: StrPath | None) -> Iterator[Path | None]:
    """The folder, made if need be, and kept from other runs."""
    if path is None:
        yield None
        return
    if (folder := Path(path)).is_file():
        raise FileExistsError(f"{folder} is a file; give `checkpoint` the name of a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(claimed(folder, "checkpoint"))
        except OSError as error:  # a finished run can still be read from a full or read-only disk
            if error.errno not in (errno.EACCES, errno.EROFS, errno.ENOSPC):
                raise
        yield folder


class Checkpoint:
    def __init__(self, folder: Path, problem: Problem, method: str, axes: tuple[int, ...]) -> None:
        self._folder, self._problem, self._due = folder.absolute(), problem, 0.0
        self._steps_saved = 0
        slabs = problem.slabs
        rows = b"".join(slabs.sum(_digests))
        data = [slabs.shape, axes, slabs.dtype.str, problem.unit, hashlib.sha256(rows).hexdigest()]
        options = {"method": method, **asdict(problem.settings)}
        self._identity = json.loads(json.dumps({"data": data, "options": options}))

    def resume(self) -> tuple[Solver, list[Step]] | None:
        """The saved solver and its steps. None if there is none, or it is of another version."""
        path = self._folder / _FILE
        if not path.exists():
            return None
        try:
            arrays = read_checked(path)
            header = json.loads(str(arrays["header"]))
            # First, as another version may describe the same data and options differently.
            if dict(header).get("version") != STATE_VERSION:
                warnings.warn(
                    f"the checkpoint in {self._folder} was saved by another release of pasd and "
                    "cannot be resumed; the solve starts again, and replaces it",
                    stacklevel=1,
                )
                return None
            differences = [key for key, value in self._identity.items() if header[key] != value]
            if not differences:
                if any(names for *_, names in header["slabs"]):
                    self._problem.slabs.sum(_load, self._folder / header["folder"], header["slabs"])
                solver, steps = decode(header["state"], arrays, self._problem)
                return solver, steps
        except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"the checkpoint in {self._folder} is damaged, or the workers cannot see it "
                f"({error}); put it on a shared disk, or delete it to start again"
            ) from error
        raise ValueError(
            f"the checkpoint in {self._folder} is of other {' and '.join(differences)}; "
            "repeat the call that made it, or give `checkpoint` another folder"
        )

    def save(self, solver: Solver, steps: list[Step], force: bool = False) -> None:
        """Save if `force`, or if enough time has passed to make it cheap."""
        start = time.monotonic()
        if len(steps) == self._steps_saved or (start < self._due and not force):
            return
        name = _SLABS + uuid.uuid4().hex
        (self._folder / name).mkdir()
        try:
            slabs = self._problem.slabs.sum(_save, self._folder / name)
        except BaseException:
            _remove_slabs(self._folder / name)
            raise
        flush(self._folder / name)
        arrays: dict[str, Any] = {}
        state = encode((solver, steps), arrays)
        header = {
            **self._identity,
            "version": STATE_VERSION,
            "folder": name,
            "slabs": slabs,
            "state": state,
        }
        with staged(self._folder) as stage:
            np.savez(stage / _FILE, header=json.dumps(header), **arrays)
        for old in self._folder.glob(f"{_SLABS}*"):
            if old.name != name:
                _remove_slabs(old)
        self._steps_saved = len(steps)
        self._due = start + (time.monotonic() - start) / _OVERHEAD


def _remove_slabs(folder: Path) -> None:
    """By the form of their names, so that nothing else goes with them."""
    if re.fullmatch(_SLABS + "[0-9a-f]{32}", folder.name) and not folder.is_symlink():
        with suppress(OSError):
            for path in list(folder.iterdir()):
                if re.fullmatch(r"\d+-\d+\.npy", path.name):
                    path.unlink()
            folder.rmdir()


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _digests(slab: Slab) -> list[bytes]:
    """By row, so that the whole does not depend on how the tensor is cut."""
    return [hashlib.sha256(row).digest()[:8] for row in slab["data"]]


def _save(slab: Slab, folder: Path) -> Saved:
    names = [name for name in slab.arrays if name != "data"]
    if names and not folder.is_dir():
        raise OSError(f"a worker cannot see {folder.parent}; put `checkpoint` on a shared disk")
    checksums = {}
    for number, name in enumerate(names):
        save_array(path := folder / f"{slab.rows.start}-{number}.npy", slab[name])
        flush(path)
        checksums[name] = _checksum(path)
    return [(slab.rows.start, slab.rows.stop, checksums)]


def _load(slab: Slab, folder: Path, saved: Saved) -> None:
    """The slabs may be cut differently now, so each gathers its rows from those that held them."""
    first, end = slab.rows.start, slab.rows.stop
    for name in saved[0][2]:
        pieces = []
        for start, stop, checksums in saved:
            if start < end and first < stop:
                path = folder / f"{start}-{list(checksums).index(name)}.npy"
                if _checksum(path) != checksums[name]:
                    raise ValueError(f"{path.name} fails its checksum")
                whole = np.load(path, mmap_mode="r")
                pieces.append(whole[max(first - start, 0) : end - start])
        slab[name] = np.concatenate(pieces)
