"""Noticing that a lazy input no longer gives the values that a result was made from.

A caller's Dask array does not tell which files it reads, so its values are all there is to go by.
A checksum would be too strict: an input that is itself computed may round differently each time.
"""

import uuid
from functools import partial
from typing import Any

import dask
import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

_RUNS = 64
_ROUNDINGS, _SUMMATION_ERROR = 32, 1e-10
_LARGEST = 1e150  # whose square is still finite


def fingerprint(block: Array) -> Array:
    """For each run of entries: weighted sums of the values and of the gaps, and a norm."""
    entries = np.ravel(block)
    entries = entries.view(entries.real.dtype)
    if entries.dtype not in (np.float32, np.float64):
        entries = entries.astype(float)
    return np.array([_sums(run) for run in np.array_split(entries, _RUNS)])


@kernel
def _sums(run: Array) -> tuple[float, float, float]:
    total = gaps = squares = 0.0
    slope = 1 / max(len(run), 1)
    for i in range(len(run)):
        weight = 1 + slope * i  # a ramp, so that order matters
        value: Any = np.float64(run[i])
        gap = not abs(value) < _LARGEST
        value = 0.0 if gap else value
        total, gaps, squares = total + weight * value, gaps + weight * gap, squares + value**2
    return total, gaps, np.sqrt(squares)


def require_same(block: Array, before: Array) -> None:
    now = fingerprint(block)
    epsilon = float(np.finfo(block.dtype).eps) if block.dtype.kind in "fc" else 0
    slack = max(_ROUNDINGS * epsilon, _SUMMATION_ERROR) * before[:, 2]
    moved = np.abs(now - before)
    if np.any(moved[:, 0] > slack) or np.any(moved[:, 1] > 0.5):
        raise OSError(
            "the input has changed since the solve read it, and this lazy result is rebuilt from "
            "it; solve again, and compute or write all that you need before you overwrite an input"
        )


def verified(*arrays: Any) -> list[Any]:
    """Read the Dask arrays once, and return them with chunks that raise if they ever differ."""
    take = dask.delayed(fingerprint)
    taken = dask.compute(*(list(map(take, array.to_delayed().ravel())) for array in arrays))
    checked = []
    for array, prints in zip(arrays, taken, strict=True):
        check = partial(_checked, dict(zip(np.ndindex(array.numblocks), prints, strict=True)))
        checked.append(array.map_blocks(check, name=f"verified-{uuid.uuid4().hex}", meta=array))
    return checked


def _checked(prints: dict[Any, Array], block: Array, block_id: tuple[int, ...] = ()) -> Array:
    require_same(block, prints[block_id])
    return block
