"""The search for the ranks, judged on entries that the fit has not seen."""

import math
from dataclasses import dataclass, field

import numpy as np

from pasd._types import Array
from pasd.solvers.tucker.model import Model
from pasd.solvers.tucker.residual import Reduced
from pasd.solvers.tucker.scales import Clip

_PRICE = 1.5  # what a parameter must save, in nats of the held-out score summed over all entries
_PATIENCE = 8
_MARGIN = 0.4, 1.2


def score(residuals: Array, floor: float) -> float:
    """The mean logarithm of the errors, which outliers shift but do not dominate."""
    moduli = np.abs(residuals)
    if not moduli.size:
        return 0.0
    return float(np.log(moduli + np.quantile(moduli, 0.25) + floor).mean())


@dataclass
class Search:
    """Keeps the best model so far, and sets the `margin` by which a direction must beat noise.

    Structure that the model lacks looks like noise and raises the edge. So the margin falls while
    nothing improves, until either that structure gets in or the held-out entries object.
    """

    model: Model
    clip: Clip
    observed: int
    values: Array = field(default_factory=lambda: np.empty(0))
    residuals: Array = field(default_factory=lambda: np.empty(0))
    floor: float = 0.0
    margin: float = _MARGIN[1]
    best: float = math.inf
    level: float = math.inf
    least_clip: float = 0.0
    since_best: int = 0
    since_growth: int = 0
    most_parameters: int = 0

    def judge(self, model: Model, clip: Clip, reduced: Reduced, floor: float) -> bool:
        """Take note of a model and its held-out residuals; return whether to go on."""
        # Exact zeros are mostly padding or an empty background, which is no measure of the noise.
        usable = np.abs(reduced.values) > 0
        self.values, residuals, self.floor = (
            reduced.values[usable],
            reduced.residuals[usable],
            floor,
        )
        # A clip below the held-out errors would close in on a few entries that are merely fitted.
        self.least_clip = float(np.quantile(np.abs(residuals), 0.15)) if residuals.size else 0.0
        priced = score(residuals, floor) + _PRICE * model.parameters / self.observed
        if priced < self.best - 0.05:
            self.margin = min(1.05 * self.margin, _MARGIN[1])
        elif self.since_growth and priced > self.best - 0.01:
            self.margin = max(0.88 * self.margin, _MARGIN[0])
        closing, self.level = clip.level < 0.95 * self.level, clip.level
        self.since_best += 1
        if priced < self.best - 0.005:
            self.model, self.clip, self.residuals = model, clip, residuals
            self.best, self.since_best = priced, 0

        loss = priced - self.best - max(residuals.size, 1) ** -0.5  # beyond sampling error
        if loss > 0.2 and model.parameters > self.model.parameters + 0.1 * self.observed:
            return False  # the ranks are running away
        # Many directions of equal strength pay off only when most are in, so growth buys time.
        # So does a clip that is still closing in on the good entries.
        hopeful = self.since_growth < _PATIENCE or closing
        return self.since_best < _PATIENCE or (loss < 0.03 and hopeful)

    def signal(self) -> float:
        """The deviation of the best model's predictions."""
        return float(np.std(self.values - self.residuals)) if self.values.size else 0.0

    def beats_a_constant(self) -> bool:
        if not self.values.size:
            return True
        constant = score(self.values - np.median(self.values), self.floor)
        return score(self.residuals, self.floor) < constant - 0.03

    def note_size(self, parameters: int) -> None:
        self.since_growth += 1
        if parameters > 1.05 * self.most_parameters:
            self.most_parameters, self.since_growth = parameters, 0
