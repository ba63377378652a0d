import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from helpers import rse, run_pasd


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "pasd", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "decompose" in done.stdout
    assert "numpy" not in done.stderr


def test_demo():
    assert "(10, 10, 10)" in run_pasd("demo").stdout


def test_nifti_keeps_its_affine_and_is_replaced_only_by_force(easy, tmp_path):
    affine = np.array([[0, 2, 0, -9], [1.5, 0, 0, 4], [0, 0, 3, 1], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(easy.tensor, affine), tmp_path / "scan.nii.gz")
    out = tmp_path / "new" / "out"
    command = (
        "decompose",
        tmp_path / "scan.nii.gz",
        "--method",
        "pasd",
        "--rank",
        "5,5,6",
        "-o",
        out,
    )
    assert run_pasd(*command).returncode == 0
    for name in ("low_rank", "sparse"):
        image = nibabel.load(out / f"{name}.nii.gz")
        np.testing.assert_array_equal(image.affine, affine)
        assert rse(image.get_fdata(), getattr(easy, name)) < 1e-5
    assert json.loads((out / "summary.json").read_text())["ranks"] == [3, 3, 3]
    assert "--force" in run_pasd(*command).stderr
    assert run_pasd(*command, "--force").returncode == 0


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("absent.npy", [], "does not exist"),
        ("cut.npy", [], "truncated"),
        ("cut.nii.gz", [], "truncated"),
        ("line.npy", [], "at least 2 axes"),
        ("good.npy", ["--rank", "a"], "whole numbers"),
        ("good.npy", ["--method", "svd"], "unknown method"),
    ],
)
def test_bad_input_is_one_line(name, flags, message, easy, tmp_path):
    np.save(tmp_path / "good.npy", easy.tensor)
    np.save(tmp_path / "line.npy", np.ones(4))
    nibabel.save(nibabel.Nifti1Image(easy.tensor, np.eye(4)), tmp_path / "good.nii.gz")
    for suffix in (".npy", ".nii.gz"):
        (tmp_path / f"cut{suffix}").write_bytes((tmp_path / f"good{suffix}").read_bytes()[:9000])
    done = run_pasd("decompose", tmp_path / name, "-o", tmp_path / "out", *flags)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.glob("out/*"))
