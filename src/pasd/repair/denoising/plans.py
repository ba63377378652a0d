"""A plan parts the axes into those of an image and those of its channels, and filters by that.

Channels are whitened and turned to their few principal directions, as in Zhuang and Bioucas-Dias's
FastHyDe (2018), and the image that results is filtered in patches. With patches of one pixel in
one group, this is a sequentially truncated HOSVD with optimal shrinkage.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.collaborative import SILENT, Filtered, Groups
from pasd.repair.denoising.patches import Patches
from pasd.repair.denoising.subspace import along, signal_basis
from pasd.repair.windows import SHORT, other_axes

_WIDEST = 144  # the most entries of a patch three pixels wide
_WIDEST_PIXEL = 512
_LEAST_WORK = 2**17  # a smaller tensor is allowed the work of one this large


class Effort(NamedTuple):
    entries: int  # in a patch
    size: int  # of a group
    cover: int  # how often the patches may cover the tensor
    trusting: bool = False  # whether the pilot gives the covariances


_QUICK = Effort(90, 500, 4)
_THOROUGH = Effort(90, 300, 12)
_LARGE = Effort(150, 60, 16, trusting=True)
_SMALL = Effort(20, 300, 10)


@dataclass(frozen=True)
class Plan:
    """Patches extend along the `smooth` axes of the `image`; the other axes are channels."""

    image: tuple[int, ...]
    smooth: tuple[int, ...]
    grouped: bool = True

    def filtered(
        self,
        data: Array,
        variance: Array,
        pilot: Array | None,
        rng: np.random.Generator,
        watch: Callable[[], None],
    ) -> Filtered:
        """One quick pass over data with noise of this variance."""
        frame = _Frame(self, data, variance, pilot, sharpen=False)
        return frame.restored(frame.filtered(_QUICK, frame.pilot, rng, watch))

    def tried(
        self, data: Array, variance: Array, rng: np.random.Generator, watch: Callable[[], None]
    ) -> Array:
        """A thorough pass, since a quick one spreads its patches thinner the more axes they have."""
        frame = _Frame(self, data, variance, None, sharpen=False)
        return frame.restored(frame.filtered(_THOROUGH, None, rng, watch)).estimate

    def polished(
        self,
        data: Array,
        variance: Array,
        pilot: Array,
        rng: np.random.Generator,
        watch: Callable[[], None],
    ) -> Array:
        """A thorough pass is the pilot of two more: of large patches, and small ones for edges."""
        frame = _Frame(self, data, variance, pilot, sharpen=True)
        first = frame.filtered(_THOROUGH, frame.pilot, rng, watch)
        if self.smooth:
            large, small = (frame.filtered(e, first.estimate, rng, watch) for e in (_LARGE, _SMALL))
            first = first._replace(estimate=(2 * large.estimate + small.estimate) / 3)
        return frame.restored(first).estimate


class _Frame:
    """A tensor as an image whose last axis holds its whitened components, strongest first."""

    def __init__(
        self, plan: Plan, data: Array, variance: Array, pilot: Array | None, sharpen: bool
    ) -> None:
        self._plan, self._size = plan, data.size
        self._channels = tuple(axis for axis in range(data.ndim) if axis not in plan.image)
        self._deviation = np.ones((1,) * data.ndim, np.float32)
        for axis in self._channels:
            profile = variance.mean(other_axes(data, axis), keepdims=True)
            variance, self._deviation = variance / profile, self._deviation * np.sqrt(profile)
        variance = variance.mean(self._channels, keepdims=True)
        self._deviation = self._deviation * np.sqrt(variance.mean())
        variance = variance / variance.mean()

        core = data / self._deviation
        guide = None if pilot is None else pilot / self._deviation
        self._bases, self._energy, self._freedom, self._spent = {}, 0.0, 0.0, 0.0
        noisy = np.float32(variance > SILENT)
        weights = noisy / np.sqrt(variance * noisy.mean())
        for axis in self._channels:
            sharp = guide * weights if sharpen and guide is not None else None
            basis = signal_basis(core * weights, sharp, axis, plan.smooth)
            length, rank = basis.shape
            whole, core = core, along(basis.T, core, axis)
            guide = None if guide is None else along(basis.T, guide, axis)
            if rank < length and length > SHORT:
                self._energy += float(np.sum(((whole - along(basis, core, axis)) * weights) ** 2))
                self._freedom += (length - rank) * max(whole.size // length - rank, 0)
            self._spent += rank * (length - rank) / data.size
            self._bases[axis] = basis

        self._shape = core.transpose(*plan.image, *self._channels).shape
        image = self._as_image(core)
        self._order = np.argsort(-image.reshape(-1, image.shape[-1]).var(axis=0), kind="stable")
        self._image, self._variance = image.take(self._order, -1), self._as_image(variance)
        self.pilot = None if guide is None else self._as_image(guide).take(self._order, -1)

    def filtered(
        self,
        effort: Effort,
        pilot: Array | None,
        rng: np.random.Generator,
        watch: Callable[[], None],
    ) -> Filtered:
        plan, (*shape, count) = self._plan, self._image.shape
        extent = len(plan.smooth)
        widest = max(_WIDEST // 3**extent, 1) if extent else _WIDEST_PIXEL
        width = -(-count // -(-count // widest))
        side = max(round((effort.entries / width) ** (1 / extent)), 2) if extent else 1
        sides = _sides(side, shape, [axis in plan.smooth for axis in plan.image])
        work = math.prod(sides) * self._image.size / (effort.cover * max(self._size, _LEAST_WORK))
        patches = Patches(shape, sides, max(work, 1) ** (1 / max(extent, 1)), rng)
        size = effort.size if plan.grouped else len(patches)
        blocks = [np.s_[..., first : first + width] for first in range(0, count, width)]
        guide = self._image if pilot is None else pilot
        groups = Groups(patches, guide[blocks[0]], self._variance, size)
        parts = [
            groups.filtered(self._image[block], guide[block] if effort.trusting else None, watch)
            for block in blocks
        ]
        estimates, leverages, energies, freedoms, ceilings = zip(*parts, strict=True)
        estimate, leverage = np.concatenate(estimates, -1), np.concatenate(leverages, -1)
        return Filtered(estimate, leverage, sum(energies), sum(freedoms), ceilings[0])

    def restored(self, filtered: Filtered) -> Filtered:
        """With the tensor's own axes and units."""
        estimate, leverage = map(self._as_core, filtered[:2])
        for axis, basis in reversed(self._bases.items()):
            estimate, leverage = along(basis, estimate, axis), along(basis**2, leverage, axis)
        return Filtered(
            np.multiply(estimate, self._deviation, order="C"),
            np.ascontiguousarray(leverage + (1 - leverage) * min(self._spent, 1)),
            filtered.energy + self._energy,
            filtered.freedom + self._freedom,
            filtered.ceiling,
        )

    def _as_image(self, core: Array) -> Array:
        moved = np.ascontiguousarray(core.transpose(*self._plan.image, *self._channels))
        return moved.reshape(*moved.shape[: len(self._plan.image)], -1)

    def _as_core(self, image: Array) -> Array:
        moved = image.take(np.argsort(self._order), -1).reshape(self._shape)
        return moved.transpose(np.argsort([*self._plan.image, *self._channels]))


def _sides(side: int, shape: Sequence[int], smooth: Sequence[bool]) -> list[int]:
    """No patch takes over half of an axis, or too few of them would be left to learn from."""
    return [
        min(side, length // 2) if wide else 1 for length, wide in zip(shape, smooth, strict=True)
    ]
