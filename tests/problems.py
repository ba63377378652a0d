"""The solvers' own form of a problem, for tests of their parts."""

from contextlib import contextmanager

import numpy as np

from pasd.blocks.layout import Layout
from pasd.blocks.threads import threaded_slabs
from pasd.solvers.problem import Settings, survey
from pasd.solvers.tuning import Limits
from pasd.verbs.checks.tensors import checked_tensor
from pasd.verbs.support.solving import Run


@contextmanager
def problem_of(tensor, weights=None, threads=1, **limits):
    """The modes are the tensor's own axes. The slabs hold the `weights`, if there are any."""
    modes = tuple(range(tensor.ndim))
    with threaded_slabs(tensor, None, Layout(tensor.shape, modes), tensor.dtype, threads) as slabs:
        if weights is not None:
            slabs.allocate("weights", dtype=float)
            slabs.sum(lambda slab: np.copyto(slab["weights"], weights[slab.rows]))
        yield survey(slabs, Settings(modes, limits=Limits(**limits)))


def decompose_within(tensor, folder=None, watch=lambda record: False, **limits):
    """Run the default method with these `Limits`."""
    checked = checked_tensor(tensor, None, True)
    settings = Settings(tuple(range(tensor.ndim)), finds_modes=True, limits=Limits(**limits))
    run = Run("auto", checked.layout, checked.axes, settings, 1000, watch, folder, None)
    with threaded_slabs(tensor, None, checked.layout, tensor.dtype, 1) as slabs:
        return run.solve(slabs)
