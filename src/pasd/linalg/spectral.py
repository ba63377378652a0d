"""Small dense factorisations: spectra from Gram matrices, SVT, and orthonormal bases."""

from contextlib import suppress

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, as_double, squared

_LARGE, _WELL_CONDITIONED = 2**17, 4.0


def spectrum(gram: Array) -> tuple[Array, Array]:
    """Return A's singular values, largest first, and left vectors, from A Aᴴ (or a stack)."""
    energies, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(energies[..., ::-1], 0)), vectors[..., ::-1]


def graded_spectrum(gram: Array) -> tuple[Array, Array]:
    """Return the `spectrum` of an A whose rows differ greatly in norm.

    The Gram matrix is equilibrated first, so the condition number is not squared if the rows are
    nearly orthogonal.
    """
    norms = np.sqrt(np.diag(gram).real)
    safe = np.where(norms > 0, norms, 1)
    values, vectors = spectrum(gram / safe / safe[:, None])
    vectors, values, _ = np.linalg.svd(norms[:, None] * vectors * values)
    return values, vectors


def svt_matrix(values: Array, vectors: Array, threshold: float) -> Array:
    """Return the S for which S A is the singular value thresholding of A, given A's spectrum."""
    kept = values > threshold
    product: Array = (vectors[:, kept] * (1 - threshold / values[kept])) @ adjoint(vectors[:, kept])
    return product


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis whose first k columns span the first k given ones."""
    return qr(as_double(columns))[0]


def qr(columns: Array) -> tuple[Array, Array]:
    """Return the thin QR factorisation.

    A large, tall matrix takes Cholesky QR, which is quicker, and as accurate if the columns are far
    from dependent. Any other takes Householder QR.
    """
    height, width = columns.shape
    if height > 2 * width and height * width**2 > _LARGE:
        gram = adjoint(columns) @ columns
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            triangle = np.linalg.cholesky(gram, upper=True)
            inverse = np.linalg.inv(triangle)
            # The loss of orthogonality grows with the trace of the inverse correlation matrix.
            if np.diag(gram).real @ squared(inverse).sum(1) < _WELL_CONDITIONED * width:
                return columns @ inverse, triangle
    return np.linalg.qr(columns)


def procrustes(cross: Array, previous: Array) -> Array:
    """Return the U with orthonormal columns that maximises Re⟨U, cross⟩: the polar factor.

    A rank-deficient `cross` leaves part of U free; that part stays as close to `previous` as it
    can, so that the answer does not depend on LAPACK's choice of null vectors.
    """
    left, values, right = np.linalg.svd(as_double(cross), full_matrices=False)
    rank = int(np.sum(values > len(cross) * np.finfo(cross.dtype).eps * values[0]))
    if rank < len(values):
        free = previous @ adjoint(right[rank:])
        # Completing by QR keeps the columns orthonormal even if `free` lies in the fixed span.
        rest, triangle = np.linalg.qr(np.hstack([left[:, :rank], free]))
        inner_left, _, inner_right = np.linalg.svd(triangle[rank:, rank:])
        left[:, rank:] = rest[:, rank:] @ inner_left @ inner_right
    solution: Array = left @ right
    return solution
