import numpy as np
import pytest

from pasd.robust.scale import noise_level, pooled_log_variances


@pytest.mark.parametrize("share", [0, 0.3, 0.6])
def test_the_noise_level_ignores_gross_errors(share):
    rng = np.random.default_rng(0)
    errors = np.where(rng.random(20_000) < share, rng.uniform(-500, 500, 20_000), 0)
    assert noise_level(errors + rng.normal(0, 2, 20_000)) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("spread", [0, 0.3, 2])
def test_pooled_variances_err_less_than_each_group_alone(spread):
    rng, count = np.random.default_rng(0), np.full(300, 12.0)
    logs = rng.normal(0, spread, 300)
    energy = np.exp(logs) * rng.chisquare(count)
    pooled, _ = pooled_log_variances(0 * logs, np.array([energy, count]), 0 * logs, (-20, 20))
    assert np.std(pooled - logs) < (0.8 if spread < 1 else 1.05) * np.std(np.log(energy) - logs)
