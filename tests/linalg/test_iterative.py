import numpy as np
import pytest

from pasd.linalg.iterative import conjugate_gradients


@pytest.mark.parametrize("unit", [0, 1j])
def test_each_system_is_solved_in_as_many_steps_as_it_has_unknowns(unit):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(5, 6, 20)) + unit * rng.normal(size=(5, 6, 20))
    matrices, right = roots @ roots.conj().mT, roots[..., 0].copy()
    right[2] = 0
    expected, diagonals = (
        np.linalg.solve(matrices, right[..., None]),
        np.einsum("kii->ki", matrices),
    )
    found = conjugate_gradients(
        lambda x: np.einsum("kij,kj->ki", matrices, x), lambda x: x / diagonals.real, right, 6
    )
    np.testing.assert_allclose(found, expected[..., 0], atol=1e-10)
