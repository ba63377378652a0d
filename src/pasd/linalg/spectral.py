"""Small dense factorisations: spectra from Gram matrices, SVT, and orthonormal bases."""

from contextlib import suppress

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, as_double, squared

_LARGE, _WELL_CONDITIONED = 2**17, 4.0


def spectrum(gram: Array) -> tuple[Array, Array]:
    """Singular values of A, largest first, and its left singular vectors, from A Aᴴ."""
    energies, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(energies[::-1], 0)), vectors[:, ::-1]


def graded_spectrum(gram: Array) -> tuple[Array, Array]:
    """As `spectrum`, without squaring the condition number if A's rows are nearly orthogonal."""
    norms = np.sqrt(np.diag(gram).real)
    safe = np.where(norms > 0, norms, 1)
    values, vectors = spectrum(gram / safe / safe[:, None])
    vectors, values, _ = np.linalg.svd(norms[:, None] * vectors * values)
    return values, vectors


def shrinker(values: Array, vectors: Array, threshold: float) -> Array:
    """The matrix S for which S A = SVT(A), given the spectrum of A."""
    kept = values > threshold
    product: Array = (vectors[:, kept] * (1 - threshold / values[kept])) @ adjoint(vectors[:, kept])
    return product


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis whose first k columns span the first k given ones."""
    return qr(as_double(columns))[0]


def qr(columns: Array) -> tuple[Array, Array]:
    """Cholesky's way is quicker for a large matrix, and as exact if its columns are far apart."""
    height, width = columns.shape
    if height > 2 * width and height * width**2 > _LARGE:
        gram = adjoint(columns) @ columns
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            triangle = np.linalg.cholesky(gram, upper=True)
            inverse = np.linalg.inv(triangle)
            # Orthogonality is lost with the trace of the inverse of the columns' correlations.
            if np.diag(gram).real @ squared(inverse).sum(1) < _WELL_CONDITIONED * width:
                return columns @ inverse, triangle
    return np.linalg.qr(columns)


def procrustes(cross: Array, previous: Array) -> Array:
    """The U with orthonormal columns that maximises Re⟨U, cross⟩.

    A rank-deficient `cross` leaves part of U free; that part stays as close to `previous` as it
    can, so that the answer does not depend on LAPACK's choice of null vectors.
    """
    left, values, right = np.linalg.svd(as_double(cross), full_matrices=False)
    rank = int(np.sum(values > len(cross) * np.finfo(cross.dtype).eps * values[0]))
    if rank < len(values):
        free = previous @ adjoint(right[rank:])
        # Completing by QR keeps the columns orthonormal even if `free` lies in the fixed span.
        rest, triangle = np.linalg.qr(np.hstack([left[:, :rank], free]))
        turn, _, back = np.linalg.svd(triangle[rank:, rank:])
        left[:, rank:] = rest[:, rank:] @ turn @ back
    solution: Array = left @ right
    return solution
