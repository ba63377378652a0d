"""What is said of a convex fit: its noise, and one diagnosis that the command repeats."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import pasd
from helpers import rse, run_pasd


def photograph():
    """A smooth colour picture, and a copy with lost pixels."""
    rng = np.random.default_rng(0)
    layers = sum(s * gaussian_filter(rng.normal(size=(70, 90, 3)), (s, s, 1)) for s in (2, 5))
    picture = 128 + 40 * layers / layers.std()
    lost = rng.random((70, 90, 1)) < 0.1
    return picture, np.where(lost, rng.uniform(0, 255, picture.shape), picture)


def test_a_plaid_warns():
    with pytest.warns(pasd.ConvergenceWarning, match="still has structure.*method='auto'"):
        assert len(pasd.decompose(photograph()[1], method="horpca").warnings) == 1


@pytest.mark.parametrize("method", ["pasd", "tnn", "rpca", "horpca"])
def test_pure_noise_warns(method):
    with pytest.warns(pasd.ConvergenceWarning, match="finds no low-rank structure"):
        pasd.decompose(np.random.default_rng(0).normal(size=(20, 22, 24)), method=method)


def test_the_noise_does_not_jump_as_half_of_the_sparse_part_becomes_zero():
    _, damaged = photograph()
    zeros, marked = [], []
    for weight in 11, 10, 9, 8:
        result = pasd.decompose(damaged, method="tnn", weights=1.5 * weight)
        zeros.append(np.mean(np.abs(damaged - result.low_rank) < 1e-2))
        marked.append(result.outliers.mean())
        assert result.noise_level > 0.5
    assert zeros[0] < 0.5 < zeros[-1]
    assert np.ptp(marked) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"method": "tnn"}, "Approximate split"),
        ({"method": "horpca"}, "Doubtful split"),
        ({"rank": 1}, "Split at the given rank"),
    ],
)
@pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
def test_the_command_gives_the_diagnosis_of_python(options, verdict, tmp_path):
    picture, damaged = photograph()
    np.save(tmp_path / "in.npy", damaged)
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    run = run_pasd("decompose", "in.npy", *flags, "--json", "-v", "-o", "out", cwd=tmp_path)
    summary, result = json.loads(run.stdout), pasd.decompose(damaged, **options)
    assert summary["verdict"].startswith(verdict)
    assert len(summary["warnings"]) == len(result.warnings) == (verdict != "Approximate split")
    assert "leave it out" not in run.stderr
    assert ("descent: " in run.stderr) == ("rank" in options)
    assert result.warnings or rse(result.low_rank, picture) < rse(damaged, picture) / 3
