"""The folder of results."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from pasd._atomic import staged
from pasd._casting import nearest
from pasd._optional import needing
from pasd._types import Array
from pasd.blocks.ondisk import is_lazy
from pasd.io.files import require_writable, write_directly
from pasd.io.formats import FORMATS, Format, format_to_write, suffix_of
from pasd.io.source import Source
from pasd.verbs.tensors import working_dtype

SUMMARY, REPORT = "summary.json", "report.html"
_PARTS = ("low_rank", "sparse", "outliers", "restored", "background", "mask")
_COMPANION = ".npy"


@dataclass(frozen=True)
class Outputs:
    """Writes each part of a result like the source."""

    source: Source
    suffix: str
    format: Format

    @classmethod
    def like(cls, source: Source, ending: str | None) -> Self:
        entry = FORMATS[source.format]
        if ending is None:
            default = entry.suffixes[0] if entry.suffixes else ""
            own = suffix_of(source.path)
            suffix = entry.written_as or (own if own in entry.suffixes else default)
            suffix = default if entry.name == "envi" else suffix
        elif ending.lower() in FORMATS:
            suffix = next(iter(FORMATS[ending.lower()].suffixes), "")
            suffix = ".tif" if suffix == ".ome.tif" else suffix
        else:
            suffix = "." + ending.lower().lstrip(".")
        return cls(source, suffix, format_to_write(Path(f"output{suffix}")))

    def check(self) -> None:
        """Fail before the solve if the format lacks its library or cannot hold the shape."""
        with needing(self.format.extra, f"writing {self.format.name} files"):
            module = self.format.load()
        if is_lazy(array := self.source.array):
            require_writable(self.format, array.shape, working_dtype(array.dtype))
        if hasattr(module, "check_shape") and self.format.name != self.source.format:
            module.check_shape(Path(f"output{self.suffix}"), self.source.array.shape)

    def write(self, folder: Path, name: str, array: Array) -> None:
        path = folder / f"{name}{self.suffix}"
        tiff_frames = self.format.name == "frames" and self.source._metadata.get("any_values")
        if tiff_frames or not self.format.pictures:
            write_directly(path, array, self.source, packed=name == "restored")
            return
        picture = _as_picture(array, self.source.array, signed=name == "sparse")
        write_directly(path, picture, self.source)
        exact = array.dtype.kind != "f" and self.format.load().is_exact(path, picture)
        if not exact and name != "background":
            write_directly(folder / f"{name}{_COMPANION}", array, None)


@contextmanager
def results_folder(folder: Path, force: bool, inputs: list[Path]) -> Iterator[Path]:
    """Yield a place to write; what is there replaces the folder's earlier results on success."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give --output the name of a folder")
    earlier = [path for path in sorted(folder.glob("*")) if _is_result(path)]
    for path in inputs:
        target, inside = path.resolve(), folder.resolve()
        if target == inside or any(target.is_relative_to(old.resolve()) for old in earlier):
            raise FileExistsError(
                f"results in {folder} would replace or join {path}; choose another --output"
            )
    if earlier and not force:
        raise FileExistsError(f"{earlier[0]} exists; pass --force to replace the earlier results")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with ExitStack() as stack:
            with writing_to(folder):
                folder.mkdir(parents=True, exist_ok=True)
                stage = stack.enter_context(staged(folder, last=SUMMARY))
            yield stage
            with writing_to(folder):
                stack.close()
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except ConnectionError:  # of a cluster, not of the disk
        raise
    except (OSError, RuntimeError) as error:  # HDF5 and NetCDF report a full disk as the latter
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise OSError(
            f"cannot write to {folder} ({reason}); free some space, or choose another --output"
        ) from error


def _is_result(path: Path) -> bool:
    return path.name in (SUMMARY, REPORT) or path.name.split(".")[0] in _PARTS


def _as_picture(array: Any, original: Any, signed: bool) -> Any:
    """Whole numbers to look at. A signed part is halved and centred on grey, so none is clipped."""
    if array.dtype == bool:
        return array
    dtype = original.dtype if original.dtype in (np.uint8, np.uint16) else np.dtype(np.uint8)
    top, values = np.iinfo(dtype).max, np.real(array)
    if dtype != original.dtype:
        low, high = float(np.nanmin(np.real(original))), float(np.nanmax(np.real(original)))
        values = (values - (0 if signed else low)) * (top / (high - low or 1))
    if signed:
        values = (top + 1) / 2 + values / 2
    if is_lazy(values):
        return values.map_blocks(partial(nearest, dtype=dtype))
    return nearest(values, dtype)
