"""Work on blocks of rows, against NumPy on the whole matrix."""

import numpy as np
import pytest

from pasd.linalg import tall
from pasd.linalg.products import cross_gram


@pytest.fixture(params=["f4", "f8", "c16"])
def matrix(request):
    rng = np.random.default_rng(0)
    real, imaginary = rng.normal(size=(2, 70_001, 6))
    return (real + 1j * imaginary if request.param == "c16" else real).astype(request.param)


def assert_close(found, expected):
    slack = 100 * np.finfo(found.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=slack)


def test_products(matrix):
    assert len(tall.row_blocks(matrix)) == 3
    weights, square = np.linspace(1, 2, len(matrix)), matrix[:6].copy()
    assert_close(tall.scaled(weights, matrix), np.einsum("i,ij->ij", weights, matrix))
    gram = np.einsum("ij,i,ik->jk", matrix.conj(), weights, matrix)
    assert_close(tall.weighted_gram(matrix, weights).astype(matrix.dtype), gram)
    assert_close(cross_gram(matrix, square[:4], 0), matrix @ square[:4].conj().T)

    product, total = matrix @ square, matrix.copy()
    tall.add_product(total, matrix, square)
    assert_close(total, matrix + product)
    assert tall.multiply_in_place(matrix, square) is matrix
    assert_close(matrix, product)


@pytest.mark.parametrize("flaw", ["none", "graded", "repeated", "local", "zero"])
def test_qr_is_orthonormal_whatever_the_columns(matrix, flaw):
    if flaw == "graded":
        matrix[:, 1:] = matrix[:, :1] + matrix[:, 1:] * np.logspace(-2, -12, 5)
    elif flaw == "repeated":
        matrix[:, 3] = matrix[:, 1]
    elif flaw == "local":
        matrix[5:, 2] = matrix[:-5, 4] = 0
    elif flaw == "zero":
        matrix[...] = 0
    basis, triangle = tall.qr(matrix.copy())
    assert basis.dtype == matrix.dtype
    assert_close(basis.conj().T @ basis, np.eye(6))
    errors, sizes = (np.linalg.norm(m, axis=0) for m in (basis @ triangle - matrix, matrix))
    assert np.all(errors <= 100 * np.finfo(matrix.dtype).eps * sizes)
    assert not np.tril(triangle, -1).any()
