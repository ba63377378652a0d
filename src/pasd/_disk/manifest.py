"""Telling a folder that we wrote from one that holds anything else.

A folder of frames or a Zarr store gets a hidden list of its entries and their sizes.
"""

import json
from collections.abc import Iterator
from pathlib import Path

_NAME = ".pasd-manifest"
_LITTER = (".DS_Store", "Thumbs.db")  # left by merely looking at a folder
_FOLDER, _LINK = -1, -2


def write_manifest(folder: Path) -> None:
    # Zarr warns of a stray file in a group, and never looks for one in an array.
    path = next(iter(zarr_arrays(folder)), folder) / _NAME
    sizes = {entry.relative_to(folder).as_posix(): _size(entry) for entry in entries_of(folder)}
    path.write_text(json.dumps(sizes))


def manifest_of(folder: Path) -> Path | None:
    places = (folder, *zarr_arrays(folder))
    return next((place / _NAME for place in places if (place / _NAME).is_file()), None)


def foreign_entry(folder: Path) -> Path | None:
    """Something in the folder that we did not write, or whose size has changed since."""
    written, own = {}, None
    if manifest := manifest_of(folder):
        try:
            written, own = dict(json.loads(manifest.read_bytes())), manifest
        except (ValueError, TypeError):
            return manifest
    for path in entries_of(folder):
        if path != own and written.get(path.relative_to(folder).as_posix()) != _size(path):
            return path
    return None


def entries_of(folder: Path) -> Iterator[Path]:
    """All that a folder holds, at any depth. Links are not followed."""
    for path in sorted(folder.iterdir()):
        if path.name not in _LITTER or not path.is_file():
            yield path
        if path.is_dir() and not path.is_symlink():
            yield from entries_of(path)


def zarr_arrays(node: Path) -> Iterator[Path]:
    """The folders of the arrays in a Zarr store; none, for any other folder."""
    if (node / ".zarray").is_file() or _node_type(node) == "array":
        yield node
    elif (node / ".zgroup").is_file() or (node / "zarr.json").is_file():
        for child in sorted(node.iterdir()):
            if child.is_dir() and not child.is_symlink():
                yield from zarr_arrays(child)


def _node_type(node: Path) -> object:
    try:
        return json.loads((node / "zarr.json").read_bytes())["node_type"]
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _size(path: Path) -> int:
    return _LINK if path.is_symlink() else _FOLDER if path.is_dir() else path.stat().st_size
