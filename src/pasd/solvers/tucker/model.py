"""The Tucker tensor as a `Model` for `solvers/em`, whose protocol documents the methods."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.robust.rank import tucker_parameters
from pasd.solvers.em import split
from pasd.solvers.em.noise import Noise
from pasd.solvers.problem import Problem
from pasd.solvers.tucker import pruning
from pasd.solvers.tucker.blocks import Block, Core, blocks_of
from pasd.solvers.tucker.growth import grown
from pasd.solvers.tucker.large_core import solve_core, step_core
from pasd.solvers.tucker.least_squares import Posterior, fit_variances, forms_hessians, solve_block
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tuning import COARSE_SHARE, KEPT_HESSIANS


class TuckerModel(NamedTuple):
    """L, and the posterior of each block that was last solved for.

    The model is coarse while its core is most of it, and has over `coarse_core` entries. The
    factors of such a model stay as they are, and `factors_length` is the nats to state them.
    """

    tensor: Tucker
    posteriors: tuple[Posterior, ...] = ()
    coarse_core: float = math.inf
    factors_length: float = 0.0

    @property
    def ranks(self) -> dict[int, int]:
        return self.tensor.ranks if self.tensor.core.any() else dict.fromkeys(self.tensor.ranks, 0)

    @property
    def parameters(self) -> int:
        return self.tensor.parameters

    @property
    def size(self) -> int:
        return self.tensor.core.size

    @property
    def length(self) -> float:
        return self.factors_length + sum(posterior.length for posterior in self.posteriors)

    @property
    def is_coarse(self) -> bool:
        return self.size > max(self.coarse_core, COARSE_SHARE * self.parameters)

    def parameters_at(self, shape: Sequence[int], ranks: Mapping[int, int]) -> int:
        sides = [min(ranks.get(n, side), side) for n, side in enumerate(shape)]
        return tucker_parameters(shape, sides)

    def astype(self, dtype: np.dtype) -> Self:
        return self._replace(tensor=self.tensor.astype(dtype))

    def subtensor(self, chosen: list[Array]) -> Self:
        part = self.tensor.subtensor(chosen)
        return type(self)(part.hosvd() if self.size else part)  # no rank exceeds its side

    def full_rows(self, rows: slice, out: Array | None = None) -> Array:
        return self.tensor.full_rows(rows, out)

    def variances(self, slab: Slab, in_gaps: bool = False) -> Array:
        return fit_variances(slab, self.tensor, self.posteriors, in_gaps)

    def pruned(self, noise: Noise, weight: float | None) -> Self:
        white = self.tensor.whitened(noise.scales)
        if weight is not None:
            white = pruning.pruned(white, weight)
        model = type(self)(white.scaled(noise.scales), coarse_core=self.coarse_core)
        if weight is not None and model.is_coarse:
            half_nats = pruning.factors_cost(white, weight)
            return model._replace(factors_length=noise.tails.dimension / 2 * half_nats)
        return model

    def refitted(self, problem: Problem, noise: Noise) -> Self:
        """Solve for the core and then each factor: one sweep of alternating least squares."""
        tensor, posteriors = self.tensor, []
        for block in [Core()] if self.is_coarse else blocks_of(tensor):
            tensor, posterior = self._solve(problem, tensor, block, noise.scales)
            posteriors.append(posterior)
        return self._replace(tensor=tensor, posteriors=tuple(posteriors))

    def grown(self, problem: Problem, noise: Noise) -> Self | None:
        larger = None if self.is_coarse else grown(problem, self.tensor, noise)
        return larger and type(self)(larger)

    def alternatives(
        self, problem: Problem, noise: Noise, trusted: bool
    ) -> Iterator[tuple[str, Self]]:
        scales = noise.scales
        white = self.tensor.whitened(scales)
        smaller = {"drift": pruning.without_drift(white)}
        if not trusted:
            smaller["a block"] = pruning.without_a_block(white, scales)
        if not (trusted or self.is_coarse) and problem.observed < problem.entries:
            smaller["faint directions"] = pruning.without_faint_directions(white)
        for omitted, tensors in smaller.items():
            yield from ((omitted, type(self)(tensor.scaled(scales))) for tensor in tensors)

    def _solve(
        self, problem: Problem, tensor: Tucker, block: Block, scales: list[Array]
    ) -> tuple[Tucker, Posterior]:
        """Make the M step for one block, in the way that the memory allows."""
        if isinstance(block, Core):
            (count, width), exact = block.shape(tensor), forms_hessians(problem, tensor, block)
            if self.is_coarse or (not exact and problem.is_large(self.size)):
                return step_core(problem, tensor, scales)
            share, least = KEPT_HESSIANS
            if exact and count > 1 and count * width**2 > share * problem.entries > least:
                return solve_core(problem, tensor, scales)
        return solve_block(problem, tensor, block, scales)


def by_noise(
    slab: Slab, model: Tucker, noise: Noise, posteriors: list[Posterior]
) -> tuple[Array, Array]:
    """Split a slab of a lazy result that release 0.2 pickled."""
    return split.by_noise(slab, TuckerModel(model, tuple(posteriors)), noise)
