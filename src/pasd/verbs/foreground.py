"""`foreground`: the background of a video, and a mask of what moves."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pasd._types import Array
from pasd._warnings import ConvergenceWarning
from pasd.blocks.layout import Layout
from pasd.blocks.resources import OUT_OF_CORE, require_memory
from pasd.blocks.slabs import Slab
from pasd.blocks.threads import threaded_slabs
from pasd.motion.background import Background, learnt_background
from pasd.motion.detection import Detector
from pasd.motion.sample import sample_size, sampled_frames
from pasd.results.foreground import Foreground
from pasd.verbs.checks.options import Seed, checked_seed, checked_threads, positive_float
from pasd.verbs.checks.tensors import Tensor, checked_tensor
from pasd.verbs.support.labels import aligned_mask, relabelled
from pasd.verbs.support.progress import progress_bar

_SAMPLE_COPIES, _FRAMES_AT_WORK = 8, 18
_MOST_COLOURS, _THUMBNAIL = 4, 16
_SHAPES = "(time, height, width) or (time, height, width, channels)"


def foreground(
    frames: Any,
    *,
    mask: Any = None,
    threshold: float | None = None,
    progress: bool = False,
    n_threads: int | None = None,
    random_state: Seed = None,
) -> Foreground:
    """Split video from a fixed camera into its background and a mask of the moving objects.

    Parameters
    ----------
    frames : array_like
        Of shape (time, height, width) or (time, height, width, channels), in any real type and
        units. NaN and masked entries are missing. Never modified. A lazy array, as for
        `decompose`, gives lazy results.
    mask : array_like of bool, optional
        True where an entry is observed. For colour frames it may leave out the channel axis.
    threshold : float, optional
        An object's outline lies where it differs from the background by this much, in the units
        of the frames, and somewhere it must differ by twice as much. Dim frames lower the limit,
        and noise and swaying scenery raise it. By default it follows the objects' contrast.
    progress : bool
        Show a progress bar on standard error.
    n_threads : int, optional
        By default, every core that the process may use.
    random_state : int or numpy.random.Generator, optional
        Seeds the sampling of frames and pixels. By default fixed, so that runs repeat.

    Warns
    -----
    ConvergenceWarning
        If the clip shows no steady background.
    """
    clip = _checked_clip(frames, aligned_mask(frames, mask))
    threshold = None if threshold is None else positive_float("threshold", threshold)
    n_threads, seed = checked_threads(n_threads), checked_seed(random_state)
    if not clip.lazy:
        task = f"the foreground of shape {clip.values.shape}"
        require_memory(memory_needed(clip), task, f"use fewer or smaller frames, or {OUT_OF_CORE}")

    with progress_bar("foreground", progress) as show, _frames(clip, n_threads) as slabs:
        sample = sampled_frames(slabs, seed)
        learnt = learnt_background(
            sample, seed, lambda count: show(0.6 * (1 - 0.5**count), f"background, round {count}")
        )
        detector = Detector(sample, learnt, threshold)
        del sample  # it is large, and so are the results
        show(0.7, "marking objects")
        background, moving = slabs.collect(_separate, [clip.dtype, bool], learnt, detector)
        moving = moving[..., 0].copy()
        if clip.lazy:  # the mask is small and costly, and the background the opposite
            from pasd.blocks.keeping import kept

            (moving,), _ = kept([moving], None, n_threads)

    result = Foreground(
        mask=moving,
        background=background.reshape(clip.values.shape),
        threshold=detector.threshold,
        rank=learnt.rank,
        n_iter=learnt.rounds,
        warnings=tuple(_doubts(learnt, len(moving))),
        _input=clip.values,
        _observed=None if clip.observed is None else clip.observed.reshape(clip.values.shape),
    )
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return relabelled(result, frames, "mask", "background")


def memory_needed(clip: Tensor) -> int:
    """Roughly the most bytes that `foreground` holds at once, beyond its input."""
    shape = clip.values.shape
    frames = 2.5 * shape[0] + _FRAMES_AT_WORK + _SAMPLE_COPIES * sample_size(shape)
    return int(frames * math.prod(shape[1:]) * clip.dtype.itemsize)


def _frames(clip: Tensor, n_threads: int) -> AbstractContextManager[Any]:
    """Slabs of whole frames. No state is kept on them, so those of a lazy clip stay lazy."""
    values = clip.values.reshape(clip.layout.shape)
    if not clip.lazy:
        return threaded_slabs(values, clip.observed, clip.layout, clip.dtype, n_threads)
    from pasd.blocks.stateless import LazySlabs, equal_rows, lazy_data, memory_limit

    data = lazy_data(values, clip.observed, clip.layout, clip.dtype)
    rows = equal_rows(data, n_threads, memory_limit() / n_threads)
    return nullcontext(LazySlabs(data, rows, clip.layout))


def _separate(slab: Slab, learnt: Background, detector: Detector) -> tuple[Array, Array]:
    backgrounds = learnt.behind(slab["data"])
    masks = np.array(list(map(detector.mask, slab["data"], backgrounds)))
    return backgrounds, np.broadcast_to(masks[..., None], backgrounds.shape)


def _doubts(learnt: Background, length: int) -> Iterator[str]:
    if learnt.unsteady:
        yield (
            "most of the picture never holds still, so the mask is unreliable; "
            "if the camera moves, stabilise the clip, and if it has cuts, pass one shot at a time"
        )
    if length == 2:
        yield "two frames cannot show which of them holds an object; pass at least three"
    elif not learnt.settled:
        yield (
            f"the background had not settled after {learnt.rounds} rounds; "
            "pass a longer clip from a fixed camera, in which objects uncover the scene"
        )


def _checked_clip(frames: Any, mask: Any) -> Tensor:
    """The frames as given, with a mask and a layout for (time, height, width, channels)."""
    if getattr(frames, "ndim", 3) not in (3, 4):
        raise _wrong_axes(frames.shape)
    checked = checked_tensor(frames)
    shape = checked.values.shape
    if checked.dtype.kind == "c":
        raise TypeError("the frames must be real, not complex; pass np.abs(frames)")
    if len(shape) not in (3, 4):
        raise _wrong_axes(shape)
    if shape[0] < 2:
        raise ValueError(f"motion needs at least 2 frames along axis 0, and the shape is {shape}")
    if len(shape) == 3 and shape[2] in (3, 4) and shape[1] > _THUMBNAIL:
        raise ValueError(
            f"shape {shape} looks like one colour image, and the frames must be {_SHAPES}; "
            "if they really are so narrow, pass frames[..., None]"
        )
    if len(shape) == 4 and shape[1] <= _MOST_COLOURS < shape[3]:
        raise ValueError(
            f"shape {shape} seems to have its channels first, and the frames must be {_SHAPES}; "
            "pass np.moveaxis(frames, 1, -1)"
        )
    full = (*shape, 1)[:4]
    observed = None
    if mask is not None:
        like = checked.values[..., 0] if np.ndim(mask) == 3 < len(shape) else checked.values
        mask = checked_tensor(like, mask).observed
        observed = np.broadcast_to(np.reshape(mask, (*shape[:3], -1)), full)
    # Slabs are cut along time, whichever axis is longest, so that each holds whole frames.
    return Tensor(checked.values, observed, checked.dtype, Layout(full, (0, 1, 2, 3)))


def _wrong_axes(shape: tuple[int, ...]) -> ValueError:
    return ValueError(f"the frames must have shape {_SHAPES}, not {shape}; stack them on axis 0")
