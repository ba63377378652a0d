"""The blocks' gradients, Hessians and variances, against their Jacobians written out in full."""

import numpy as np
import pytest

from pasd.solvers.tucker.blocks import Factor, blocks_of
from pasd.solvers.tucker.least_squares import solve_block
from pasd.solvers.tucker.tensor import Tucker
from problems import problem_of

SHAPE, RANKS = (5, 4, 6), (3, 2, 2)


def dense(model):
    factors = [model.factors.get(n, np.eye(side)) for n, side in enumerate(SHAPE)]
    return np.einsum("abc,ia,jb,kc->ijk", model.core, *factors)


@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("modes", [(0, 1, 2), (0,), (1,), (0, 2)])
def test_against_the_jacobian(modes, unit):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.normal(size=shape) + unit * rng.normal(size=shape)

    core = draw(*(RANKS[n] if n in modes else side for n, side in enumerate(SHAPE)))
    model = Tucker(core, {n: draw(SHAPE[n], RANKS[n]) for n in modes})
    weights, tensor = rng.random(SHAPE), draw(*SHAPE)
    np.testing.assert_allclose(dense(model.hosvd()), model.full())
    for block in blocks_of(model):
        count, width = block.rows(model).shape
        steps = np.eye(count * width).reshape(-1, count, width)
        jacobian = np.array([dense(block.with_rows(model, step)).ravel() for step in steps])
        jacobian, part = jacobian.reshape(count, width, -1), block.on(model, slice(None))

        np.testing.assert_allclose(block.adjoint(part, tensor), jacobian.conj() @ tensor.ravel())
        hessians = np.einsum("iaj,j,ibj->iab", jacobian.conj(), weights.ravel(), jacobian)
        np.testing.assert_allclose(block.hessians(part, weights), hessians)
        covariances = np.linalg.inv(hessians + np.eye(width))
        variances = np.einsum("iaj,iab,ibj->j", jacobian, covariances, jacobian.conj())
        found = block.variances(part, covariances, np.empty_like(tensor))
        np.testing.assert_allclose(found.ravel(), variances, atol=1e-12)


def test_a_row_with_fewer_entries_than_its_rank_is_filled_from_the_prior():
    rng, shape, rank = np.random.default_rng(0), (200, 40), 20
    rows, basis = 3 + rng.normal(size=(200, rank)), rng.normal(size=(rank, 40))
    tensor, start = rows @ basis, rows.copy()
    tensor[0, 5:], start[0] = np.nan, 0
    with problem_of(tensor, 1e4 * ~np.isnan(tensor)) as problem:
        model, scales = Tucker(basis, {0: start}), list(map(np.ones, shape))
        found = solve_block(problem, model, Factor(0), scales)[0].factors[0][0]
    # The mean of a Gaussian, given five linear functions of it.
    mean, covariance, seen = start.mean(0), np.diag(start.var(0)), basis[:, :5]
    gain = np.linalg.solve(seen.T @ covariance @ seen, seen.T @ covariance)
    np.testing.assert_allclose(found, mean + (tensor[0, :5] - mean @ seen) @ gain, atol=1e-3)
