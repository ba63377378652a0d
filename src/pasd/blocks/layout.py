"""The order in which the solvers see the axes."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Layout:
    """Maps the caller's axes to the solvers' modes.

    Mode 0, along which slabs are cut, is the longest axis: its unfolding is the narrowest, and
    that width sets the size of what slabs exchange. The other axes follow from short to long,
    since BLAS needs long rows. Axes of length 1 are dropped.
    """

    outer_shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], together: Collection[int] = ()) -> Self:
        """The axes in `together` stay next to each other, so that a solver can join them."""
        axes = [axis for axis, size in enumerate(shape) if size > 1]
        groups = [[axis] for axis in axes if axis not in together]
        if joined := [axis for axis in axes if axis in together]:
            groups.append(sorted(joined, key=lambda axis: -shape[axis]))
        cut = max(groups, key=lambda group: shape[group[0]])
        groups.remove(cut)
        groups.sort(key=lambda group: math.prod(shape[axis] for axis in group))
        return cls(shape, tuple(itertools.chain(cut, *groups)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.outer_shape[axis] for axis in self.axes)

    @property
    def _order(self) -> tuple[int, ...]:
        dropped = (axis for axis in range(len(self.outer_shape)) if axis not in self.axes)
        return (*self.axes, *dropped)

    def inward(self, array: Any) -> Any:
        """A view of the caller's array with the solvers' axes."""
        return array.transpose(self._order)[(..., *[0] * (array.ndim - len(self.axes)))]

    def outward(self, array: Any) -> Any:
        """The inverse of `inward`."""
        order = self._order
        padded = array[(..., *[None] * (len(order) - array.ndim))]
        return padded.transpose([order.index(axis) for axis in range(len(order))])
