"""Saving a solve between iterations, and taking it up again.

The folder holds `checkpoint.npz`, with the solver and its history, and a subfolder with the slabs'
arrays, one file for each slab and name. The subfolder is written first and `checkpoint.npz` is then
replaced in one step, so a kill at any moment leaves a whole checkpoint.
"""

import hashlib
import json
import shutil
import time
import uuid
import zipfile
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pasd._atomic import flush, staged
from pasd.blocks.slabs import Slab
from pasd.solvers.loop import Solver, Step
from pasd.solvers.problem import Problem
from pasd.solvers.snapshot import decode, encode

_FILE, _SLABS = "checkpoint.npz", "checkpoint-slabs-"
_OVERHEAD = 0.1  # the share of the time that saving may take

Saved = list[tuple[int, int, list[str]]]  # each slab's first row, end row, and names of arrays


class Checkpoint:
    def __init__(self, folder: Path, problem: Problem, method: str, axes: tuple[int, ...]) -> None:
        self._folder, self._problem, self._due = folder.absolute(), problem, 0.0
        slabs = problem.slabs
        rows = b"".join(slabs.sum(_digests))
        data = [slabs.shape, axes, slabs.dtype.str, problem.unit, hashlib.sha256(rows).hexdigest()]
        options = {"method": method, **asdict(problem.settings)}
        self._identity = json.loads(json.dumps({"data": data, "options": options}))

    def resume(self) -> tuple[Solver, list[Step]] | None:
        """The saved solver and its steps. None if there is none, or if other code wrote it."""
        path = self._folder / _FILE
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            differences = [key for key, value in self._identity.items() if header[key] != value]
            if not differences and header["code"] == _code_digest():
                if any(names for *_, names in header["slabs"]):
                    self._problem.slabs.sum(_load, self._folder / header["folder"], header["slabs"])
                solver, steps = decode(header["state"], arrays, self._problem)
                return solver, steps
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise ValueError(
                f"the checkpoint in {self._folder} is damaged, or the workers cannot see it "
                f"({error}); put it on a shared disk, or delete it to start again"
            ) from error
        if differences:
            raise ValueError(
                f"the checkpoint in {self._folder} is of other {' and '.join(differences)}; "
                "repeat the call that made it, or give `checkpoint` another folder"
            )
        return None

    def save(self, solver: Solver, steps: list[Step], force: bool = False) -> None:
        """Save if `force`, or if enough time has passed to make it cheap."""
        start = time.monotonic()
        if start < self._due and not force:
            return
        name = _SLABS + uuid.uuid4().hex
        (self._folder / name).mkdir()
        slabs = self._problem.slabs.sum(_save, self._folder / name)
        arrays: dict[str, Any] = {}
        state = encode((solver, steps), arrays)
        header = {
            **self._identity,
            "code": _code_digest(),
            "folder": name,
            "slabs": slabs,
            "state": state,
        }
        with staged(self._folder) as stage:
            np.savez(stage / _FILE, header=json.dumps(header), **arrays)
        for old in self._folder.glob(f"{_SLABS}*"):
            if old.name != name:
                shutil.rmtree(old, ignore_errors=True)
        self._due = start + (time.monotonic() - start) / _OVERHEAD


@cache
def _code_digest() -> str:
    """A solver's state means something only to the code that made it."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def _digests(slab: Slab) -> list[bytes]:
    """By row, so that the whole does not depend on how the tensor is cut."""
    return [hashlib.sha256(row).digest()[:8] for row in slab["data"]]


def _save(slab: Slab, folder: Path) -> Saved:
    names = [name for name in slab.arrays if name != "data"]
    if names and not folder.is_dir():
        raise OSError(f"a worker cannot see {folder.parent}; put `checkpoint` on a shared disk")
    for number, name in enumerate(names):
        np.save(path := folder / f"{slab.rows.start}-{number}.npy", slab[name])
        flush(path)
    return [(slab.rows.start, slab.rows.stop, names)]


def _load(slab: Slab, folder: Path, saved: Saved) -> None:
    """The slabs may be cut differently now, so each gathers its rows from those that held them."""
    first, end = slab.rows.start, slab.rows.stop
    for name in saved[0][2]:
        pieces = []
        for start, stop, names in saved:
            if start < end and first < stop:
                whole = np.load(folder / f"{start}-{names.index(name)}.npy", mmap_mode="r")
                pieces.append(whole[max(first - start, 0) : end - start])
        slab[name] = np.concatenate(pieces)
