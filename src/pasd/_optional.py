"""Optional libraries, and what to tell someone who lacks one."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager

# As in pyproject.toml; a test keeps the two the same.
EXTRAS = {
    "science": ("h5py", "netCDF4", "openpyxl", "pandas", "pyarrow", "spectral", "xarray", "zarr"),
    "imaging": ("imagecodecs", "imageio", "pydicom", "tifffile"),
    "video": ("av", "imageio"),
    "dask": ("dask[array,distributed]",),
    "plot": ("matplotlib",),
    "sklearn": ("scikit-learn",),
}


@contextmanager
def needing(extra: str | None, purpose: str) -> Iterator[None]:
    """Turn a failed import into an error that gives the command to run."""
    try:
        yield
    except ModuleNotFoundError as error:
        if extra is None:
            raise
        raise ImportError(
            f"{purpose} needs {error.name}; run: pip install {shlex.join(EXTRAS[extra])} "
            f'(or, in a clone of pasd: pip install ".[{extra}]")'
        ) from error
