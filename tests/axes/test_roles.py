"""The roles of the axes, from names and labels or from the values alone."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, signal

import pasd
from pasd.robust.sampling import sample_grid
from pasd.verbs.checks.tensors import checked_tensor

TIMES = pd.date_range("2024-05-01 06:00", periods=24 * 30, freq="h", name="time")


def roles(tensor):
    axes = checked_tensor(tensor).axes
    return " ".join(role.value for role in axes.roles), axes.timeline


def drifts(rows, units, seed=0):
    noise = np.random.default_rng(seed).standard_normal((rows, len(units)))
    return (signal.lfilter([1], [1, -0.97], noise, axis=0) + 30) * units


@pytest.fixture
def frame():
    return pd.DataFrame(drifts(len(TIMES), [1, 1, 1]), TIMES, ["north", "east", "west"])


def test_a_table_declares_its_time_and_its_columns(frame):
    assert roles(frame) == roles(pasd.read(frame)) == ("time variables", (0,))
    assert roles(pasd.read(frame, period="day")) == ("time time variables", (0, 1))
    assert roles(pasd.read(frame.north, period=24)) == ("time time", (0, 1))
    long = frame.rename_axis(columns="site").stack().swaplevel()
    assert roles(pasd.read(long, period="week")) == ("variables time time", (1, 2))


@pytest.mark.parametrize(
    ("dims", "expected"),
    [
        (("time", "lat", "lon"), ("time space space", (0,))),
        (("hour", "station", "day"), ("time variables time", (2, 0))),
        (("y", "x", "band"), ("space space unknown", ())),
    ],
)
def test_dims_declare_their_roles(dims, expected):
    values = np.random.default_rng(0).random((9, 10, 11))
    assert roles(xr.DataArray(values, dims=dims)) == expected


def test_padding_is_what_completes_the_first_and_last_day(frame):
    source = pasd.read(frame, period="day")
    padding = np.broadcast_to(checked_tensor(source).axes.padding, source.array.shape)
    np.testing.assert_array_equal(padding, np.isnan(source.array))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("units", [[1, 1, 1, 1, 1], [1e-9, 1, 1e3, 1e200, 5]])
def test_a_bare_log_is_known_flat_or_folded_and_among_garbage(units, seed):
    rng, log = np.random.default_rng(seed), drifts(24 * 60, units, seed)
    log[rng.random(log.shape) < 0.1] = np.nan
    log[rng.random(log.shape) < 0.005] = 1e300
    assert roles(log) == roles(da.from_array(log, 100)) == ("time variables", (0,))
    assert roles(log.T) == ("variables time", (1,))
    assert roles(log.reshape(60, 24, 5)) == ("time time variables", (0, 1))
    assert roles(log[:, 0].reshape(60, 24)) == ("time time", (0, 1))


@pytest.mark.parametrize("seed", range(5))
def test_pictures_and_low_rank_tensors_are_no_logs(seed):
    rng = np.random.default_rng(seed)
    picture = ndimage.gaussian_filter(rng.standard_normal((300, 200, 3)), (3, 3, 1), mode="wrap")
    assert roles(picture) == ("space space unknown", ())
    assert roles(picture[..., 0] + np.linspace(0, 1, 200)) == ("space space", ())
    assert not roles(pasd.synthetic((900, 30), 3, random_state=seed).tensor)[1]


@pytest.mark.parametrize("shape", [(10**6, 12), (500, 400, 300), (2,) * 20, (7, 9)])
def test_the_sample_is_bounded_and_reaches_both_ends(shape):
    grid = [np.arange(n)[part] for n, part in zip(shape, sample_grid(shape, 5000), strict=True)]
    assert np.prod([len(positions) for positions in grid]) <= 5000
    for length, positions in zip(shape, grid, strict=True):
        assert (np.diff(positions) > 0).all()
        assert np.sum(np.diff(positions) > 1) <= 2
        assert len(positions) < 3 or (positions[0], positions[-1]) == (0, length - 1)


def test_roles_are_found_with_nine_entries_in_ten_missing():
    rng = np.random.default_rng(0)
    hours, sites = 0.02 + np.sin(np.linspace(0, np.pi, 100)) ** 2, rng.lognormal(0, 1, (80, 1, 1))
    counts = sites * hours[:, None] * rng.normal(1, 0.05, (80, 100, 30))
    assert roles(np.where(rng.random(counts.shape) < 0.1, counts, np.nan))[0].startswith(
        "variables space"
    )


@pytest.mark.parametrize("share", [0.3, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_badly_damaged_drawing_on_black_is_no_log(share, seed):
    rng = np.random.default_rng(seed)
    drawing = ndimage.gaussian_filter(rng.standard_normal((300, 288)), 6) > 0.03
    damaged = np.where(rng.random(drawing.shape) < share, rng.random(drawing.shape), drawing)
    assert roles(damaged)[1] == ()
