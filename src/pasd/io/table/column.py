"""What a column looks like, before its role is known."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.table.numbers import evident_decimal, to_number
from pasd.io.table.spelling import MISSING, is_value

SAMPLE = 2000  # cells enough to judge a column by


class Column:
    def __init__(self, texts: Array) -> None:
        self.codes, self.distinct = pd.factorize(texts)
        self.size = len(self.distinct)

    @cached_property
    def numbers(self) -> Array:
        """The first few distinct numbers, in the order of the file."""
        texts = [text for text in self.distinct[:SAMPLE] if text.lower() not in MISSING]
        decimal = evident_decimal(texts) or "."
        numbers = np.array([to_number(text, decimal) for text in texts], float)
        return np.asarray(numbers[np.isfinite(numbers)])

    @cached_property
    def numeric(self) -> bool:
        """Mostly so: the odd word is then named as a culprit."""
        sample = self.distinct[:SAMPLE]
        return 2 * sum(map(is_value, sample)) > len(sample)

    @property
    def fractional(self) -> bool:
        return self.numeric and bool((self.numbers % 1).any())


def count_combinations(columns: Sequence[Column]) -> int:
    codes = columns[0].codes
    for column in columns[1:]:
        codes = pd.factorize(codes * column.size + column.codes)[0]
    return int(codes.max()) + 1


def is_grid(columns: list[Column], least_rows: int) -> bool:
    """Whether these are labels whose combinations occur once each, and most of them do."""
    if sum(column.size > 1 for column in columns) < 2:
        return False
    rows = len(columns[0].codes)
    dense = math.prod(column.size for column in columns) < 2 * rows
    return rows >= least_rows and dense and count_combinations(columns) == rows


def is_monotonic(numbers: Array) -> bool:
    return bool(abs(np.sign(np.diff(numbers)).sum()) == numbers.size - 1)


def is_regular(numbers: Array) -> bool:
    """Whether most steps are the smallest step."""
    steps = np.abs(np.diff(numbers))
    return steps.size == 0 or bool(np.isclose(steps, steps.min(), rtol=0.01).mean() > 0.6)
