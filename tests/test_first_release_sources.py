"""A `Source` that the first release pickled serves as `like`, just as one read today does."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest

import pasd
from pasd.io.files import write_directly

ARCHIVE = Path(__file__).parent / "data" / "release-sources.zip"
# Each file, and the ending under which to write another like it.
ENDINGS = {
    "plain.npy": ".npy",
    "deflated.npz": ".npz",
    "struct.mat": ".mat",
    "scaled.h5": ".h5",
    "classic.nc": ".nc",
    "labelled.zarr": ".zarr",
    "plain.zarr": ".zarr",
    "scaled.nii": ".nii",
    "geo.tif": ".tif",
    "cube.hdr": ".hdr",
    "slice.dcm": ".nii",
    "timed.gif": ".gif",
    "still.gif": ".gif",
    "pngs": "",
    "tifs": "",
    "slow.mkv": ".avi",
    "wide.csv": ".csv",
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
    return folder


def written(folder, ending, like, packed):
    folder.mkdir()
    write_directly(folder / f"out{ending}", like.array, like, packed)
    files = filter(Path.is_file, folder.rglob("*"))
    dated = 116 if ending == ".mat" else 0  # its opening text has the time of day
    return {file.relative_to(folder): file.read_bytes()[dated:] for file in files}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ENDINGS)
def test_it_gives_the_same_file_as_a_fresh_read(saved, tmp_path, name, packed):
    old, fresh = pickle.loads((saved / f"{name}.pickle").read_bytes()), pasd.read(saved / name)
    assert set(map(type, old._metadata)) == set(map(type, fresh._metadata))
    expected = written(tmp_path / "fresh", ENDINGS[name], fresh, packed)
    assert written(tmp_path / "old", ENDINGS[name], old, packed) == expected
    again = pickle.loads(pickle.dumps(old))
    assert written(tmp_path / "again", ENDINGS[name], again, packed) == expected


def test_it_opens_before_pasd_is_imported(saved, tmp_path):
    script = (
        "import pickle, sys; source = pickle.load(sys.stdin.buffer); "
        "import pasd; pasd.write(sys.argv[1], source.array, like=source)"
    )
    pickled = (saved / "scaled.nii.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", script, tmp_path / "out.nii"], input=pickled, check=True)
    np.testing.assert_equal(nibabel.load(tmp_path / "out.nii").affine, np.diag([-2, 3, 4, 1]))


def test_the_task_of_a_lazy_one_is_refused_with_the_remedy():
    """A whole lazy source would hold absolute paths, so this is only its reference to a task."""
    with pytest.raises(pickle.UnpicklingError, match=r"pasd\.read\(path, lazy=True\)"):
        pickle.loads(b"cpasd.io.deferred\n_read_frames\n.")
