"""A sensor that has frozen: a run of one value that is too long for its column."""

import numpy as np

from pasd._types import Array
from pasd.repair.logs.excursions import RunClassifier
from pasd.robust.error_law import ErrorLaw, Errors
from pasd.robust.mixture import student_density

# The prior variance components for the mean length of the other runs: in the column, nearby, and at
# the same value.
_PRIOR = np.array([0.3, 0.5, 0.5])
_NEARBY = 4  # runs on each side
_MOST_FREEDOM = 5
_LONGER = 30  # a fault lasts about so many times as long as a good run
_ODDS = 16  # high, as a frozen value is seldom far from the truth


def fit_length_law(classifier: RunClassifier, columns: int) -> ErrorLaw:
    errors = _length_errors(classifier, _candidates(classifier))
    return ErrorLaw.fitted(errors, _PRIOR, np.full(columns, _MOST_FREEDOM))


def frozen_runs(classifier: RunClassifier, law: ErrorLaw) -> Array:
    """Mark the runs that are too long, unless the next value is the same but for rounding."""
    candidates, odds = _candidates(classifier), np.zeros(len(classifier.accepted))
    odds[candidates] = law.gross_odds(_length_errors(classifier, candidates))
    unmoved = np.abs(classifier.sides[1] - classifier.runs.values) < 1.5 * classifier.resolution
    return np.asarray((odds > _ODDS) & ~unmoved)


def _candidates(classifier: RunClassifier) -> Array:
    """Mark the runs to test. A column may rest at its floor or its ceiling for any time."""
    within = (classifier.low < classifier.runs.values) & (classifier.runs.values < classifier.high)
    return np.asarray(classifier.accepted & ~classifier.exempt & within)


def _length_errors(classifier: RunClassifier, among: Array) -> Errors:
    """Return the runs' lengths as errors, with the other runs' mean lengths as covariates."""
    runs, around = classifier.runs, classifier.around
    sizes = runs.lengths - 0.5  # a length is a duration, rounded up
    mean = (runs.total(sizes * among) - sizes * among + 0.5) / (runs.total(among) - among + 1)
    levels = np.unique(runs.columns + 1j * runs.values, return_inverse=True)[1]
    at_level = (np.bincount(levels, sizes)[levels] - sizes) / np.bincount(levels)[levels]
    covariates = np.square([mean, around.mean(around.kept.lengths - 0.5, _NEARBY), at_level])
    gross = student_density(sizes, (_LONGER * mean) ** 2, 1)[None]
    return Errors(sizes, runs.columns, covariates, 0 * sizes, gross).among(among)
