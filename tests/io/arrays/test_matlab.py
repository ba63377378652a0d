"""MAT-files. Those that SciPy ships were written by MATLAB itself."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import pasd

SHIPPED = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
CUBE = np.arange(1.0, 25).reshape((2, 3, 4), order="F")


@pytest.mark.parametrize("version", ["6.1_SOL2", "7.4_GLNX86"])
def test_arrays_have_the_class_and_axes_that_matlab_shows(version):
    array = pasd.read(SHIPPED / f"test3dmatrix_{version}.mat").array
    np.testing.assert_array_equal(array, CUBE, strict=True)
    turns = np.exp(1j * np.pi / 4 * np.arange(9))
    np.testing.assert_allclose(pasd.read(SHIPPED / f"testcomplex_{version}.mat").array[0], turns)
    dense = pasd.read(SHIPPED / f"testmatrix_{version}.mat").array
    np.testing.assert_array_equal(pasd.read(SHIPPED / f"testsparse_{version}.mat").array, dense)


def test_arrays_are_found_in_structs_and_cells(tmp_path):
    scipy.io.savemat(tmp_path / "in.mat", {"s": {"note": "hi", "scan": {"k": CUBE * 1j, "tr": 2}}})
    source = pasd.read(tmp_path / "in.mat")
    assert source.variable == "s.scan.k"
    pasd.write(tmp_path / "out.mat", source.array, like=source)
    saved = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
    np.testing.assert_array_equal(saved["s"]["scan"]["k"], CUBE * 1j)
    cell = pasd.read(SHIPPED / "testcell_7.4_GLNX86.mat", variable="testcell{4}")
    assert cell.array.tolist() == [[1, 2, 3]]


@pytest.fixture
def version_73(tmp_path):
    path = tmp_path / "in.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["s/scan"], file["s/name"] = CUBE.T, np.full((3, 3), 65, "u2")
        file["#refs#/a"] = [[1.0], [2.0]]
        file["c"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        classes = {"s": "struct", "s/scan": "double", "s/name": "char"}
        for name, kind in (classes | {"c": "cell", "#refs#/a": "double"}).items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write((SHIPPED / "testhdf5_7.4_GLNX86.mat").read_bytes()[:128])
    return path


def test_version_73_is_read_as_matlab_shows_it(version_73):
    np.testing.assert_array_equal(pasd.read(version_73).array, CUBE)
    assert pasd.read(version_73, variable="c{1}").array.tolist() == [[1, 2]]
    array = pasd.read(SHIPPED / "testhdf5_7.4_GLNX86.mat").array
    np.testing.assert_allclose(array, [np.pi / 4 * np.arange(9)])
    version_73.write_bytes(version_73.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        pasd.read(version_73)


@pytest.mark.parametrize(
    ("values", "kind", "stored"),
    [
        (CUBE, "double", "f8"),
        (CUBE > 7, "logical", "u1"),
        (CUBE.astype("i2"), "int16", "i2"),
        (CUBE.astype("c8") * (1 + 2j), "single", [("real", "f4"), ("imag", "f4")]),
    ],
)
def test_version_73_in_gives_version_73_out(tmp_path, version_73, values, kind, stored):
    path = tmp_path / "out.mat"
    pasd.write(path, values, like=pasd.read(version_73))
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        assert (file.userblock_size, file["s"].attrs["MATLAB_class"]) == (512, b"struct")
        scan = file["s/scan"]
        assert (scan.shape, scan.dtype) == ((4, 3, 2), np.dtype(stored))
        assert scan.attrs["MATLAB_class"].decode() == kind
    np.testing.assert_array_equal(pasd.read(path).array, values, strict=True)
