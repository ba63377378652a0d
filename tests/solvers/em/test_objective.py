"""The price of damage."""

import numpy as np
import pytest

import pasd
from helpers import rse


@pytest.mark.parametrize(("share", "side"), [(0.1, 12), (0.1, 16), (0.2, 12)])
def test_scattered_outliers_do_not_make_a_block_dearer_than_structure(share, side):
    rng, shape = np.random.default_rng(side), (64, 60, 56)
    factors = [rng.normal(size=(length, 3)) for length in shape]
    truth = np.einsum("abc,ia,jb,kc", rng.normal(size=(3, 3, 3)), *factors, optimize=True)
    truth /= truth.std()
    spikes = (rng.random(shape) < share) * rng.uniform(-10, 10, shape)
    tensor, block = truth + spikes + rng.normal(0, 0.03, shape), np.s_[9 : 9 + side]
    tensor[block, block, block] += 5
    result = pasd.decompose(tensor)
    assert result.ranks == (3, 3, 3)
    assert rse(result.low_rank, truth) < 0.003
    assert result.outliers[block, block, block].mean() > 0.99
