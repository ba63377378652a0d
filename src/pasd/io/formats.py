"""The table of formats.

Each module that it names has `read(path, request) -> Source` and, unless the format is read only,
`write(path, array, like, packed)`. `like` is the source to imitate, of any format, or None. The
array has its shape, except that a mask of a video has no channels. With `packed` the values are
stored as the source's were (type, scale factor), by rounding and clipping; otherwise exactly.
A format that cannot hold every shape has `check_shape(path, shape)`, which is called before
`write`, and by the command before the solve.
One that `streams` heeds `Request.lazy`, and its writer may be given `Pieces` for an array.
If its lazy array depends on other files than `path`, it lists them all in `Source._files`.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from pasd.io.source import Refusal, Source


class Format(NamedTuple):
    """`options` are the fields of `Request` that it takes. Results of a format that is read only
    are written with the suffix `written_as`."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    extra: str | None = None
    options: tuple[str, ...] = ()
    pictures: bool = False
    written_as: str | None = None

    @property
    def streams(self) -> bool:
        return self.module.rpartition(".")[2] in _STREAMING

    def load(self) -> ModuleType:
        return import_module(f"pasd.io.{self.module}")

    def check_shape(self, path: Path, shape: tuple[int, ...], like: Source | None) -> None:
        if self.name == "frames" and like and has_tiff_frames(like):
            return  # which hold any number of bands
        if hasattr(module := self.load(), "check_shape"):
            module.check_shape(path, shape)


_STREAMING = ("npy", "hdf5", "netcdf", "zarr", "envi", "nifti", "tiff", "video", "frames")
_NAMED, _CLIP = ("variable",), ("frames", "scale")
_TABLE = ("variable", "index", "period", "step", "encoding", "separator", "decimal", "date_format")
_TABLES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".xlsx", ".parquet")
_VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm")
_OLD_VIDEOS = (".mpg", ".mpeg", ".wmv", ".ogv")
_IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".webp")
_LOSSY = {".jpg", ".jpeg", *_VIDEOS} - {".mkv"}
_CUBES = (".hdr", ".img", ".raw", ".dat", ".bil", ".bip", ".bsq")

FORMATS = {
    entry.name: entry
    for entry in (
        Format("npy", "arrays.npy", (".npy",)),
        Format("npz", "arrays.npz", (".npz",), None, _NAMED),
        Format("matlab", "arrays.matlab", (".mat",), "science", _NAMED),
        Format("hdf5", "arrays.hdf5", (".h5", ".hdf5", ".hdf", ".he5"), "science", _NAMED),
        Format("netcdf", "arrays.netcdf", (".nc", ".nc4", ".cdf"), "science", _NAMED),
        Format("zarr", "arrays.zarr", (".zarr",), "science", _NAMED),
        Format("envi", "scans.envi", _CUBES, "science"),
        Format("table", "table", _TABLES, "science", _TABLE),
        Format("nifti", "scans.nifti", (".nii.gz", ".nii")),
        Format(
            "tiff",
            "scans.tiff",
            (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".btf"),
            "imaging",
            _NAMED,
        ),
        Format(
            "dicom",
            "scans.dicom",
            (".dcm", ".dicom", ".ima"),
            "imaging",
            _NAMED,
            written_as=".nii.gz",
        ),
        Format("video", "pictures.video", _VIDEOS, "video", _CLIP, pictures=True),
        Format("older video", "pictures.video", _OLD_VIDEOS, "video", _CLIP, written_as=".mp4"),
        Format("gif", "pictures.gif", (".gif",), "video", _CLIP, pictures=True),
        Format("image", "pictures.image", _IMAGES, "imaging", ("scale",), pictures=True),
        Format("frames", "pictures.frames", (), "imaging", _CLIP, pictures=True),
    )
}
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def suffix_of(path: Path) -> str:
    """The ending that names a format, in lower case, or ""."""
    endings = (suffix for entry in FORMATS.values() for suffix in entry.suffixes)
    return max(filter(path.name.lower().endswith, endings), key=len, default="")


def format_to_read(path: Path) -> Format:
    if path.is_dir():
        if any((path / mark).exists() for mark in ZARR_MARKS):
            return FORMATS["zarr"]
        return FORMATS["dicom" if any(map(is_dicom, visible_files(path))) else "frames"]
    if is_dicom(path):
        return FORMATS["dicom"]
    if not suffix_of(path) and path.with_name(f"{path.name}.hdr").exists():
        return FORMATS["envi"]
    return _by_suffix(path)


def format_to_write(path: Path) -> Format:
    """A path with no ending is a folder of frames."""
    entry = _by_suffix(path) if path.suffix else FORMATS["frames"]
    if entry.written_as:
        raise Refusal(f"{entry.name} files are read only; write {entry.written_as} instead")
    return entry


def has_tiff_frames(source: Source) -> bool:
    names = source.labels[0] if source.format == "frames" else ()
    return bool(names) and all(suffix_of(Path(name)) in FORMATS["tiff"].suffixes for name in names)


def holds_any_values(format: Format, like: Source) -> bool:
    """Formats of pictures hold only pixels, except a folder that is written as TIFF frames."""
    return not format.pictures or (format.name == "frames" and has_tiff_frames(like))


def keeps_pixels(suffix: str, is_mask: bool) -> bool:
    """Whether pictures read back the same. GIF reduces the colours to 256 in each frame."""
    return is_mask if suffix == ".gif" else suffix not in _LOSSY


def visible_files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]


def is_dicom(path: Path) -> bool:
    """DICOM files often have no ending, or a number for one."""
    if suffix := suffix_of(path):
        return suffix in FORMATS["dicom"].suffixes
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _by_suffix(path: Path) -> Format:
    for entry in FORMATS.values():
        if suffix_of(path) in entry.suffixes:
            return entry
    known = " ".join(entry.suffixes[0] for entry in FORMATS.values() if entry.suffixes)
    raise Refusal(f"{path} has no known ending; convert or rename it to one such as: {known}")
