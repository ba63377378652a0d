"""Work arrays outside the heap."""

import mmap
import pickle

import numpy as np
import pytest

from pasd.linalg.pages import concatenate_freeing, empty_off_heap, moved_off_heap


@pytest.mark.parametrize("huge_pages", [True, False])
@pytest.mark.parametrize("rows", [0, 3, 70, 300])
def test_they_behave_as_numpy_arrays(rows, huge_pages, monkeypatch):
    if not huge_pages:
        monkeypatch.delattr(mmap, "MADV_HUGEPAGE", raising=False)
    parts = np.random.default_rng(0).normal(size=(3, rows, 1001)).astype(np.complex64)
    whole = concatenate_freeing([piece for part in parts for piece in moved_off_heap(part)])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(whole)), np.concatenate(parts))
    empty = empty_off_heap((rows, 1001), np.complex64)
    assert (empty.shape, empty.dtype) == (parts[0].shape, parts.dtype)
    assert empty.flags.carray
