import numpy as np
import pytest
from numpy.testing import assert_allclose

from pasd.linalg.spectral import qr


@pytest.mark.parametrize("overlap", [0, 0.1, 1, 1e5, 1e17])
@pytest.mark.parametrize("spread", [1.0, 1e9])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_qr_is_exact_however_the_columns_lean_and_differ_in_length(overlap, spread, imaginary):
    rng, scales = np.random.default_rng(0), np.geomspace(1, spread, 30)
    columns = rng.normal(size=(400, 30)) + imaginary * rng.normal(size=(400, 30))
    columns = (columns + overlap * columns[:, :1]) / (1 + overlap)
    q, r = qr(columns * scales)
    assert_allclose(q.conj().T @ q, np.eye(30), atol=1e-13)
    assert_allclose(q @ np.triu(r) / scales, columns, atol=1e-13)


def test_qr_completes_a_zero_column():
    columns = np.random.default_rng(0).normal(size=(400, 30)) * (np.arange(30) != 7)
    q = qr(columns)[0]
    assert_allclose(q.T @ q, np.eye(30), atol=1e-13)
