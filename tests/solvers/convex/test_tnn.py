"""The tubal model, against its definition by block-circulant matrices, which needs no FFT."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import pasd
from helpers import rse, svt


def circulant(tensor):
    slices = range(tensor.shape[2])
    return np.block([[tensor[:, :, i - j] for j in slices] for i in slices])


def from_circulant(matrix, shape):
    return np.stack(np.split(matrix[:, : shape[1]], shape[2]), axis=2)


def tubal_problem(shape, rank, share, dtype=float):
    """A t-product of Gaussian tensors, and the same with a share of its entries moved by ±1."""
    rng, (n1, n2, n3) = np.random.default_rng(0), shape

    def factor(*size):
        imaginary = 1j * rng.normal(size=size) if np.dtype(dtype).kind == "c" else 0
        return circulant(rng.normal(size=size) + imaginary)

    truth = from_circulant(factor(n1, rank, n3) @ factor(rank, n2, n3), shape) / max(shape)
    errors = (rng.random(shape) < share) * rng.choice([-1, 1], shape)
    return truth, (truth + errors).astype(dtype)


def plain_admm(tensor, lam):
    """Lu et al.'s ADMM, with a fixed penalty. An error in a gap costs nothing."""
    gaps, t = np.isnan(tensor), np.nan_to_num(tensor)
    e = y = np.zeros_like(t)
    for _ in range(400):
        low = from_circulant(svt(circulant(t - e - y), 1.0), t.shape)
        rest = t - low - y
        e = np.where(gaps, rest, rest * (1 - lam / np.maximum(np.abs(rest), lam)))
        y = y + low + e - t
    return low


def objective(tensor, low_rank, weight):
    norm = np.linalg.norm(circulant(low_rank), "nuc") / tensor.shape[2]
    return weight * norm + np.nansum(np.abs(tensor - low_rank))


@pytest.mark.filterwarnings("ignore:this method finds no low-rank")
@pytest.mark.parametrize(
    ("shape", "dtype", "weight"),
    [((9, 7, 4), float, None), ((5, 6, 7), float, 5.0), ((7, 8, 3), complex, None)],
)
def test_reaches_the_optimum_where_that_is_not_the_truth(shape, dtype, weight):
    truth, tensor = tubal_problem(shape, 3, 0.2, dtype)
    tensor[np.random.default_rng(1).random(shape) < 0.1] = np.nan
    result = pasd.decompose(tensor, method="tnn", weights=weight)
    found = result.low_rank
    weight = weight or np.sqrt(max(shape[:2]) * shape[2])
    expected = plain_admm(tensor, 1 / weight)
    assert rse(expected, truth) > 0.1
    assert rse(found, expected) < 0.03  # the optimum is flat, and a growing penalty ends near it
    optimum = objective(tensor, expected, weight)
    assert objective(tensor, found, weight) == pytest.approx(optimum, rel=1e-4)

    certificate = result.certificate(tol=0)
    assert certificate.objective == pytest.approx(objective(tensor, found, weight), rel=1e-12)
    assert (1 - 1e-4) * optimum < certificate.lower_bound <= optimum


def test_the_certificate_survives_saving_and_exposes_a_poor_answer(tmp_path):
    tensor = tubal_problem((20, 24, 4), 2, 0.03)[1].transpose(2, 0, 1)[:, None]
    pasd.decompose(tensor, method="tnn", modes=0).save(tmp_path / "result.npz")
    assert pasd.load(tmp_path / "result.npz").certificate().gap < 1e-4
    with pytest.warns(pasd.ConvergenceWarning):
        assert pasd.decompose(tensor, method="tnn", modes=0, rank=1).certificate().gap > 1e-2


@pytest.mark.parametrize(("constant_tubes", "rank"), [(False, 8), (True, 2)])
def test_tucker_and_the_estimator_have_the_multilinear_ranks(constant_tubes, rank):
    truth, tensor = tubal_problem((40, 36, 4), 2, 0.02)
    if constant_tubes:
        errors, truth = tensor - truth, truth.mean(axis=2, keepdims=True).repeat(4, axis=2)
        tensor = truth + errors
    core, factors = pasd.decompose(tensor, method="tnn").tucker()
    assert core.shape == (rank, rank, 4)
    assert rse(np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True), truth) < 1e-5
    model = pasd.TensorRPCA(method="tnn").fit(tensor)
    assert model.n_components_ == rank
    assert rse(model.inverse_transform(model.transform(tensor)), truth) < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_recovers_a_low_tubal_rank_exactly(dtype):
    truth, tensor = tubal_problem((40, 44, 10), 3, 0.1, dtype)
    gaps = np.random.default_rng(1).random(tensor.shape) < 0.05
    result = pasd.decompose(tensor, method="tnn", mask=~gaps)
    assert result.low_rank.dtype == dtype
    assert rse(result.low_rank, truth) < 1e-5
    assert (result.ranks, result.modes) == ((3, 3, 10), (0, 1))
    assert result.noise_level < 1e-6
    np.testing.assert_array_equal(result.outliers, (np.abs(tensor - truth) > 0.5) & ~gaps)


def test_wild_entries_do_no_harm():
    truth, tensor = tubal_problem((30, 30, 6), 2, 0.05)
    tensor[3, 4, 5], tensor[7, 1, 0] = 1e30, -9999
    assert rse(pasd.decompose(tensor, method="tnn").low_rank, truth) < 1e-5


@pytest.mark.parametrize("shape", [(24, 20, 41), (20, 30, 25), (30, 24, 5)])
def test_modes_names_the_tubes_whatever_their_length(shape):
    truth, tensor = tubal_problem(shape, 1, 0.05)
    for arranged, modes, sides in (
        (lambda x: x, None, (0, 1)),
        (lambda x: x.transpose(2, 0, 1), 0, (1, 2)),
        (lambda x: x.transpose(1, 2, 0), (0, 2), (0, 2)),
        (lambda x: x[None, ..., None], None, (1, 2)),
        (lambda x: xr.DataArray(x.transpose(0, 2, 1), dims=["y", "t", "x"]), "t", (0, 2)),
    ):
        result = pasd.decompose(arranged(tensor), method="tnn", modes=modes)
        assert rse(result.low_rank, np.asarray(arranged(truth))) < 1e-5
        assert (result.modes, [result.ranks[axis] for axis in sides]) == (sides, [1, 1])


def test_threads_share_the_frequencies():
    truth, tensor = tubal_problem((131, 128, 4), 2, 0.05)
    assert rse(pasd.decompose(tensor, method="tnn", n_threads=2).low_rank, truth) < 1e-5


def test_tubes_of_one_entry_give_matrix_rpca():
    _, tensor = tubal_problem((50, 40, 1), 2, 0.05)
    expected = pasd.decompose(tensor, method="rpca").low_rank
    assert rse(pasd.decompose(tensor, method="tnn").low_rank, expected) < 1e-5


def test_rank_bounds_the_tubal_rank():
    truth, tensor = tubal_problem((30, 30, 4), 3, 0.03)
    assert rse(pasd.decompose(tensor, method="tnn", rank=6).low_rank, truth) < 1e-5
    with pytest.warns(pasd.ConvergenceWarning, match="raise `rank`"):
        result = pasd.decompose(tensor, method="tnn", rank=2)
    assert result.ranks == (2, 2, 4)
    assert np.linalg.matrix_rank(circulant(result.low_rank), 1e-9) == 2 * 4


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (np.ones((4, 5)), {}, "3 axes.*'rpca'"),
        (np.ones((2, 3, 4, 5)), {}, "3 axes.*reshape"),
        (np.ones((3, 4, 5)), {"modes": (0, 1, 2)}, "holds the tubes"),
        (np.ones((3, 4, 5)), {"modes": ()}, "holds the tubes"),
        (np.ones((3, 1, 4, 5)), {"modes": 1}, "holds the tubes"),
        (np.ones((3, 4, 5)), {"rank": (2, 3)}, "`rank` one number"),
        (np.ones((3, 4, 5)), {"weights": (2, 3)}, "`weights` one number"),
        (np.ones((3, 4, 5)), {"schedule": "paper"}, "does not use `schedule`"),
        (da.ones((3, 4, 5)), {}, r"tensor\.compute\(\)"),
    ],
)
def test_refusals_name_the_remedy(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        pasd.decompose(tensor, method="tnn", **options)


@pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(2, 2, 50_000), (70_000, 3, 1), (200, 200, 3), (60, 60, 60)])
def test_memory_estimate_covers_the_peak(shape, monkeypatch):
    estimates, tensor = [], np.random.default_rng(0).random(shape)
    pasd.decompose(tensor[:9, :9, :9], method="tnn", max_iter=2)  # loads the kernels
    monkeypatch.setattr("pasd.verbs.checks.memory.usable_cores", lambda: 1)
    monkeypatch.setattr(
        "pasd.verbs.decompose.require_memory", lambda needed, *_: estimates.append(needed)
    )
    tracemalloc.start()
    try:
        pasd.decompose(tensor, method="tnn", max_iter=3, weights=1, n_threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= estimates[0] < 3 * peak
