import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import pasd

CUBE = np.ones((3, 4, 5))


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (np.empty((0, 3)), {}, "empty"),
        (np.ones(5), {}, "at least 2 axes"),
        (3.0, {}, "at least 2 axes"),
        ([[1, 2], [3]], {}, "rectangular"),
        (np.array([["a", "b"]] * 2), {}, "array of numbers"),
        (CUBE.astype(object), {}, "array of numbers"),
        (CUBE * np.inf, {}, "60 infinite entries"),
        (CUBE * np.nan, {}, "every entry is missing"),
        (CUBE, {"mask": CUBE == 0}, "every entry is missing"),
        (CUBE, {"mask": np.ones((3, 4), bool)}, r"mask has shape \(3, 4\)"),
        (CUBE, {"mask": CUBE / 2}, "only True"),
        (CUBE, {"rank": 0}, "at least 1"),
        (CUBE, {"rank": 2.5}, "whole number"),
        (CUBE, {"rank": (2, 2)}, "2 entries"),
        (CUBE, {"method": "svd"}, "unknown method.*pasd"),
        (CUBE, {"method": "snn", "rank": 2}, "does not use `rank`"),
        (CUBE, {"method": "rstd", "schedule": "paper"}, "does not use `schedule`"),
        (CUBE, {"method": "pasd", "schedule": "quick"}, "unknown schedule"),
        (CUBE, {"method": "pasd", "weights": -1}, "positive"),
        (CUBE, {"method": "rpca", "modes": (0, 1)}, "one axis"),
        (CUBE, {"modes": (0, 3)}, "from 0 to 2"),
        (CUBE, {"modes": (2, -1)}, "twice"),
        (CUBE, {"modes": ()}, "must include an axis"),
        (CUBE, {"tol": np.nan}, "positive"),
        (CUBE, {"max_iter": 0}, "at least 1"),
        (CUBE, {"n_threads": 0}, "at least 1"),
        (CUBE, {"callback": 1}, "function"),
        (CUBE, {"random_state": -1}, "random_state"),
    ],
)
def test_error_names_the_cause(tensor, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pasd.decompose(tensor, **options)


def test_job_too_large_is_refused_before_it_allocates():
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ TB of memory"):
        pasd.decompose(np.broadcast_to(1.0, (10_000,) * 3))


@pytest.mark.parametrize("verb", ["decompose", "restore", "foreground"])
def test_lazy_array_past_the_limit_is_refused(verb, tmp_path):
    shape = (100_000,) * 3
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=True)
    lazy = da.zeros(shape, dtype="f4", chunks=10_000)
    store = zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="f4")
    read = pasd.read(tmp_path / "a.h5", lazy=True).array
    with h5py.File(tmp_path / "a.h5") as file:
        for huge in file["a"], store, lazy, xr.DataArray(lazy), read:
            with pytest.raises(ValueError, match=r"tensor of shape .* 4 PB, and at most 32 TB"):
                getattr(pasd, verb)(huge)
        with pytest.raises(ValueError, match=r"mask of shape .* at most 32 TB"):
            getattr(pasd, verb)(np.ones((3, 5, 5)), mask=file["a"])
