"""Garbage is told from real extremes, however far those reach."""

import numpy as np
import pytest

from pasd.robust.ranges import out_of_range


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("share", [0.001, 0.2])
def test_random_bytes_are_wild_if_they_are_huge(bits, share):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(20_000).astype(f"f{bits // 8}")
    hit = rng.random(len(values)) < share
    values[hit] = np.frombuffer(rng.bytes(bits // 8 * hit.sum()), values.dtype)
    values[np.isnan(values)] = 0
    found = out_of_range(values)
    assert found[abs(values) > 1e5].all()
    assert not found[~hit].any()


def test_a_peak_of_many_decades_is_real_and_a_repeated_code_is_not():
    values = np.exp(-(np.linspace(-30, 30, 2000) ** 2) / 4)
    assert not out_of_range(values).any()
    values[100:200] = -9999
    np.testing.assert_array_equal(out_of_range(values), values == -9999)


def test_zero_is_never_wild_and_a_constant_has_its_own_scale():
    values = np.full(100, 50.0)
    values[[10, 20, 30, 40]] = 0, 60, 1e12, np.inf
    assert np.flatnonzero(out_of_range(values)).tolist() == [30, 40]
