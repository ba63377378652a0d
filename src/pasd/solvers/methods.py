"""The table of methods."""

from collections.abc import Callable
from typing import NamedTuple

from pasd.solvers.horpca import horpca
from pasd.solvers.loop import Solver
from pasd.solvers.malm import Malm
from pasd.solvers.pasd import pasd
from pasd.solvers.problem import Problem
from pasd.solvers.rpca import rpca
from pasd.solvers.rstd import Rstd
from pasd.solvers.snn import snn


class Method(NamedTuple):
    """`options` are those it takes beyond the common ones. Its state is `shared` arrays of the
    tensor's size, `per_mode` more for each low-rank mode, and the projected unfoldings."""

    start: Callable[[Problem], Solver]
    options: tuple[str, ...]
    shared: int
    per_mode: int


METHODS = {
    "auto": Method(pasd, ("rank",), 1, 1),
    "pasd": Method(pasd, ("rank", "weights", "schedule"), 1, 1),
    "snn": Method(snn, ("weights", "schedule"), 1, 1),
    "horpca": Method(horpca, ("weights",), 1, 1),
    "rpca": Method(rpca, ("weights",), 1, 1),
    "malm": Method(Malm, ("weights",), 0, 2),
    "rstd": Method(Rstd, ("weights",), 0, 2),
}
