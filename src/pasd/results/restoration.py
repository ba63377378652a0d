"""The result of `restore`."""

from dataclasses import dataclass

from pasd._types import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Restoration:
    """A tensor with its damaged and missing entries replaced. Made by `restore`.

    Attributes
    ----------
    restored : ndarray
        Of the input's shape and dtype, and equal to it bit for bit outside `changed`.
    changed : ndarray of bool
        The entries that were replaced or filled.
    observed : ndarray of bool or None
        None if no entry is missing.
    warnings : tuple of str
        The warnings that the run issued.
    n_iter : int
        The number of passes over the part of the tensor that needed most.
    """

    restored: Array
    changed: Array
    observed: Array | None
    warnings: tuple[str, ...]
    n_iter: int

    def __repr__(self) -> str:
        filled = 0 if self.observed is None else self.observed.size - int(self.observed.sum())
        replaced = int(self.changed.sum()) - filled
        return (
            f"Restoration(shape={self.restored.shape}, dtype={self.restored.dtype}, "
            f"replaced={replaced}, filled={filled}, n_iter={self.n_iter})"
        )
