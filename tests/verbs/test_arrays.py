"""Arrays of other libraries."""

import numpy as np
import pytest
import xarray as xr

import pasd
from helpers import rse


@pytest.fixture(scope="module")
def labelled(easy):
    coords = {"time": np.datetime64("2024-01-01") + np.arange(36), "y": np.arange(40) / 2}
    return xr.DataArray(easy.tensor, coords, ("time", "y", "x"), "flux", {"units": "W"})


def test_data_array_comes_back_with_its_labels(labelled, easy, tmp_path):
    with pytest.warns(pasd.ConvergenceWarning, match="do not determine"):  # the masked slice
        result = pasd.decompose(labelled, modes=("x", "time"), mask=labelled.y > 0)
    assert result.modes == (0, 2)
    for part in (result.low_rank, result.sparse, result.noise, result.outliers, result.observed):
        assert part.dims == labelled.dims
        xr.testing.assert_identical(part.coords.to_dataset(), labelled.coords.to_dataset())
    assert (result.low_rank.name, result.low_rank.units) == ("flux", "W")
    assert not result.observed.sel(y=0).any()
    assert rse(result.low_rank[:, 1:], easy.low_rank[:, 1:]) < 1e-5
    result.save(tmp_path / "result.npz")
    np.testing.assert_array_equal(
        result.scores("time"), pasd.load(tmp_path / "result.npz").scores(0)
    )


def test_restore_and_foreground_keep_labels(labelled):
    assert pasd.restore(labelled).changed.dims == labelled.dims
    frames = xr.ones_like(labelled).expand_dims(band=3, axis=-1)
    result = pasd.foreground(frames)
    assert (result.mask.dims, result.background.dims) == (labelled.dims, frames.dims)


def test_wrong_names_are_refused(labelled):
    with pytest.raises(ValueError, match="choose from the dims"):
        pasd.decompose(labelled, modes="depth")
    with pytest.raises(ValueError, match="coordinates differ"):
        pasd.decompose(labelled, mask=(labelled > 0).isel(y=slice(None, None, -1)))
    with pytest.raises(TypeError, match=r"Dataset.*flux"):
        pasd.decompose(labelled.to_dataset())


def test_pytorch(easy):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(easy.tensor, requires_grad=True)
    assert rse(pasd.decompose(tensor, mask=tensor < 9).low_rank, easy.low_rank) < 1e-5
    assert rse(pasd.decompose(tensor.bfloat16()).low_rank, easy.low_rank) < 1e-2


def test_jax(easy):
    jnp = pytest.importorskip("jax.numpy")
    assert rse(pasd.decompose(jnp.array(easy.tensor)).low_rank, easy.low_rank) < 1e-5
    assert rse(pasd.decompose(jnp.array(easy.tensor, jnp.bfloat16)).low_rank, easy.low_rank) < 1e-2
