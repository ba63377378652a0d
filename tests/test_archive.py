import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import pasd


@pytest.fixture(scope="module")
def result(easy):
    return pasd.decompose(easy.tensor, method="pasd", mask=easy.sparse < 0.9)


def test_round_trip(result, tmp_path):
    result.save(tmp_path / "result.pasd")
    assert [path.name for path in tmp_path.iterdir()] == ["result.pasd"]
    loaded = pasd.load(tmp_path / "result.pasd")
    for field in fields(result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    assert loaded.certificate(max_iter=10) == result.certificate(max_iter=10)


def test_file_of_format_1_opens():
    loaded = pasd.load(Path(__file__).parent / "data" / "format-1.npz")
    assert (loaded.method, loaded.ranks, loaded.converged) == ("pasd", (1, 1, 1), True)
    np.testing.assert_allclose(loaded.low_rank, np.ones((4, 5, 6)), atol=1e-5)
    assert np.argwhere(loaded.outliers).tolist() == [[1, 2, 3]]
    assert np.argwhere(~loaded.observed).tolist() == [[0, 0, 0]]
    assert loaded.certificate().gap < 1e-4


def test_truncated_foreign_and_newer_files_are_refused(result, tmp_path):
    path = tmp_path / "result.npz"
    result.save(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated"):
        pasd.load(path)
    np.savez(path, header=np.array({"format": "pickled"}, object))
    with pytest.raises(ValueError, match="not a saved decomposition"):
        pasd.load(path)
    np.savez(path, header=json.dumps({"format": "pasd.decomposition", "version": 99}))
    with pytest.raises(ValueError, match="upgrade pasd"):
        pasd.load(path)
