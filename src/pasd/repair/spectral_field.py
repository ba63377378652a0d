"""Kriging in a tensor whose covariance is learned from the tensor itself.

The tensor is a Gaussian field whose coefficients in a product of orthonormal bases are independent:

    X = A ×₁ U₁ ⋯ ×_N U_N,      A_k ~ N(0, S_k).

An axis has either cosines, which make the field stationary along it, or its own principal
directions. A Tucker model with white noise is the case in which the spectrum S is large in a corner
and flat elsewhere; real data has no such corner, and needs no rank here.

With the precision Q = U S⁻¹ Uᵀ, the expected values in the gaps m solve (Q X)_m = 0. The bases and
the spectrum come from stochastic EM. Each round draws the error of the fill and the error of the
bases from their posteriors, so that neither can fit itself to the other.
"""

import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from pasd._types import Array
from pasd.linalg.iterative import conjugate_gradients
from pasd.linalg.products import mode_product, multi_product, unfold
from pasd.repair.windows import lag_one_correlations, other_axes

_BANDWIDTH = 0.3  # of the smoothing of the spectrum, in the logarithm of the index
_PRIOR_COUNT = 4.0  # a rotation or a slice of the spectrum is held back as by this many entries
_RESOLVED = 1e-11  # of the largest variance: what single precision can tell from zero
_DENSE = 256  # up to this length a product is quicker than the fast transform
# Conjugate gradients stop at a gain in χ² for each gap, or after so many steps.
_MEAN, _DRAW = (1e-5, 40), (2e-3, 40)


def spectral_kriging(
    start: Array,
    known: Array,
    stationary: Collection[int],
    rounds: int,
    seed: int,
    poll: Callable[[], None],
) -> Array:
    """Return `start` with the posterior mean in place of what is not `known`."""
    field = _Field(known, stationary, np.random.default_rng(seed), poll)
    filled, error = start.astype(np.float32), np.zeros(start.shape, np.float32)
    total, burn_in = np.zeros_like(filled), rounds // 2
    for count in range(rounds):
        field.learn(filled, error)
        filled = field.expected(filled)
        if count < rounds - 1:
            error = field.drawn_error()
        if count >= burn_in:
            total += filled
    return total / (rounds - burn_in)


class _Field:
    def __init__(
        self,
        known: Array,
        stationary: Collection[int],
        rng: np.random.Generator,
        poll: Callable[[], None],
    ) -> None:
        self._gaps, self._rng, self._poll = (~known).astype(np.float32), rng, poll
        self._axes = range(known.ndim)
        self._along_gaps = [n for n, rho in enumerate(lag_one_correlations(~known)) if rho > 0.5]
        self._learned = [n for n in self._axes if n not in stationary]
        self._bases: dict[int, Array] = {
            n: np.eye(length, dtype=np.float32) if n in self._learned else _cosines(length)
            for n, length in enumerate(known.shape)
            if n in self._learned or length <= _DENSE
        }
        self._bands = [_bands(length) for length in known.shape]
        self._spectrum: Array | None = None
        self._precision: Array = np.ones_like(self._gaps)

    def learn(self, filled: Array, error: Array) -> None:
        """Update the bases and the spectrum from the mean and a draw of its error: the M step."""
        parts = [self._analyse(part, self._axes) for part in (filled, error)]
        for n in self._learned:
            rotation = self._principal_directions(parts, n)
            if self._spectrum is not None:
                rotation = rotation @ self._drawn_rotation(unfold(self._spectrum, n))
            rotation = rotation.astype(np.float32)
            self._bases[n] = np.dot(self._bases[n], rotation)
            parts = [mode_product(rotation.T, part, n) for part in parts]
        power = parts[0] ** 2 + parts[1] ** 2
        self._spectrum = self._smoothed(power + (_RESOLVED * power.max() + 1e-20))
        self._precision = 1 / self._spectrum

    def expected(self, filled: Array) -> Array:
        return filled - self._solve(self._apply_precision(filled), *_MEAN)

    def drawn_error(self) -> Array:
        """Return a draw from N(0, Q_mm⁻¹), which is Q_mm⁻¹ times a draw from N(0, Q_mm)."""
        white = self._rng.standard_normal(self._gaps.shape, np.float32)
        rhs = self._gaps * self._synthesise(np.sqrt(self._precision) * white, self._axes)
        return self._solve(rhs, *_DRAW)

    def _principal_directions(self, parts: list[Array], n: int) -> Array:
        """Return the eigenvectors of mode n's Gram matrix, with the fibres partly whitened.

        Unweighted, the few strongest fibres would decide alone; fully whitened, the noise would.
        """
        weights = np.exp(np.log(self._precision).mean(n, keepdims=True) / 4)
        rows = [unfold(part * weights, n).astype(float) for part in parts]
        return np.linalg.eigh(sum(np.dot(row, row.T) for row in rows))[1][:, ::-1]

    def _drawn_rotation(self, spectrum: Array) -> Array:
        """Draw a rotation. Each angle's variance is the inverse of its Fisher information."""
        ratios = np.dot(spectrum, 1 / spectrum.T).astype(float)
        information = np.maximum(ratios + ratios.T - 2 * spectrum.shape[1], 0) + _PRIOR_COUNT
        angles = np.triu(self._rng.standard_normal(ratios.shape), 1) / np.sqrt(information)
        half, identity = (angles - angles.T) / 2, np.eye(len(angles))
        return np.linalg.solve(identity - half, identity + half)  # Cayley's transform

    def _smoothed(self, power: Array) -> Array:
        """Fit the power by a smooth surface times slice factors, which can hold a period's peak."""

        def blurred(values: Array) -> Array:
            means = {n: (bands / bands.sum(0)).T for n, bands in enumerate(self._bands)}
            return multi_product(dict(enumerate(self._bands)), multi_product(means, values))

        spectrum = np.exp(blurred(np.log(power)))
        spectrum *= np.mean(power / spectrum)
        for n in self._axes:
            ratios = np.sum(power / spectrum, other_axes(power, n), keepdims=True)
            spectrum *= (ratios + _PRIOR_COUNT) / (power.size / ratios.size + _PRIOR_COUNT)
        smooth: Array = spectrum * blurred(power / spectrum)
        return smooth

    def _apply_precision(self, tensor: Array) -> Array:
        """Return (Q X)_m."""
        self._poll()
        coefficients = self._precision * self._analyse(tensor, self._axes)
        product: Array = self._gaps * self._synthesise(coefficients, self._axes)
        return product

    def _solve(self, rhs: Array, tolerance: float, steps: int) -> Array:
        """Return Q_mm⁻¹ rhs, by preconditioned conjugate gradients.

        Along the axes in which gaps are long, Q⁻¹ would precondition their middles and the identity
        their edges, so the root of Q⁻¹ serves both.
        """
        along = self._along_gaps
        across = tuple(n for n in self._axes if n not in along)
        covariance = self._precision.mean(across, keepdims=True) ** -0.5

        def preconditioned(residual: Array) -> Array:
            product = self._synthesise(covariance * self._analyse(residual, along), along)
            return np.asarray(self._gaps * product)

        enough = tolerance * float(self._gaps.sum())
        (solution,) = conjugate_gradients(
            lambda x: self._apply_precision(x[0])[None],
            lambda x: preconditioned(x[0])[None],
            rhs[None].copy(),
            steps,
            least_gain=enough,
        )
        return np.asarray(solution)

    def _analyse(self, tensor: Array, axes: Iterable[int]) -> Array:
        from scipy.fft import dct

        for n in axes:
            own = self._bases.get(n)
            tensor = (
                dct(tensor, axis=n, norm="ortho") if own is None else mode_product(own.T, tensor, n)
            )
        return tensor

    def _synthesise(self, tensor: Array, axes: Iterable[int]) -> Array:
        from scipy.fft import idct

        for n in axes:
            own = self._bases.get(n)
            tensor = (
                idct(tensor, axis=n, norm="ortho") if own is None else mode_product(own, tensor, n)
            )
        return tensor


def _cosines(length: int) -> Array:
    from scipy.fft import idct

    return np.asarray(idct(np.eye(length, dtype=np.float32), axis=0, norm="ortho"))


def _bands(length: int) -> Array:
    """Return overlapping bands of the index, which widen in proportion to it. Rows sum to 1."""
    logs = np.log(np.arange(1, length + 1))
    centres = np.linspace(0, logs[-1], math.ceil(logs[-1] / _BANDWIDTH) + 1)
    bands = np.exp(-(((logs[:, None] - centres) / _BANDWIDTH) ** 2).clip(max=30) / 2)
    return np.asarray(bands / bands.sum(1, keepdims=True), np.float32)
