"""Reading an .npz file of our own, so that damage anywhere in it is noticed."""

import errno
import math
import os
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pasd._types import Array

_END_MARK, _END_BYTES = b"PK\5\6", 22  # the record that ends a zip file


def read_checked(path: Path) -> dict[str, Array]:
    """The arrays by name. Damage is a ValueError; nothing is unpickled."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_all_members(file, archive)
                if name := archive.testzip():  # NumPy would act on a header before its checksum
                    raise ValueError(f"{name} fails its checksum")
                return {
                    member.filename.removesuffix(".npy"): _array(archive, member)
                    for member in archive.infolist()
                }
        except MemoryError:
            raise
        except Exception as error:  # zipfile, its codecs and NumPy's parser each have their own
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # of the disk, not of the file
            raise ValueError(str(error) or type(error).__name__) from error


def _require_all_members(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """A zip file's directory has no checksum, and one wrong length in it hides later members."""
    file.seek(-_END_BYTES, os.SEEK_END)
    end = file.read()
    if end.startswith(_END_MARK) and int.from_bytes(end[10:12], "little") != len(archive.filelist):
        raise ValueError("its list of arrays is incomplete")


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    npy = np.lib.format
    with archive.open(member) as file:
        short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not hold the shape {shape} that it states")
        file.seek(0)
        array: Array = npy.read_array(file, allow_pickle=False)
    return array
