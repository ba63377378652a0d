"""The result of `restore`."""

from dataclasses import dataclass
from typing import Any

from pasd.results.viewable import Viewable
from pasd.views.result_parts import Parts, meaning
from pasd.views.thinning import Key, bare


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Restoration(Viewable):
    """A tensor with its damaged and missing entries replaced. Made by `restore`.

    Attributes
    ----------
    restored : ndarray
        Of the input's shape and dtype, and equal to it bit for bit outside `changed`, unless
        it was denoised.
    changed : ndarray of bool
        The entries that were replaced or filled. Denoising moves the others too, but only within
        their noise, and does not mark them: this is still the map of the damage and the gaps.
    observed : ndarray of bool or None
        None if no entry is missing.
    warnings : tuple of str
        The warnings that the run issued.
    n_iter : int
        The number of passes over the part of the tensor that needed most.
    """

    restored: Any
    changed: Any
    observed: Any
    warnings: tuple[str, ...]
    n_iter: int
    _input: Any  # the caller's own array, not a copy: it is only ever drawn
    _noise: float | None = None  # the deviation of the noise that was removed, if any was to be

    def _replaced(self, key: Key) -> Any:
        changed = bare(self.changed)[key]
        return changed if self.observed is None else changed & bare(self.observed)[key]

    def _masks(self) -> tuple[Any, Any]:
        return self.observed, self._replaced(())

    def _parts(self) -> Parts:
        facts = {"passes": str(self.n_iter)}
        if self._noise is not None:
            facts["noise removed"] = f"{self._noise:.3g}"
        return Parts(
            verb="restore",
            terms=(self._input,),
            estimate=self.restored,
            observed=self.observed,
            marked=self._replaced,
            distance=self._replaced,
            facts=facts,
            **meaning(self.restored),
        )

    def __repr__(self) -> str:
        filled = 0 if self.observed is None else self.observed.size - int(self.observed.sum())
        replaced = int(self.changed.sum()) - filled
        noise = "" if self._noise is None else f"noise={self._noise:.3g}, "
        return (
            f"Restoration(shape={self.restored.shape}, dtype={self.restored.dtype}, "
            f"replaced={replaced}, filled={filled}, {noise}n_iter={self.n_iter})"
        )
