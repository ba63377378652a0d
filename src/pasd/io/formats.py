"""The table of formats."""

from importlib import import_module
from pathlib import Path

from pasd._atomic import staged
from pasd._types import Array, StrPath
from pasd.io.source import Source

_MODULES = {".npy": "npy", ".nii": "nifti", ".nii.gz": "nifti"}


def suffix_of(path: Path) -> str:
    for suffix in _MODULES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise ValueError(f"{path} is in no known format; the endings are {', '.join(_MODULES)}")


def read(path: StrPath) -> Source:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    module = import_module(f"pasd.io.{_MODULES[suffix_of(path)]}")
    try:
        source: Source = module.read(path)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(
            f"cannot read {path}: it may be truncated or damaged ({error}); copy or export it again"
        ) from error
    return source


def write(path: StrPath, array: Array, *, like: Source | None = None) -> None:
    path = Path(path)
    module = import_module(f"pasd.io.{_MODULES[suffix_of(path)]}")
    with staged(path.parent) as stage:
        module.write(stage / path.name, array, like)
