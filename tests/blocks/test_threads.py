"""Slabs in memory, of input that has to be copied."""

import tracemalloc

import numpy as np
import pytest

import pasd
from pasd.blocks.layout import Layout
from pasd.blocks.threads import threaded_slabs

SHAPE = (60, 240, 50)
FORMS = {
    "another order of the axes": lambda x: (x, {}),
    "Fortran's order": lambda x: (np.asfortranarray(x), {}),
    "tiny units": lambda x: (x * 2.0**-40, {}),
    "a mask": lambda x: (x, {"mask": np.random.default_rng(0).random(x.shape) < 0.9}),
    "a masked array": lambda x: (np.ma.masked_greater(x, 0.9), {}),
    "a first axis of one": lambda x: (x[None], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_copy_is_gone_before_the_last_part_is_made(form, monkeypatch):
    monkeypatch.setattr("pasd.linalg.pages._HEAP_LIMIT", 0)  # tracemalloc cannot see a mapping
    tensor, options = FORMS[form](pasd.synthetic(SHAPE, 3).tensor)
    pasd.decompose(tensor, n_threads=1, **options)  # loads the kernels
    tracemalloc.start()
    try:
        result = pasd.decompose(tensor, n_threads=1, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3.6 * tensor.nbytes

    seen = options.get("mask", True) & ~np.ma.getmaskarray(tensor)
    rest = np.ma.getdata(tensor) - result.sparse - result.low_rank
    np.testing.assert_array_equal(result.noise, np.where(seen, rest, 0))
    assert not result.sparse[~seen].any()
    assert all(part.flags.c_contiguous for part in (result.low_rank, result.sparse, result.noise))


@pytest.mark.parametrize("unit", [1.0, 2.0**-40])
@pytest.mark.parametrize("form", FORMS)
def test_the_data_is_the_same_with_and_without_room_for_a_copy(form, unit):
    tensor, options = FORMS[form](np.random.default_rng(0).random(SHAPE))
    mask, given = options.get("mask"), np.ma.getdata(tensor).copy()
    expected = np.where(options.get("mask", True), np.ma.filled(tensor, np.nan), np.nan) / unit
    with threaded_slabs(tensor, mask, Layout.of(tensor.shape), tensor.dtype, 2) as slabs:
        slabs.divide(unit)
        for needed in False, True, True, False:
            slabs.make_room(needed)
            (data,) = slabs.collect(lambda slab: [slab["data"]], [float])
            np.testing.assert_array_equal(data, expected)
    np.testing.assert_array_equal(np.ma.getdata(tensor), given)
