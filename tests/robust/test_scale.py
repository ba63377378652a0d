"""The estimates of scale, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pasd.robust.scale import mad_deviation


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_the_mad_is_scipys(axis):
    values = np.random.default_rng(0).standard_t(2, (41, 30))
    errors = values - np.median(values, axis, keepdims=True)
    expected = stats.median_abs_deviation(values, axis, scale="normal")
    np.testing.assert_allclose(mad_deviation(errors, axis), expected)
