"""The order in which the solvers see the axes."""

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
    def of(cls, shape: tuple[int, ...]) -> Self:
        axes = [axis for axis, size in enumerate(shape) if size > 1]
        cut = max(axes, key=shape.__getitem__)
        axes.remove(cut)
        return cls(shape, (cut, *sorted(axes, key=shape.__getitem__)))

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
