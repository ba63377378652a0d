"""The product of a tensor that lies in slabs with the adjoint of a basis in each of some modes."""

from collections.abc import Callable

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.pages import set_aside
from pasd.linalg.products import adjoint, is_wide, multi_product
from pasd.solvers.tucker.regression import joined


def projected(slabs: Slabs, tensor: Callable[[Slab], Array], bases: dict[int, Array]) -> Array:
    """A wide first basis would make a slab's few rows into many, so it waits for them all."""
    matrices = {n: adjoint(basis) for n, basis in bases.items()}
    waiting = {0: matrices.pop(0)} if 0 in bases and is_wide(bases[0]) else {}
    return multi_product(waiting, joined(slabs.sum(_project, tensor, matrices)))


def _project(
    slab: Slab, tensor: Callable[[Slab], Array], matrices: dict[int, Array]
) -> Array | list[Array]:
    if 0 in matrices:
        return multi_product(matrices | {0: matrices[0][:, slab.rows]}, tensor(slab))
    return set_aside(multi_product(matrices, tensor(slab)))
