import numpy as np
import pytest
from numpy.testing import assert_allclose

from pasd.linalg.spectral import scaled_qr


@pytest.mark.parametrize("spread", [1.0, 3.9, 1e9])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_scaled_qr_is_a_qr_factorisation_at_any_range_of_scales(spread, imaginary):
    rng, scales = np.random.default_rng(0), np.geomspace(1, spread, 40)
    basis = np.linalg.qr(rng.normal(size=(40, 30)) + imaginary * rng.normal(size=(40, 30))).Q
    q, r = scaled_qr(scales, basis)
    assert_allclose(q.conj().T @ q, np.eye(30), atol=1e-13)
    assert_allclose(q @ np.triu(r), scales[:, None] * basis, atol=1e-13 * spread)
