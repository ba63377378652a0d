"""The driver fits any model that has the protocol's methods, and logs its route."""

from typing import NamedTuple

import numpy as np
import pytest

import pasd
from helpers import rse
from pasd.solvers.em.driver import Driver
from pasd.solvers.em.model import Start, Thresholded
from pasd.solvers.loop import Step, iterate
from problems import problem_of

SHAPE = (60, 40)


class Polynomials(NamedTuple):
    """Each column is a polynomial of the row's index. Its rank is the number of terms."""

    coefficients: np.ndarray
    length: float = 0.0
    is_coarse = False

    @property
    def ranks(self):
        return dict.fromkeys(range(2), len(self.coefficients))

    @property
    def size(self):
        return self.coefficients.size

    parameters = size

    @property
    def basis(self):
        terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, SHAPE[0]), 20)
        return terms[:, : len(self.coefficients)]

    def parameters_at(self, shape, ranks):
        return ranks[0] * shape[1]

    def astype(self, dtype):
        return self

    def full_rows(self, rows, out=None):
        return np.matmul(self.basis[rows], self.coefficients, out=out)

    def variances(self, slab, in_gaps=False):
        return np.zeros_like(slab["data"])

    def pruned(self, noise, weight):
        return self

    def refitted(self, problem, noise):
        def normal_equations(slab):
            basis, weights = self.basis[slab.rows], slab["weights"]
            hessians = np.einsum("ij,ia,ib->jab", weights, basis, basis)
            return hessians, (weights * slab["data"]).T @ basis

        hessians, right = problem.slabs.sum(normal_equations)
        coefficients = np.linalg.solve(hessians, right[..., None])[..., 0].T
        return Polynomials(coefficients, np.linalg.slogdet(hessians)[1].sum() / 2 + self.size)

    def grown(self, problem, noise):
        return Polynomials(np.vstack([self.coefficients, np.zeros(SHAPE[1])]))

    def alternatives(self, problem, noise, trusted):
        return iter(())


class FromNothing:
    empty = Polynomials(np.zeros((0, SHAPE[1])))

    def step(self):
        return Step(1.0, 1.0, self.empty.ranks, True)

    def fit(self):
        return Thresholded(self.empty, np.inf, 0.0, 1.0)

    def start(self):
        return Start(self.fit(), [np.zeros(side) for side in SHAPE], [self.empty], False)


@pytest.mark.parametrize("terms", [2, 4])
def test_another_model_gets_its_size_its_noise_and_its_outliers(terms):
    rng = np.random.default_rng(0)
    truth = Polynomials(rng.normal(size=(terms, SHAPE[1]))).full_rows(slice(None))
    hit = rng.random(SHAPE) < 0.03
    with problem_of(truth + rng.normal(0, 0.05, SHAPE) + 9 * hit) as problem:
        iterate(driver := Driver(problem, FromNothing()), 100, lambda step: False)
        fit = driver.finish()
        low_rank, sparse = problem.slabs.collect(fit.split, [float] * 2)
    assert fit.ranks == {0: terms, 1: terms}
    assert rse(low_rank, truth) < 0.02
    assert fit.noise == pytest.approx(0.05, rel=0.1)
    assert np.mean((sparse != 0) != hit) < 0.002


def test_the_log_tells_why_rivals_ran_and_which_won(caplog):
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50)) + rng.normal(0, 0.05, (60, 50))
    tensor[10:20, 5:15] += 8
    with caplog.at_level("DEBUG", "pasd"):
        pasd.decompose(tensor)
    for words in "descent: the fit has", "Cauchy in modes", "grow: ranks", "nats, and leads":
        assert words in caplog.text
