"""The repair of a tensor: cut it into tiles, give each its model, and put their results together.

The tiles and the models depend on the values and the axes alone, and never on chunks or threads.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pasd._casting import nearest
from pasd._types import Array
from pasd.axes.description import Axes
from pasd.axes.inference import is_low_rank
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.blocks.pieces import broadcast_part
from pasd.blocks.sampling import sampled
from pasd.repair.intervals import calibrated_bounds
from pasd.repair.logs.model import LogModel
from pasd.repair.outcome import Outcome, Repair, merge_outcomes
from pasd.repair.passes import Map
from pasd.repair.tile_repair import repair_tile
from pasd.repair.tiles import LOGS, Tile, cut_log, cut_tiles
from pasd.robust.sampling import sample_grid

_PARALLEL_FROM = 2**16  # entries; with fewer, handing work over costs more than it saves
_GRID_BYTES, _LOG_BYTES = 300, 600  # for each entry of a tile
_SAMPLE_RUNS = 8

Report = Callable[[float], None]  # takes the share that is done, and raises to stop the work


class Repaired(NamedTuple):
    """`arrays` are the restored values, where they changed, and any lower and upper bounds."""

    arrays: list[Array]
    outcome: Outcome


class Options(NamedTuple):
    seed: int
    replace: bool = True
    interval: float | None = None

    def dtypes(self, values: Any) -> list[Any]:
        """Return the dtypes of `Repaired.arrays`."""
        return [values.dtype, bool] + [values.dtype] * (0 if self.interval is None else 2)


class Task(NamedTuple):
    """The repair of one tile, whose own axes are `axes`.

    `model` takes the tile's values, where they are usable, the domain, a `Report` and a `Map`.
    """

    tile: Tile
    axes: Axes
    model: Callable[[Array, Array, Array, Report, Map], Repair]
    options: Options

    def run(
        self, values: Array, observed: Array, domain: Array, report: Report, mapper: Map = map
    ) -> Repaired:
        """Repair what the tile reads. `domain` broadcasts to it, and holds all that is observed."""
        (seed, replace, level), inner = self.options, self.tile.inner
        inside, share = np.broadcast_to(domain, values.shape), 1 if level is None else 0.5
        usable, restored = observed & np.isfinite(values), values.copy()
        given = values if domain.all() else np.where(inside, values, values.dtype.type(0))
        replaced, outcome = inside & ~observed, Outcome()
        if inside[inner].any() and (replace or replaced.any()):
            found, estimates, outcome = self.model(
                given, usable, inside, lambda done: report(share * done), mapper
            )
            replaced = found & inside if replace else replaced
            restored[replaced] = nearest(estimates[replaced], values.dtype)
        if not replace:
            outcome = outcome._replace(unjudged=False, outages=0)
        outcome = outcome._replace(usable=int(np.count_nonzero(usable[inner])))
        changed = inside & (~observed | (replaced & (restored != values)))
        if level is None:
            return Repaired([restored, changed], outcome)

        def fill(known: Array) -> Array:
            return self.model(given, known, inside, lambda at: report((1 + at) / 2), mapper).values

        lower, upper, wanted = restored.copy(), restored.copy(), changed & ~self.axes.padding
        if wanted[inner].any():
            centres = np.where(inside, restored, given)
            *bounds, calibration = calibrated_bounds(
                fill, centres, usable & ~changed, wanted, self.axes, level, seed
            )
            low, high = (nearest(bound[wanted], values.dtype) for bound in bounds)
            lower[wanted], upper[wanted] = np.fmin(low, lower[wanted]), np.fmax(high, upper[wanted])
            outcome = outcome._replace(calibration=calibration)
        return Repaired([restored, changed, lower, upper], outcome)


def tile_tasks(values: Any, observed: Any, axes: Axes, options: Options) -> list[Task]:
    """Return each tile's task, in C order. The arrays may be lazy, and only a sample is read."""
    sample, seed = sampled(values, observed, sample_grid(axes.shape, _PARALLEL_FROM)), options.seed
    if axes.is_log and not is_low_rank(_by_column(sample, axes.timeline)):
        return [
            Task(
                tile,
                own := axes.within(tile.reads),
                partial(_repair_log, model, own, seed),
                options,
            )
            for tile, model in _log_models(values, observed, axes)
        ]
    seen = sample[~np.isnan(sample)]
    typical = float(np.quantile(seen, 0.5, method="lower")) if len(seen) else 0.0
    model = partial(
        repair_tile, units_axis=max(axes.variables, default=None), typical=typical, seed=seed
    )
    return [Task(tile, axes.within(tile.reads), model, options) for tile in cut_tiles(axes.shape)]


def _log_models(values: Any, observed: Any, axes: Axes) -> Iterator[tuple[Tile, LogModel]]:
    """Yield each tile with its model, which is fitted to a sample of the whole timeline.

    Tiles that have the same columns share one model.
    """
    slowest, models = axes.timeline[0], {}
    others = [axis for axis in range(len(axes.shape)) if axis != slowest]
    for tile in cut_log(axes):
        columns = tuple(tile.reads[axis].start for axis in others)
        if columns not in models:
            key = tuple(slice(None) if n == slowest else side for n, side in enumerate(tile.reads))
            grid = sample_grid(values[key].shape, LOGS.entries, others, _SAMPLE_RUNS)
            sample = sampled(values[key], observed[key], grid)
            with single_threaded_blas():
                models[columns] = LogModel.fitted(_by_column(sample, axes.timeline))
        yield tile, models[columns]


def _by_column(tensor: Array, timeline: tuple[int, ...]) -> Array:
    """Return the tensor as a matrix of columns by times."""
    moved = np.moveaxis(tensor, timeline, range(-len(timeline), 0))
    return np.ascontiguousarray(moved).reshape(
        -1, math.prod(tensor.shape[axis] for axis in timeline)
    )


def _repair_log(
    model: LogModel,
    axes: Axes,
    seed: int,
    values: Array,
    usable: Array,
    inside: Array,
    report: Report,
    mapper: Map,
) -> Repair:
    """Unfold a tile to columns by times, repair it with the `model`, and fold the result back."""
    timeline, padding = axes.timeline, axes.padding | ~inside
    series = _by_column(np.where(usable, values.astype(float), np.nan), timeline)
    period = series.shape[1] // values.shape[timeline[0]]
    found = model.repair(series, _by_column(padding, timeline), period, seed, lambda: report(0.5))
    places = np.argsort(_by_column(np.arange(values.size).reshape(values.shape), timeline), None)
    replaced, estimates = (part.take(places).reshape(values.shape) for part in found[:2])
    return Repair(replaced, estimates, found.outcome)


def repair(
    axes: Axes,
    options: Options,
    n_threads: int,
    values: Array,
    observed: Array,
    domain: Array,
    report: Report,
) -> Repaired:
    """Repair a whole tensor in memory, with a tile to each thread."""
    tasks = tile_tasks(values, observed, axes, options)
    wholes = [np.empty_like(values, dtype) for dtype in options.dtypes(values)]
    done, abandoned = np.zeros(len(tasks)), threading.Event()

    def run(number: int, task: Task) -> Outcome:
        def report_tile(share: float) -> None:
            if abandoned.is_set():
                raise CancelledError
            done[number] = max(done[number], share)
            report(float(done.mean()))

        reads, writes, inner = task.tile
        inside = broadcast_part(domain, reads)
        arrays, outcome = task.run(values[reads], observed[reads], inside, report_tile, mapper)
        for whole, own in zip(wholes, arrays, strict=True):
            whole[writes] = own[inner]
        done[number] = 1
        return outcome

    threads = partial(ThreadPoolExecutor, n_threads, "pasd", limit_this_thread)
    with single_threaded_blas(), threads() as spare, threads() as pool:
        # Cores that have no tile of their own take the eigenproblems of the others.
        mapper = spare.map if len(tasks) < n_threads and values.size > _PARALLEL_FROM else map
        try:
            return Repaired(wholes, merge_outcomes(pool.map(run, range(len(tasks)), tasks)))
        finally:
            abandoned.set()  # Ctrl-C need not wait for the running tiles


def memory_needed(axes: Axes, n_threads: int) -> int:
    """Return roughly the most bytes that the tiles hold at once."""
    tiles, each = (
        (cut_log(axes), _LOG_BYTES) if axes.is_log else (cut_tiles(axes.shape), _GRID_BYTES)
    )
    return each * min(n_threads, len(tiles)) * max(tile.size for tile in tiles)
