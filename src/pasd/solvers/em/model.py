"""All that the driver, the EM loop and the objective know of a model of L."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.solvers.em.noise import Noise
from pasd.solvers.loop import Step
from pasd.solvers.problem import Problem


class Model(Protocol):
    """A low-rank tensor L and, once it is fitted, its posterior. No method changes it."""

    @property
    def ranks(self) -> dict[int, int]:
        """The rank of each low-rank mode. All are 0 if L = 0."""

    @property
    def parameters(self) -> int:
        """The degrees of freedom of L."""

    @property
    def size(self) -> int:
        """The entries of the largest array that fitting it needs several copies of."""

    @property
    def length(self) -> float:
        """The nats that it takes to state the fitted parameters."""

    @property
    def is_coarse(self) -> bool:
        """Whether it is a large approximation, on which only a few sweeps are worth spending."""

    def parameters_at(self, shape: Sequence[int], ranks: Mapping[int, int]) -> int:
        """Return the degrees of freedom that it would have with this shape and these ranks."""

    def astype(self, dtype: np.dtype) -> Self:
        """Return it in the precision of the slabs."""

    def subtensor(self, chosen: list[Array]) -> Self:
        """Return the model of the chosen slices of every mode, with no posterior."""

    def full_rows(self, rows: slice, out: Array | None = None) -> Array:
        """Return these rows of L along mode 0."""

    def variances(self, slab: Slab, in_gaps: bool = False) -> Array:
        """Return the posterior variance of each entry of L in the slab; zeros if there is none."""

    def pruned(self, noise: Noise, weight: float | None) -> Self:
        """Return L in canonical form, without the components that cost more than they save.

        `weight` is the mean weight of a whitened entry. If it is None, all components are kept.
        """

    def refitted(self, problem: Problem, noise: Noise) -> Self:
        """Make the M step: weighted least squares with the slabs' array "weights"."""

    def grown(self, problem: Problem, noise: Noise) -> Self | None:
        """Return a larger model, if some new component promises to pay."""

    def alternatives(
        self, problem: Problem, noise: Noise, trusted: bool
    ) -> Iterator[tuple[str, Self]]:
        """Yield smaller models that EM cannot reach from this one, each with what it leaves out.

        Unless it is `trusted`, that includes whatever may be damage.
        """


AnyModel = TypeVar("AnyModel", bound=Model, covariant=True)


class Thresholded(NamedTuple, Generic[AnyModel]):
    """A fit with one threshold for all entries.

    `accuracy` is the size of an entry's numerical error. `noise` is the deviation of the noise, or
    0 if the fit is exact.
    """

    model: AnyModel
    threshold: float
    accuracy: float
    noise: float


class Start(NamedTuple):
    """What an initialiser hands to EM.

    `log_variances` has a term for each slice of each mode. `rivals` are empty models, from which
    the ranks should also be grown. A `trusted` model is not suspected of holding damage.
    """

    fit: Thresholded[Model]
    log_variances: list[Array]
    rivals: list[Model]
    trusted: bool


class Initialiser(Protocol):
    """A cheap iteration that gives the first model."""

    def step(self) -> Step:
        """Run one iteration."""

    def fit(self) -> Thresholded[Model]:
        """Return the fit so far."""

    def start(self) -> Start | None:
        """After the last step, return where EM starts; None if the fit needs no more."""
