"""The tuned path against the paper and against other solvers of the same problem."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from tensorly.decomposition import robust_pca

import pasd
from helpers import algorithm_1, paper_weights, rse, soft, svt, unfold
from pasd.blocks.layout import Layout
from pasd.blocks.threads import threaded_slabs
from pasd.solvers.convex import pasd as pasd_solver
from pasd.solvers.problem import Settings, survey

unfinished = pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")


@pytest.mark.parametrize(
    ("shape", "factor"),
    [((45, 40, 42), 1), ((60, 50), 1), ((12, 14, 11, 13), 1), ((20, 22, 24), 1j)],
)
@unfinished
def test_paper_schedule_is_algorithm_1(shape, factor):
    tensor = pasd.synthetic(shape, 3, 0.03).tensor
    if factor == 1j:
        tensor = tensor * np.exp(1j * np.arange(shape[-1]))
    iterates = list(algorithm_1(tensor, rank=5))
    options = {"method": "pasd", "rank": 5, "schedule": "paper", "n_threads": 2}
    assert pasd.decompose(tensor, **options).n_iter == len(iterates)
    for count in (110, 125, len(iterates)):
        result = pasd.decompose(tensor, max_iter=count, **options)
        np.testing.assert_allclose(result.low_rank, iterates[count - 1][0], atol=1e-8)
        np.testing.assert_allclose(result.sparse, iterates[count - 1][1], atol=1e-8)


@pytest.mark.parametrize("shape", [(10, 12, 9), (200, 5, 6)])
@unfinished
def test_full_rank_pasd_is_snn_iterate_for_iterate(shape):
    tensor = pasd.synthetic(shape, 2, 0.05).tensor
    for count, (low_rank, _, _) in itertools.islice(enumerate(algorithm_1(tensor), 1), 90, 150, 12):
        for options in ({"method": "snn"}, {"method": "pasd", "rank": 200}):
            result = pasd.decompose(tensor, schedule="paper", max_iter=count, **options)
            np.testing.assert_allclose(result.low_rank, low_rank, atol=1e-9)


def cvxpy_optimum(tensor, observed, weights):
    x, places = cp.Variable(tensor.size), np.arange(tensor.size).reshape(tensor.shape)
    nuclear = sum(w * cp.normNuc(x[unfold(places, n)]) for n, w in weights.items())
    misfit = cp.norm1(tensor[observed] - x[places[observed]])
    return cp.Problem(cp.Minimize(nuclear + misfit)).solve(solver=cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:this method finds no low-rank")  # in so small a tensor
@pytest.mark.parametrize("method", ["pasd", "snn"])
@pytest.mark.parametrize(
    ("missing", "weights"), [(0, None), (0.2, None), (0, {0: 1.5, 2: 2.5})], ids=str
)
def test_optimum_and_certificate_agree_with_cvxpy(method, missing, weights):
    tensor = pasd.synthetic((4, 5, 4), 2, 0.15).tensor
    observed = np.random.default_rng(0).random(tensor.shape) >= missing
    options = {"modes": list(weights), "weights": list(weights.values())} if weights else {}
    optimum = cvxpy_optimum(
        tensor, observed, weights or dict(enumerate(paper_weights(tensor.shape)))
    )
    certificate = pasd.decompose(tensor, method=method, mask=observed, **options).certificate()
    assert certificate.lower_bound <= optimum * (1 + 1e-7)
    assert certificate.objective >= optimum * (1 - 1e-7)
    assert certificate.gap < 1e-3


@unfinished
def test_certificate_exposes_a_poor_answer(easy):
    assert pasd.decompose(easy.tensor, method="pasd").certificate().gap < 1e-4
    assert pasd.decompose(easy.tensor, method="pasd", rank=1).certificate().gap > 1e-2


def test_agrees_with_tensorly():
    tensor = pasd.synthetic((20, 20, 20), 2, 0.1, noise=0.05).tensor
    theirs = robust_pca(
        tensor, reg_J=20 / 3, mu_init=0.5, learning_rate=1.02, n_iter_max=600, tol=1e-9, verbose=0
    )[0]
    assert rse(pasd.decompose(tensor, method="pasd").low_rank, theirs) < 1e-2


def test_theorem_4_1_feasibility_and_bounded_multipliers(easy):
    tensor = easy.tensor
    with threaded_slabs(tensor, None, Layout.of(tensor.shape), tensor.dtype, 1) as slabs:
        settings = Settings((0, 1, 2), bounds=dict.fromkeys(range(3), 5), schedule="paper")
        solver, done = pasd_solver.pasd(survey(slabs, settings)), False

        def state(slab):
            clean = slab[solver.clean]
            multipliers = [solver.schedule.mu * (slab[s.target] - clean) for s in solver.subspaces]
            return multipliers, [clean - space.expand(slab) for space in solver.subspaces]

        while not done:
            done = solver.step().done
            multipliers, misfits = slabs.sum(state)
            assert np.abs(np.sum(multipliers, axis=0)).max() <= 1 + 1e-9
            assert np.abs(multipliers).max() <= max(solver.weights.values())
    assert np.abs(misfits).max() < 1e-5


@unfinished
def test_rpca_is_inexact_alm_and_malm_its_average(easy):
    def inexact_alm(d):
        e, y, mu = np.zeros_like(d), np.zeros_like(d), 1.25 / np.linalg.norm(d, 2)
        for _ in range(12):
            a = svt(d - e + y / mu, 1 / mu)
            e = soft(d - a + y / mu, 1 / np.sqrt(max(d.shape)) / mu)
            y, mu = y + mu * (d - a - e), 1.5 * mu
        return a

    fits = [pasd.decompose(easy.tensor, method="rpca", modes=n, max_iter=12) for n in range(3)]
    for n, fit in enumerate(fits):
        assert rse(unfold(fit.low_rank, n), inexact_alm(unfold(easy.tensor, n))) < 1e-9
    malm = pasd.decompose(easy.tensor, method="malm", max_iter=12)
    assert rse(malm.low_rank, np.mean([fit.low_rank for fit in fits], axis=0)) < 1e-12


@pytest.mark.parametrize("method", ["horpca", "rstd"])
def test_horpca_and_rstd_approach_the_optimum_of_their_weights(method, easy):
    assert pasd.decompose(easy.tensor, method=method).certificate().gap < 1e-2
