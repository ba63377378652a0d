"""The repair of a tile of a picture, a scan or a low-rank tensor.

`screening` finds contiguous damage, `passes` classifies every other entry, and `hole_filling` fills
the gaps that are too wide for the passes.
"""

from collections.abc import Callable

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.repair.hole_filling import MIN_KNOWN, fill_holes
from pasd.repair.noise_patches import NEAR
from pasd.repair.outcome import Outcome, Repair
from pasd.repair.passes import Map, Passes, Posterior
from pasd.repair.proportional_fitting import fill_empty_slices
from pasd.repair.screening import ScreenedTile, screen_tile
from pasd.repair.tucker_fit import SMALL, predicts_exactly, tucker_fit, with_exact_fit
from pasd.repair.windows import smooth_fill
from pasd.robust.ranges import headroom

_KEPT = 0.7  # an entry is kept if it is at least this likely to be good
_LEAST_SPAN = 0.1  # of the range; in less, the good entries are judged on too coarse a scale
_TYPICAL_PASSES = 14
_FEW_HOLES = 0.01  # so few, each between two neighbours, are not worth a trial


def repair_tile(
    values: Array,
    usable: Array,
    inside: Array,
    report: Callable[[float], None],
    mapper: Map,
    *,
    seed: int,
    units_axis: int | None = None,
    typical: float = 0.0,
) -> Repair:
    """Repair a tile. The slices along `units_axis` are scaled apart; an empty tile is `typical`."""
    if not usable.any():
        return Repair(~usable, np.full(values.shape, typical), Outcome(guessed=True))
    layout, unit = Layout.of(values.shape), headroom(values)
    values, usable = layout.inward(values if unit == 1 else values / unit), layout.inward(usable)
    inside = layout.inward(inside)
    axis = layout.axes.index(units_axis) if units_axis in layout.axes else None

    def on_pass(count: int) -> None:
        report(min(count / _TYPICAL_PASSES, 1))

    while True:
        tile = screen_tile(values, usable, axis, seed, lambda: on_pass(0))
        estimate, p_good, outcome = _posterior(tile, inside, seed, on_pass, mapper)
        units, kept = tile.units, np.where(p_good >= _KEPT, values, np.nan)
        low, high = (
            end.reduce(kept, units.shared_axes, keepdims=True).astype(float)
            for end in (np.fmin, np.fmax)
        )
        # If gross errors set the range, smaller ones have passed for noise: start without them.
        beyond = tile.known & ((values < 2 * low - high) | (values > 2 * high - low))
        if not np.any(beyond := beyond & (high - low < _LEAST_SPAN * units.span)):
            break
        usable = usable & ~beyond

    limits = _fill_limits(low, high, whole=values.dtype.kind in "iu")
    estimate = np.clip(estimate.astype(float) * units.span + units.centre, *limits)
    with np.errstate(over="ignore"):
        estimate = np.nan_to_num(estimate * unit)
    outcome = outcome._replace(outages=tile.outages)
    return Repair(layout.outward(p_good < _KEPT), layout.outward(estimate), outcome)


def _posterior(
    tile: ScreenedTile, inside: Array, seed: int, on_pass: Callable[[int], None], mapper: Map
) -> Posterior:
    """Classify the entries and estimate their true values; an exact Tucker fit takes precedence."""
    data, known, flat = tile.data, tile.known, tile.flat
    if not tile.units.span.any() or np.count_nonzero(known) < MIN_KNOWN:
        return Posterior(data, known, Outcome(guessed=bool(tile.units.span.any())))

    def start_passes(known: Array) -> Passes:
        start, steps = smooth_fill(data, known, tile.ordered), tile.units.resolution.astype("f4")
        return Passes(start, known, flat, tile.smoothest, steps, seed, on_pass, mapper)

    def poll() -> None:
        on_pass(0)

    passes = start_passes(known)
    patches, rims = (known & ~flat & marks for marks in passes.noisy_patches())
    outside = known & ~patches & ~rims
    if MIN_KNOWN <= np.count_nonzero(outside) < np.count_nonzero(known):
        known, passes = outside, start_passes(outside)
    posterior, guess = passes.finish(), passes.guess
    posterior.p_good[rims & (np.abs(data - guess) < NEAR)] = 1

    good = posterior.p_good >= _KEPT
    if np.count_nonzero(good) >= 2 * MIN_KNOWN and not _has_only_thin_gaps(
        known, inside, tile.ordered
    ):
        fills, guessed = fill_holes(data, guess, good, inside, tile.units.zero, seed, poll)
        estimate = fills + posterior.p_good * (data - fills)
        posterior = Posterior(
            estimate, posterior.p_good, posterior.outcome._replace(guessed=guessed)
        )
    if (
        (data.ndim == 2 or data.size <= SMALL)
        and not good.all()
        and predicts_exactly(data, guess, good & ~flat)
    ):
        fitted = tucker_fit(data, known, tile.units.zero, seed, poll)
        fitted = fill_empty_slices(fitted, known, tile.ordered)
        if predicts_exactly(data, fitted, good & ~flat):
            return with_exact_fit(posterior, data, known, fitted)
    return posterior


def _has_only_thin_gaps(known: Array, inside: Array, ordered: list[int]) -> bool:
    """Return whether the gaps are few, and each lies between two known neighbours."""
    bridged = known | ~inside
    if bridged.all():
        return True
    for axis in ordered:
        sides = np.moveaxis(known, axis, 0)
        sides = np.concatenate([sides[1:2], sides, sides[-2:-1]])
        np.moveaxis(bridged, axis, 0)[...] |= sides[2:] & sides[:-2]
    return bool(bridged.all() and known.sum() > (1 - _FEW_HOLES) * inside.sum())


def _fill_limits(low: Array, high: Array, whole: bool) -> tuple[Array, Array]:
    """Return the bounds on fills: new extremes, since the true may be lost, but no new sign."""
    lowest, highest = low - (high - low), high + (high - low)
    # Where the data avoids zero, so do the fills, even after rounding to a `whole` number.
    lowest = np.where(low >= 0, np.max([lowest, low / 2, low.clip(max=whole)], 0), lowest)
    highest = np.where(high <= 0, np.min([highest, high / 2, high.clip(min=-whole)], 0), highest)
    return np.fmax(lowest, -np.inf), np.fmin(highest, np.inf)
