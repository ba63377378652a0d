"""Which readings of a log are damaged. docs/restore.md derives the model.

The unit is the run of one value, most often a single reading. It is judged by its value, in
`excursions`, and by its length, in `freezing`. For both, each column learns the law of the good
ones and the share of each kind of damage.
"""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.axes.inference import ORDERED, concordance
from pasd.repair.logs import excursions, freezing
from pasd.repair.logs.prediction import Predictor
from pasd.repair.logs.runs import Runs
from pasd.robust.error_law import ErrorLaw

_ROUNDS = 4
_LOSS = 2  # of replacing a good reading, over that of keeping a bad one
# A short log cannot show that its tails are light, least of all where neighbours tell nothing. So
# ν is at most the first number, or the count of runs over the second.
_SMOOTH_FREEDOM, _ROUGH_FREEDOM = (5, 40), (2, 200)


class Detector(NamedTuple):
    """The fitted model of damage in a log. Its methods take columns by times, with NaN for gaps."""

    predictor: Predictor
    ordered: Array  # for each column, whether neighbours are alike
    values: ErrorLaw
    lengths: ErrorLaw

    @classmethod
    def fitted(cls, series: Array) -> Self:
        """Alternate between fitting the law of the errors and classifying the runs."""
        predictor, runs = Predictor.fitted(series), Runs.of(series)
        columns = np.split(runs.values, np.searchsorted(runs.columns, np.arange(1, len(series))))
        ordered = np.array([concordance(values, 0) > ORDERED for values in columns])
        freedom, runs_each = np.where(ordered[:, None], _SMOOTH_FREEDOM, _ROUGH_FREEDOM).T
        freedom = np.maximum(freedom, [*map(len, columns)] / runs_each)

        classifier, law = excursions.RunClassifier(series, predictor, ordered), None
        for _ in range(_ROUNDS):
            law = ErrorLaw.fitted(classifier.errors(), excursions.PRIOR, freedom, law)
            classifier.reclassify(law, loss=1)
        assert law
        return cls(predictor, ordered, law, freezing.fit_length_law(classifier, len(series)))

    def damaged(self, series: Array) -> Array:
        """Mark the readings that belong to rejected or frozen runs."""
        classifier = excursions.RunClassifier(series, self.predictor, self.ordered)
        for loss in *[1] * (_ROUNDS - 1), _LOSS:
            classifier.reclassify(self.values, loss)
        runs, stuck = classifier.runs, freezing.frozen_runs(classifier, self.lengths)
        damaged = runs.readings(~classifier.accepted | stuck, series)
        damaged[runs.columns[stuck], runs.first[stuck]] = False  # the last true reading
        return damaged
