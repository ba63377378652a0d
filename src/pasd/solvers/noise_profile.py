"""Noise that differs from entry to entry, in a form that is small enough to keep with a result."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.ondisk import is_lazy
from pasd.linalg.products import broadcast_along


class NoiseProfile(NamedTuple):
    """The noise's standard deviation, as a function of an entry's slices and of |L| there.

    At the entry (i_1, …, i_N) it is  Π_n scales[n][i_n] · gains[k],  where k is the number of
    `edges` that are at most  |L| / Π_n sizes[n][i_n].
    """

    scales: list[Array]
    sizes: list[Array]
    edges: Array
    gains: Array

    def outward(self, layout: Layout, unit: float) -> "NoiseProfile":
        """Return the profile in the caller's axes and units."""

        def by_axis(by_mode: list[Array]) -> list[Array]:
            first, *others = by_mode
            found = dict(zip(layout.axes, [unit * first, *others], strict=True))
            return [found.get(axis, np.ones(1)) for axis in range(len(layout.outer_shape))]

        return self._replace(scales=by_axis(self.scales), sizes=by_axis(self.sizes))

    def of(self, low_rank: Any) -> Any:
        """Return the standard deviation at each entry, as a lazy array if `low_rank` is one."""
        signal, order = abs(low_rank), low_rank.ndim
        dtype = signal.dtype
        for axis, sizes in enumerate(self.sizes):
            signal = signal / broadcast_along(sizes, axis, order)
        gain = partial(_looked_up, edges=self.edges, gains=self.gains)
        deviation = signal.map_blocks(gain, dtype=float) if is_lazy(signal) else gain(signal)
        for axis, scales in enumerate(self.scales):
            deviation *= broadcast_along(scales, axis, order)
        return deviation.astype(dtype, copy=False)

    def as_arrays(self) -> dict[str, Array]:
        return {
            "noise_scales": np.concatenate(self.scales),
            "noise_sizes": np.concatenate(self.sizes),
            "noise_edges": self.edges,
            "noise_gains": self.gains,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], shape: tuple[int, ...]) -> Self:
        """Invert `as_arrays`. Raises ValueError if the arrays do not suit this shape."""
        scales, sizes, edges, gains = (arrays[f"noise_{name}"] for name in cls._fields)
        shapes = scales.shape, sizes.shape, gains.shape
        real = all(part.dtype.kind == "f" for part in (scales, sizes, edges, gains))
        if (
            not real
            or edges.ndim != 1
            or shapes != ((sum(shape),), (sum(shape),), (edges.size + 1,))
        ):
            raise ValueError(f"its noise does not fit the shape {shape}")
        ends = np.cumsum(shape)[:-1]
        return cls(np.split(scales, ends), np.split(sizes, ends), edges, gains)


def _looked_up(signal: Array, edges: Array, gains: Array) -> Array:
    return np.asarray(gains[np.searchsorted(edges, signal, "right")])
