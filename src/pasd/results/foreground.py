"""The result of `foreground`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Foreground:
    """A clip as a background and what moves over it. Made by `foreground`.

    Attributes
    ----------
    mask : ndarray of bool
        Of shape (time, height, width), and True on moving objects. False at missing pixels.
    background : ndarray
        The scene without them, in the light of each frame. Floating, and shaped like the frames.
    threshold : float
        The threshold that was used, in the units of the frames.
    rank : int
        How many images describe the background to within the noise: the still scene, and one for
        each independent way in which the light changes.
    n_iter : int
        The rounds that it took to find the still scene.
    warnings : tuple of str
        The warnings that the run issued.
    """

    mask: Any
    background: Any
    threshold: float
    rank: int
    n_iter: int
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"Foreground(shape={self.background.shape}, threshold={self.threshold:.3g}, "
            f"rank={self.rank}, n_iter={self.n_iter})"
        )
