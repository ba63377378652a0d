"""`decompose`: the front door to every method."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pasd._warnings import ConvergenceWarning
from pasd.blocks.resources import require_memory
from pasd.blocks.threads import threaded_slabs
from pasd.results.decomposition import Decomposition, Iteration
from pasd.solvers.loop import Step, iterate
from pasd.solvers.methods import METHODS
from pasd.solvers.problem import survey
from pasd.solvers.zero import Zero
from pasd.verbs.assemble import assemble, ranks_by_axis
from pasd.verbs.labelled import mode_numbers, relabelled
from pasd.verbs.memory import memory_needed
from pasd.verbs.options import Seed, checked_settings, checked_threads, positive_int
from pasd.verbs.progress import described, progress_bar
from pasd.verbs.tensors import checked_tensor

_MAX_ITER = 1000


def decompose(
    tensor: Any,
    *,
    method: str = "auto",
    rank: int | Sequence[int] | None = None,
    modes: int | str | Sequence[int | str] | None = None,
    mask: Any = None,
    weights: float | Sequence[float] | None = None,
    schedule: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    n_threads: int | None = None,
    random_state: Seed = None,
) -> Decomposition:
    """Split a tensor into low-rank structure, sparse gross errors and what is left.

    Parameters
    ----------
    tensor : array_like
        Real or complex, with at least two axes. NaN and masked entries are missing. Single
        precision is kept, and used for integers of up to 16 bits. Never modified. An xarray
        DataArray gives DataArrays; PyTorch and JAX arrays give NumPy arrays.
    method : {"auto", "tucker", "pasd", "snn", "horpca", "rpca", "malm", "rstd"}
        An option that the method does not use is an error.
    rank : int or sequence of int, optional
        An upper bound on the rank: one for all modes, or one for each. By default it is found.
    modes : int, str or sequence of these, optional
        The axes (or dims) along which the tensor is low-rank. By default all; for "rpca"
        the longest.
    mask : array_like of bool, optional
        True where an entry is observed.
    weights : float or sequence of float, optional
        The λ_n of  Σ_n λ_n ‖X_(n)‖_* + ‖E‖₁.  Larger weights give lower ranks.
    schedule : {"adaptive", "paper"}, optional
        For "pasd" and "snn". "paper" is Algorithm 1 as printed, which depends on the units.
    tol : float, optional
        The relative residual at which to stop; for the "paper" schedule, the largest entry of it.
    max_iter : int, optional
        1000 by default.
    callback : callable, optional
        Called with an `Iteration` after each one. Returning True stops the run.
    progress : bool
        Show a progress bar on standard error.
    n_threads : int, optional
        By default, every core that the process may use.
    random_state : int or numpy.random.Generator, optional
        Seeds the starting subspaces and the sampling. By default fixed, so that runs repeat.

    Warns
    -----
    ConvergenceWarning
        If the run did not converge, or reached a rank bound.
    """
    checked = checked_tensor(tensor, mask)
    layout, settings = checked_settings(
        checked.layout,
        method,
        rank=rank,
        modes=mode_numbers(tensor, modes),
        weights=weights,
        schedule=schedule,
        tol=tol,
        random_state=random_state,
    )
    max_iter = _MAX_ITER if max_iter is None else positive_int("max_iter", max_iter)
    n_threads = checked_threads(n_threads)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one argument, not {callback!r}")
    require_memory(
        memory_needed(layout, checked.dtype, method, settings),
        f"method {method!r} on shape {layout.outer_shape}",
        "use float32, or a part of the tensor",
    )

    history: list[Iteration] = []
    with (
        progress_bar(method, progress) as show,
        threaded_slabs(checked.values, checked.observed, layout, checked.dtype, n_threads) as slabs,
    ):

        def watch(step: Step) -> bool:
            ranks = ranks_by_axis(step.ranks, layout)
            history.append(Iteration(len(history) + 1, step.residual, step.change, ranks))
            show(*described(history[-1]))
            answer = callback(history[-1]) if callback else None
            return isinstance(answer, bool | np.bool_) and bool(answer)

        problem = survey(slabs, settings)
        solver = METHODS[method].start(problem) if problem.typical else Zero(problem)
        last = iterate(solver, max_iter, watch)
        result = assemble(problem, solver.finish(), layout, method, history, last.done, max_iter)

    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return relabelled(result, tensor, "low_rank", "sparse", "noise", "observed")
