"""Gross errors of any size, in data of any step. Each problem is drawn with a known answer."""

import dask.array as da
import numpy as np
import pytest
import tensorly

import pasd
from helpers import rse
from pasd.robust.ranges import grid_step

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPES = [(30, 26, 22), (120, 80), (13, 12, 11, 10)]


def draw_truth(rng, shape=None):
    """Of rank 1 or 2, and with a deviation of 1."""
    shape, rank = shape or SHAPES[rng.integers(len(SHAPES))], rng.integers(1, 3)
    law = rng.standard_normal if rng.random() < 0.5 else lambda size: rng.gamma(2, 0.5, size)
    truth = tensorly.cp_to_tensor((None, [law((side, rank)) for side in shape]))
    return truth / truth.std()


def garbled(rng, clean, hit, kind):
    """`kind` is random bytes, the largest floats, or the decades over which the sizes lie."""
    count, dtype = hit.sum(), clean.dtype
    signs = rng.choice([-1, 1], count)
    if kind == "bytes":
        values = np.frombuffer(rng.bytes(count * dtype.itemsize), dtype)
    elif kind == "largest":
        values = signs * np.finfo(dtype).max
    else:
        values = signs * 10 ** rng.uniform(0, kind, count)
    tensor = clean.copy()
    tensor[hit] = np.where(np.isfinite(values), values, 0)
    return tensor


@pytest.mark.parametrize("seed", range(12))
def test_spikes_are_found_on_a_grid_of_any_step(seed):
    rng = np.random.default_rng(seed)
    truth, noise = draw_truth(rng) * rng.uniform(2, 30), rng.uniform(0.15, 0.6)
    step, hit = rng.choice([1, 0.1, 1 / 256, 10, 37, 0.0173]), rng.random(truth.shape) < 0.05
    deviation = np.hypot(noise, 12**-0.5)  # with that of rounding
    spikes = hit * deviation * rng.uniform(20, 80, truth.shape)
    steps = np.round(rng.normal(truth, noise)) + (np.round(spikes) if seed % 3 else spikes)
    result = pasd.decompose((step * steps).astype(rng.choice(["float32", "float64"])))
    assert result.outliers[hit].mean() > 0.98
    assert result.outliers[~hit].mean() < 0.002
    assert 0.5 < result.noise_level / (step * deviation) < 1.25  # less where L is near the grid
    assert np.std(result.low_rank / step - truth) < 0.4 * deviation


@pytest.mark.parametrize("step", [1, 0.1, 1 / 256, 12])
def test_the_step_is_found_among_errors_that_are_off_the_grid(step):
    rng = np.random.default_rng(0)
    values = step * (rng.poisson(3, 5000) + 100.0)
    assert grid_step(values) == pytest.approx(step)
    assert grid_step(garbled(rng, values, rng.random(5000) < 0.1, "bytes")) == pytest.approx(step)


def test_a_background_and_the_tails_of_a_peak_are_no_grid():
    rng = np.random.default_rng(0)
    assert grid_step(rng.normal(0, 1, 5000).clip(0, 1)) == 0
    assert grid_step(np.exp(-(np.linspace(0, 40, 200) ** 2)).repeat(3)) == 0


@pytest.mark.parametrize("kind", ["constant", "table", "table of tens"])
def test_whole_numbers_of_low_rank_stay_exact(kind):
    table = np.outer(np.arange(1, 21), np.arange(1, 13)) * (10 if kind == "table of tens" else 1)
    truth = np.full((20, 12, 8), 100, np.uint8) if kind == "constant" else table
    tensor = truth.copy()
    tensor.flat[77] += 10
    result = pasd.decompose(tensor)
    assert rse(result.low_rank, truth) < 1e-5
    assert result.noise_level == 0
    assert np.flatnonzero(result.outliers).tolist() == [77]


@pytest.mark.parametrize("seed", range(16))
def test_errors_of_any_size_cost_no_accuracy(seed):
    rng = np.random.default_rng(seed)
    truth, noise = draw_truth(rng), rng.choice([0, 0.001, 0.05])
    clean = rng.normal(truth, noise).astype(["float32", "float64"][seed % 2])
    run = rng.choice([1, 4])  # errors in runs call for the rival starts
    hit = (rng.random(truth.size // run) < rng.uniform(0.01, 0.08)).repeat(run).reshape(truth.shape)
    kind = ["bytes", "largest", rng.uniform(5, 20), rng.uniform(20, 38)][seed // 2 % 4]
    tensor = garbled(rng, clean, hit, kind)
    result = pasd.decompose(tensor)
    assert rse(result.low_rank, truth) < max(0.4 * noise, 1e-5)
    assert result.outliers[abs(tensor - truth) > 20 * noise + 1e-3].mean() > 0.98
    assert result.outliers[~hit].mean() < 0.002
    assert np.isfinite([result.sparse, result.noise]).all()


@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1), ("float64", 1), ("float64", 1e-9)])
def test_random_bytes_in_a_lazy_tensor(dtype, unit):
    rng = np.random.default_rng(0)
    truth = unit * draw_truth(rng, SHAPES[0])
    tensor = garbled(rng, truth.astype(dtype), rng.random(truth.shape) < 0.05, "bytes")
    result = pasd.decompose(da.from_array(tensor, (11, -1, -1)))
    assert rse(result.low_rank.compute(), truth) < 1e-5


def test_values_that_no_unit_can_hold_are_refused():
    tensor = 1e-12 * draw_truth(np.random.default_rng(0), SHAPES[0]).astype("float32")
    tensor[3, 4, 5] = 1e38
    with pytest.raises(ValueError, match="double precision"):
        pasd.decompose(tensor)


@pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
@pytest.mark.parametrize(
    "method", ["pasd", "paper", "snn", "horpca", "rpca", "malm", "rstd", "tnn"]
)
def test_convex_methods_do_as_well_as_with_moderate_errors(method):
    """An ℓ₁ optimum depends on the signs of large errors, and not on their sizes."""
    rng = np.random.default_rng(0)
    truth = draw_truth(rng, (22, 20, 18))
    signs = rng.choice([-1, 0, 1], truth.shape, p=[0.015, 0.97, 0.015])
    sizes = np.maximum(abs(garbled(rng, truth, signs != 0, "bytes")), 30)
    sizes[0] = np.finfo(float).max
    options = {"method": "pasd", "schedule": "paper"} if method == "paper" else {"method": method}
    moderate, wild = (pasd.decompose(truth + signs * size, **options) for size in (30, sizes))
    assert rse(wild.low_rank, truth) < 1.5 * rse(moderate.low_rank, truth) + 1e-4
    assert np.isfinite(wild.sparse).all()
