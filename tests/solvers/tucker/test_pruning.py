"""Which terms are tried as damage."""

import numpy as np
import pytest

from pasd.solvers.tucker.pruning import without_a_block
from pasd.solvers.tucker.tensor import Tucker


@pytest.mark.parametrize("block", [False, True])
def test_uneven_noise_makes_no_component_a_suspect_and_hides_none(block):
    rng, shape = np.random.default_rng(0), (80, 70, 60)
    factors = {n: rng.normal(size=(side, 3)) for n, side in enumerate(shape)}
    core = np.zeros((3, 3, 3))
    core[range(3), range(3), range(3)] = 1, 3, 0.3
    for factor in factors.values() if block else []:
        factor[:, 2] = np.arange(len(factor)) < 10
    scales = [np.ones(80), np.ones(70), np.exp(2 * rng.normal(size=60))]
    white = Tucker(core, factors).whitened(scales)
    assert len(without_a_block(white, scales)) == block
