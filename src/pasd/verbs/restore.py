"""`restore`: replace damaged and missing entries, and keep the good ones."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from pasd._warnings import ConvergenceWarning
from pasd.axes.description import Axes
from pasd.blocks.pieces import computed
from pasd.blocks.resources import OUT_OF_CORE, require_memory
from pasd.io.source_axes import warnings_of
from pasd.repair import pipeline
from pasd.repair.denoising import pipeline as denoising
from pasd.repair.denoising.stages import repair_and_denoise
from pasd.repair.hole_filling import MIN_KNOWN
from pasd.repair.outcome import Calibration, Outcome
from pasd.repair.tiles import DENOISING, Tile, cut_tiles
from pasd.results.restoration import Restoration
from pasd.solvers.problem import require_observed
from pasd.verbs.checks.domain import restricted
from pasd.verbs.checks.options import Seed, checked_seed, checked_threads
from pasd.verbs.checks.tensors import Tensor, checked_tensor
from pasd.verbs.support.labels import relabelled
from pasd.verbs.support.progress import progress_bar
from pasd.verbs.support.suspicions import (
    invented_columns,
    overwritten_columns,
    undeclared_codes,
    unobserved_places,
)

_MOST_AXES = 16  # each costs several sweeps a pass, and short ones give poor neighbours
_MOST = 0.6  # past this share, too few good entries are left to judge by
_LEAST_EXPLAINED = 0.2


def restore(
    tensor: Any,
    *,
    mask: Any = None,
    domain: Any = None,
    replace: bool = True,
    interval: float | None = None,
    denoise: bool = False,
    progress: bool = False,
    n_threads: int | None = None,
    random_state: Seed = None,
) -> Restoration:
    """Replace the entries that the rest of the tensor makes unbelievable, and fill missing ones.

    Each entry is predicted from its neighbours and from the low-rank structure, so the tensor
    need only be roughly low-rank, or smooth along some axes. In a log, each column is judged by
    a law of its own, and where the evidence is even the reading stays.

    Parameters
    ----------
    tensor : array_like or Source
        Real, with 2 to 16 axes. NaN and masked entries are missing, and infinite ones are
        damaged. Never modified. A lazy array, as for `decompose`, gives lazy results, whatever
        its chunks.
    mask : array_like of bool, optional
        True where an entry is observed.
    domain : array_like of bool, path, Source or "observed", optional
        True where data can exist; it may leave out axes. "observed" keeps the places that are
        observed at least once. Outside it nothing is read or filled, and the input stays.
    replace : bool
        If False, only the gaps are filled, and every observed entry is kept.
    interval : float, optional
        A level such as 0.95, at which `lower` and `upper` bound each filled or replaced entry.
        They are calibrated on gaps that are cut in the good data. `restored` does not depend on it.
    denoise : bool
        Remove dense noise too, whose level is found from the data. Every entry may then move,
        and `changed` marks only the damaged and the missing ones.
    progress : bool
        Show a progress bar on standard error.
    n_threads : int, optional
        By default, every core that the process may use. The answer does not depend on it.
    random_state : int or numpy.random.Generator, optional
        Seeds the choice of held-out entries. By default fixed, so that runs repeat.

    Warns
    -----
    ConvergenceWarning
        If damage could not be told from data, the estimates did not settle, most entries were
        replaced, too few were observed, zeros were taken for outages, fills are guesses, or
        nearly everything was taken for noise. Also if a value looks like a code for missing data,
        much of a column was filled or replaced, the intervals could not be calibrated, or with no
        `domain`, some places are never observed.
    """
    checked = checked_tensor(tensor, mask)
    if checked.dtype.kind == "c":
        raise TypeError(
            "restore takes real data, and the tensor is complex; restore "
            "np.stack([tensor.real, tensor.imag], axis=-1), or use decompose"
        )
    if len(checked.layout.shape) > _MOST_AXES:
        raise ValueError(
            f"restore takes at most {_MOST_AXES} axes longer than 1, and the tensor has "
            f"{len(checked.layout.shape)}; join the short ones with reshape"
        )
    if not isinstance(denoise, bool | np.bool_):
        raise TypeError(
            f"`denoise` must be True or False, not {denoise!r}; the noise's level is found from "
            "the data"
        )
    if not isinstance(replace, bool | np.bool_):
        raise TypeError(f"`replace` must be True or False, not {replace!r}")
    if denoise and not replace:
        raise ValueError(
            "`denoise` moves every entry, and `replace=False` keeps them all; leave one out"
        )
    options = pipeline.Options(checked_seed(random_state), replace, _checked_level(interval))
    checked, n_threads = restricted(checked, tensor, domain), checked_threads(n_threads)
    if not checked.lazy:
        needed = memory_needed(checked, n_threads, denoise)
        needed += 0 if interval is None else 2 * checked.values.nbytes
        require_memory(needed, f"restoring shape {checked.values.shape}", OUT_OF_CORE)
    axes, observed, values = checked.axes, checked.seen(), _plain_values(checked)
    inside = np.ones((1,) * values.ndim, bool) if domain is None else checked.domain

    with progress_bar("restore", progress) as show:
        if checked.lazy:
            from pasd.blocks.fingerprints import verified
            from pasd.repair.lazy_tiles import by_tiles

            values, observed = verified(values, observed)  # a plot or a lost tile reads them again
            jobs, dtypes = _jobs(values, observed, axes, options, denoise), options.dtypes(values)
            observed, repaired = by_tiles(jobs, dtypes, values, observed, inside, n_threads)
        else:
            job = partial(
                repair_and_denoise if denoise else pipeline.repair, axes, options, n_threads
            )
            repaired = job(values, observed, inside, lambda share: show(share, ""))
    (restored, changed, *bounds), outcome = repaired
    require_observed(outcome.usable)

    replaced = changed & observed
    complete, count = computed([observed.all(), replaced.sum()])
    messages = (
        *warnings_of(tensor),
        *undeclared_codes(checked),
        *invented_columns(checked, observed),
        *unobserved_places(checked, None if complete else observed),
        *overwritten_columns(axes, replaced, observed),
        *_doubts(outcome, int(count)),
    )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    lower, upper = bounds or (None, None)
    result = Restoration(
        restored=restored,
        changed=changed,
        observed=None if complete else observed,
        warnings=messages,
        n_iter=outcome.n_iter,
        lower=lower,
        upper=upper,
        _input=values,
        _axes=axes,
        _noise=outcome.noise if denoise else None,
        _domain=checked.domain,
        _trial=_trial(options.interval, outcome.calibration, axes),
    )
    return relabelled(result, tensor, "restored", "changed", "observed", "lower", "upper")


def _checked_level(level: Any) -> float | None:
    if level is None:
        return None
    rule = f"`interval` must be a level above 0 and below 1, such as 0.95, not {level!r}"
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(rule)
    if not 0 < (level := float(level)) < 1:
        raise ValueError(rule + f"; for {level:g}%, give {level / 100:g}" * (1 < level < 100))
    return float(level)


def _plain_values(tensor: Tensor) -> Any:
    """Without their own mask. Outside a domain nothing fills what it hid, so that becomes NaN."""
    if tensor.domain is not None and tensor.values.dtype.kind == "f":
        return tensor.masked_arrays.filled(tensor.values, np.nan)
    return tensor.masked_arrays.getdata(tensor.values)


def _jobs(
    values: Any, observed: Any, axes: Axes, options: pipeline.Options, denoise: bool
) -> list[tuple[Tile, Any]]:
    """For lazy arrays. Denoising needs wider tiles, each of which is restored as a whole."""
    if not denoise:
        tasks = pipeline.tile_tasks(values, observed, axes, options)
        return [(task.tile, task.run) for task in tasks]
    return [
        (tile, partial(repair_and_denoise, axes.within(tile.reads), options, 1))
        for tile in cut_tiles(axes.shape, DENOISING)
    ]


def _trial(level: float | None, found: Calibration, axes: Axes) -> dict[str, Any] | None:
    """What the trial gaps showed. A figure that is not known, or is not finite, is None."""
    if level is None:
        return None

    def root_mean(total: float) -> float | None:
        return math.sqrt(total / found.entries) if found.entries and math.isfinite(total) else None

    unlike = any(axes.shape[axis] > 1 for axis in axes.variables)
    return {
        "interval": level,
        "trial_entries": int(found.entries),
        "trial_coverage": float(found.covered / found.entries) if found.entries else None,
        "trial_rmse": None if unlike else root_mean(found.squared_error),
        "trial_relative_rmse": root_mean(found.relative_error),
    }


def memory_needed(tensor: Tensor, n_threads: int, denoise: bool = False) -> int:
    """Roughly the most bytes that `restore` holds at once, beyond its input."""
    masks, working = 4 * tensor.values.size, pipeline.memory_needed(tensor.declared, n_threads)
    if denoise:
        working = max(working, denoising.memory_needed(tensor.layout.shape, n_threads))
    return int(working + tensor.values.nbytes + masks)


def _doubts(outcome: Outcome, replaced: int) -> Iterator[str]:
    usable, outages = outcome.usable, outcome.outages
    if usable < MIN_KNOWN:
        yield (
            f"{usable} observed entries are too few to find damage or structure, so any gaps hold "
            f"plain averages; give at least {MIN_KNOWN}"
        )
    if outcome.unjudged:
        yield (
            "some or all of the tensor is too unpredictable to tell scattered damage from data, "
            "so entries there were kept; pass any damage that you know of in `mask`"
        )
    elif outcome.unconverged:
        yield (
            "the estimates were still moving after the last pass; check the changed "
            "entries, and pass any damage that you know of in `mask`"
        )
    if outages:
        yield (
            f"{outages:,} zeros lie in runs where much more was expected, and were filled as "
            "outages; if they are true zeros, copy them back from the input"
        )
    if outcome.guessed and usable >= MIN_KNOWN:
        yield (
            "the rest of the tensor says little about some gaps or damaged areas, so their fills "
            "are guesses, close to a plain average; do not use them as measurements"
        )
    if outcome.calibration.failures:
        yield (
            "some or all of the intervals could not be calibrated on trial gaps like the real "
            "ones, so they may cover less often than `interval` says; take them as a rough guide"
        )
    if outcome.explained < _LEAST_EXPLAINED:
        yield (
            f"{1 - outcome.explained:.0%} of the variance was taken for noise; if the data is not "
            "that noisy, it has too little structure to be denoised, so leave `denoise` off"
        )
    if replaced - outages > _MOST * (usable - outages):
        yield (
            f"{replaced / usable:.0%} of the observed entries were replaced, which leaves few to "
            "judge by; check the result, and pass any damage that you know of in `mask`"
        )
