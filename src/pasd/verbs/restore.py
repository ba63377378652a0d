"""`restore`: replace damaged and missing entries, and keep the good ones."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from pasd._casting import nearest
from pasd._warnings import ConvergenceWarning
from pasd.blocks.resources import require_memory
from pasd.results.restoration import Restoration
from pasd.solvers.repair import core
from pasd.verbs.labelled import relabelled
from pasd.verbs.options import Seed, checked_seed, checked_threads
from pasd.verbs.progress import progress_bar
from pasd.verbs.tensors import Tensor, checked_tensor

_ENDLESS = np.float64(1e300)  # as good as infinite, since differences would overflow
_MOST = 0.6  # past this share, too few good entries are left to judge by


def restore(
    tensor: Any,
    *,
    mask: Any = None,
    progress: bool = False,
    n_threads: int | None = None,
    random_state: Seed = None,
) -> Restoration:
    """Replace the entries that the rest of the tensor makes unbelievable, and fill missing ones.

    Each entry is predicted from its neighbours and from the low-rank structure, so the tensor
    need only be roughly low-rank, or smooth along some axes.

    Parameters
    ----------
    tensor : array_like
        Real, with at least two axes. NaN and masked entries are missing, and infinite ones are
        damaged. Never modified.
    mask : array_like of bool, optional
        True where an entry is observed.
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
        replaced, or too few were observed.
    """
    checked = checked_tensor(tensor, mask)
    values, layout = np.ma.getdata(checked.values), checked.layout
    if values.dtype.kind == "c":
        raise TypeError(
            "restore takes real data, and the tensor is complex; restore "
            "np.stack([tensor.real, tensor.imag], axis=-1), or use decompose"
        )
    n_threads, seed = checked_threads(n_threads), checked_seed(random_state)
    require_memory(
        memory_needed(checked, n_threads),
        f"restoring shape {values.shape}",
        "restore a part of the tensor at a time",
    )
    observed = ~(np.isnan(values) | np.ma.getmask(checked.values))
    if checked.observed is not None:
        observed &= checked.observed.astype(bool)
    usable = observed & (values < _ENDLESS) & (values > -_ENDLESS)
    if not usable.any():
        raise ValueError(
            "the tensor has no finite observed entry; check the mask, in which True means observed"
        )

    with progress_bar("restore", progress) as show:
        found = core.repair(
            layout.inward(values), layout.inward(usable), n_threads, seed, lambda f: show(f, "")
        )
    restored = values.copy()
    layout.inward(restored)[found.replaced] = nearest(found.values, values.dtype)
    changed = ~observed | (restored != values)

    messages = tuple(_doubts(found, int(usable.sum()), int(np.sum(changed & usable))))
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    result = Restoration(
        restored=restored,
        changed=changed,
        observed=None if observed.all() else observed,
        warnings=messages,
        n_iter=found.n_iter,
        _input=values,
    )
    return relabelled(result, tensor, "restored", "changed", "observed")


def memory_needed(tensor: Tensor, n_threads: int) -> int:
    """Roughly the most bytes that `restore` holds at once, beyond its input."""
    masks = 3 * tensor.values.size
    return core.memory_needed(tensor.layout.shape, n_threads) + tensor.values.nbytes + masks


def _doubts(found: core.Repair, usable: int, replaced: int) -> Iterator[str]:
    if usable < core.MIN_KNOWN:
        yield (
            f"{usable} observed entries are too few to find damage or structure, so any gaps hold "
            f"plain averages; give at least {core.MIN_KNOWN}"
        )
    if not found.judged:
        yield (
            "some or all of the tensor is too unpredictable to tell scattered damage from data, "
            "so entries there were kept; pass any damage that you know of in `mask`"
        )
    elif not found.settled:
        yield (
            f"the estimates were still moving after {found.n_iter} passes; check the changed "
            "entries, and pass any damage that you know of in `mask`"
        )
    if replaced > _MOST * usable:
        yield (
            f"{replaced / usable:.0%} of the observed entries were replaced, which leaves few to "
            "judge by; check the result, and pass any damage that you know of in `mask`"
        )
