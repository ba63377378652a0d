"""The roles of the axes that have no telling name, inferred from a sample of the values.

Each statistic counts comparisons or takes quantiles, so neither units nor gross errors move it.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.axes.description import Axes, Role
from pasd.robust.sampling import thinned

SHORT = 4  # along an axis of at most this length, such as colour, all entries are neighbours
ORDERED = 0.62  # the concordance of a Gaussian series whose neighbours have a correlation of 0.55
_SIGNIFICANT = 3  # standard deviations
_UNLIKE = 10  # slices whose ranges differ this many times are in different units
_TAIL = 0.03  # of a slice's values at either end may be gross errors
_FEWEST = 25  # entries above its least, to know a slice's range
_TALL = 8  # a log of like columns has this many times more rows than columns
_AT_MINIMUM = 0.25  # of the entries equal the minimum in an intermittent series, such as rain
_STEPS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_RELATED = 0.5  # a rank correlation
_MOST_AXES, _MOST_COLUMNS = 6, 64


def inferred(axes: Axes, sample: Array) -> Axes:
    """Return the description with its unknown roles inferred, where the `sample` allows.

    The sample is real, with NaN for gaps, and its runs of neighbours include the ends of each axis.
    """
    shape = axes.shape
    long = [axis for axis, length in enumerate(shape) if length > 1]

    def unknown() -> list[int]:
        return [axis for axis in axes.having(Role.UNKNOWN) if axis in long]

    if not unknown() or len(long) > _MOST_AXES:
        return axes
    ordered = [n for n in unknown() if shape[n] > SHORT and concordance(sample, n) > ORDERED]
    if not axes.timeline:
        folds = ([n, n + 1] for n in unknown() if n + 1 in unknown() and _is_folded(sample, n))
        axes = axes.with_role(Role.TIME, next(folds, []))
    if not axes.variables:
        narrow = [n for n in unknown() if shape[n] ** 2 <= math.prod(shape)]
        ratios = {n: _range_ratio(sample, n, n in ordered) for n in narrow}
        if ratios and max(ratios.values()) >= _UNLIKE:
            axes = axes.with_role(Role.VARIABLES, [max(ratios, key=ratios.__getitem__)])
    if not axes.timeline:
        axes = axes.with_role(Role.TIME, _timeline(axes, sample, unknown(), ordered))
    axes = axes.with_role(Role.SPACE, [n for n in ordered if n in unknown()])
    if axes.timeline and not any(n in long for n in axes.having(Role.SPACE)):
        axes = axes.with_role(Role.VARIABLES, unknown())
    return axes


def _timeline(axes: Axes, sample: Array, unknown: list[int], ordered: list[int]) -> list[int]:
    """Return the `unknown` axes that are laid out like the time of a log, if there are any."""
    if axes.having(Role.SPACE) or not unknown:
        return []
    lone = [axis for axis in unknown if axis in ordered]
    if axes.variables and lone == unknown[-1:] and unknown == list(range(len(unknown))):
        return unknown  # the rows, before the columns
    longest = max(unknown, key=axes.shape.__getitem__)
    tall = axes.shape[longest] ** 2 >= _TALL * math.prod(axes.shape)
    if tall and lone == [longest]:
        return lone
    if sample.ndim != 2:
        return []
    if axes.variables:
        rows = tall or (longest == 0 and axes.shape[1] <= _MOST_COLUMNS)
        return [longest] if rows and not is_low_rank(np.moveaxis(sample, longest, 1)) else []
    # Nights, dry spells and noise hide whether rows run on. A picture is as smooth down as across.
    down, across = (1 - concordance(sample, axis) for axis in (0, 1))
    daily = axes.shape[1] in _STEPS_IN_A_DAY and (across < 0.5 or not is_low_rank(sample.T))
    # Dense damage leaves little order along either axis, and the steps must tell.
    alike = down < 2 * across if 0 in ordered else max(down, across) < 0.5 and _is_isotropic(sample)
    if (daily or _is_intermittent(sample)) and not alike:
        return [0, 1]
    series = _sampled_series(sample, longest)
    return [longest] if tall and not lone and any(map(_is_ordered, series)) else []


def _is_isotropic(matrix: Array) -> bool:
    """Return whether steps across are hardly more often the shorter than steps down."""
    down, across = (np.abs(x - matrix[:-1, :-1]) for x in (matrix[1:, :-1], matrix[:-1, 1:]))
    return bool(np.count_nonzero(across < down) < 1.25 * np.count_nonzero(down < across))


def is_low_rank(series: Array) -> bool:
    """Return whether the series, one a row, predict each other while their past does not."""
    columns = [x for x in _sampled_series(series, 1) if len(np.unique(x[x == x])) > 2]
    if len(columns) < 3 or np.mean([_is_ordered(x) or _is_intermittent(x) for x in columns]) > 0.25:
        return False
    ranks = [np.where(x == x, np.searchsorted(np.sort(x), x), np.sum(x == x) / 2) for x in columns]
    correlations = np.abs(np.corrcoef(ranks)) - np.eye(len(columns))
    return bool(np.median(correlations.max(1)) > _RELATED)


def _sampled_series(matrix: Array, time: int) -> Array:
    """Return a bounded number of the series that run along the axis `time`, as rows."""
    return thinned(np.moveaxis(matrix, time, 1), _MOST_COLUMNS)


def _is_ordered(series: Array) -> bool:
    return concordance(series, 0) > ORDERED


def _is_intermittent(values: Array) -> bool:
    """Return whether the values are often at their minimum, but leave it more than a few times."""
    seen = values[~np.isnan(values)]
    at_minimum = np.count_nonzero(seen == seen.min(initial=np.inf))
    return bool(_AT_MINIMUM * len(seen) < at_minimum < len(seen) - SHORT)


def concordance(sample: Array, axis: int) -> float:
    """Return how often an entry is closer to the next along the axis than to a random other.

    That other is of the same fibre. The share is ½ if the axis has no order, and near 1 if the data
    is smooth. Ties are left out.
    """
    fibres = np.moveaxis(sample, axis, 0)
    others = np.random.default_rng(0).permutation(len(fibres))[:-1]
    apart = others != np.arange(len(others))
    near, far = (np.abs(other - fibres[:-1])[apart] for other in (fibres[1:], fibres[others]))
    closer, further = np.count_nonzero(near < far), np.count_nonzero(far < near)
    return float(closer / (closer + further)) if _sign_test(closer, further) else 0.5


def _is_folded(sample: Array, slow: int) -> bool:
    """Return whether rows run on: each ends far closer to the next row's start than to its own."""
    rows = np.moveaxis(sample, (slow, slow + 1), (0, 1))
    onward, back = (np.abs(start - rows[:-1, -1]) for start in (rows[1:, 0], rows[:-1, 0]))
    closer, further = np.count_nonzero(onward < back / 2), np.count_nonzero(back < onward / 2)
    return _sign_test(closer, further) and 4 * (closer - further) > np.sum(abs(onward - back) > 0)


def _sign_test(count: int | np.integer, other: int | np.integer) -> bool:
    """Return whether `count` is significantly larger than `other`."""
    return bool(count - other > _SIGNIFICANT * math.sqrt(count + other))


def _range_ratio(sample: Array, axis: int, ordered: bool) -> float:
    """Return the trimmed range of all slices over that of the narrowest.

    Along an axis with an order, as of spectral bands, ranges may drift far apart in one unit. There
    the ratio is taken for each pair of neighbouring slices, and its upper quartile is returned.
    """
    slices = np.sort(np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1))
    counts = np.isfinite(slices).sum(1, keepdims=True)
    ends = np.take_along_axis(slices, (counts * [_TAIL, 1 - _TAIL]).astype(int), 1)
    low, high = ends[(np.sum(slices > ends[:, :1], 1) >= _FEWEST) & (ends[:, 0] < ends[:, 1])].T
    if len(low) < 2:
        return 0.0
    if not ordered:
        return float((high.max() - low.min()) / (high - low).min())
    both = np.maximum(high[1:], high[:-1]) - np.minimum(low[1:], low[:-1])
    narrower = np.minimum((high - low)[1:], (high - low)[:-1])
    return float(np.quantile(both / narrower, 0.75, method="lower"))
