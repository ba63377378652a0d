"""The register-blocked products, against einsum. They run here on any processor."""

import numpy as np
import pytest

from pasd.linalg import products, thin, tiling


@pytest.fixture(autouse=True)
def _always_kernels(monkeypatch):
    monkeypatch.setattr(tiling, "has_avx512", lambda: True)
    monkeypatch.setattr(thin, "_LARGE", 0)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((5, 37, 131), 1),
        ((27, 49, 25), 13),
        ((3, 2, 1100), 7),
        ((50, 64), 24),
        ((2, 3, 30, 33), 12),
    ],
)
def test_products_at_every_kind_of_edge(shape, rank, dtype):
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal(shape).astype(dtype)
    axes, tol = list(range(len(shape))), 20 * np.finfo(dtype).eps

    def check(found, *operands, tol=tol):
        wide = (x.astype(float) if isinstance(x, np.ndarray) else x for x in operands)
        expected = np.einsum(*wide)
        np.testing.assert_allclose(found, expected, rtol=0, atol=tol * np.abs(expected).max())

    for mode, side in enumerate(shape):
        swapped = [9 if axis == mode else axis for axis in axes]
        basis = rng.standard_normal((side, rank)).astype(dtype)
        projection = thin.mode_product(basis.T, tensor, mode)
        check(projection, basis, [mode, 9], tensor, axes, swapped)

        padded = np.full(tensor.size + 128, np.nan, dtype)
        thin.mode_product(basis, projection, mode, out := padded[64:-64].reshape(shape))
        check(out, basis, [mode, 9], projection, swapped, axes)
        assert np.isnan(padded).sum() == 128

        cross, gram = thin.cross_gram(tensor, projection, mode), thin.gram(projection, mode)
        check(cross, tensor, axes, projection, swapped, [mode, 9])
        check(gram, projection, axes, projection, swapped, [mode, 9], tol=1e-14)


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_wide_products_where_blas_is_slow(mode, monkeypatch):
    monkeypatch.setattr(tiling, "outruns_blas", lambda: True)
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((131, 53, 47), np.float32)
    matrix = rng.standard_normal((tensor.shape[mode], 141), np.float32).T
    expected = np.moveaxis(np.tensordot(matrix.astype(float), tensor, (1, mode)), 0, mode)
    np.testing.assert_allclose(products.mode_product(matrix, tensor, mode), expected, atol=1e-4)


def test_complex_numbers_are_conjugated():
    left, right = np.random.default_rng(0).standard_normal((2, 4, 60)).view(complex)
    np.testing.assert_allclose(thin.cross_gram(left, right, 0), left @ right.conj().T)
