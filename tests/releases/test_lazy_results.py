"""A lazy result that a release pickled still computes, though its tasks name private modules."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

ARCHIVES = sorted(Path(__file__).parent.glob("*/lazy_results.zip"))


@pytest.mark.parametrize("name", ["exact", "noisy", "convex"])
@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.parent.name)
def test_the_parts_are_those_that_the_release_computed(archive, name):
    with zipfile.ZipFile(archive) as files:
        pickled, parts = pickle.loads(files.read(f"{name}.pickle"))
    result = pickle.loads(pickled)
    assert len(parts) == 4
    for part, values in parts.items():
        np.testing.assert_allclose(getattr(result, part).compute(), values, atol=1e-12)
