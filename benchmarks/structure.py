"""The default method on made-up data whose signal, gaps, damage or noise have structure.

    python benchmarks/structure.py [--trials 5] [--seed 0]

A trial is right if the error of `low_rank`, gaps included, is within three times that of an oracle
(or 10⁻⁴), at most 1% of the good entries are marked, and at least 90% of the damaged ones are. The
oracle is a weighted least-squares fit that knows the rank, the damage and the noise.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import tensorly
from scipy.signal import lfilter

import pasd
from common import rse, table, timed


class Scene(NamedTuple):
    """The truth is the sum of the factors' outer products, in this `shape` if one is given.

    `deviation` None means counts. `wrong` replaces the `damaged` entries. `carried` is the
    correlation of neighbouring errors along the last axis.
    """

    factors: list
    deviation: object = 0.0
    gaps: object = False
    damaged: object = False
    wrong: object = 0.0
    shape: tuple | None = None
    carried: float = 0.0


def grid(length):
    return np.linspace(0, 1, length)[:, None]


def waves(rng, length, rank, fastest):
    return np.sin(grid(length) * rng.uniform(2, fastest, rank) + rng.uniform(0, 6, rank))


def lines(rng, length, rank, width):
    return 1 / (1 + ((grid(length) - rng.uniform(0.1, 0.9, rank)) / width) ** 2)


def runs(rng, shape, share, length):
    """Stretches along the last axis."""
    starts = rng.random((*shape[:-1], -(-shape[-1] // length))) < share
    return starts.repeat(length, -1)[..., : shape[-1]]


def eeg_with_electrode_pops(rng):
    factors = [rng.normal(size=(24, 3)), rng.normal(size=(20, 3)), waves(rng, 100, 3, 60)]
    damaged = runs(rng, (24, 20, 100), 0.02, 10)
    return Scene(factors, 0.1 * rng.uniform(0.5, 2, (24, 1, 1)), False, damaged, 15.0)


def chromatograms_with_dropouts(rng):
    factors = [rng.lognormal(0, 0.5, (16, 3)), lines(rng, 70, 3, 0.03), rng.random((30, 3)) ** 3]
    return Scene(factors, 0.003, runs(rng, (16, 70, 30), 0.15, 6))


def decays_counted_in_photons(rng):
    decays = np.exp(-grid(40) / rng.uniform(0.1, 0.8, 2))
    return Scene([40 * rng.random((25, 2)), lines(rng, 30, 2, 0.15), decays], None)


def turnstiles_with_lost_days(rng):
    factors = [
        rng.lognormal(3, 0.7, (30, 3)),
        rng.uniform(0.5, 1.5, (21, 3)),
        lines(rng, 36, 3, 0.1),
    ]
    return Scene(factors, None, rng.random((30, 21, 1)) < 0.25)


def patients_who_drop_out(rng):
    factors = [rng.normal(size=(80, 2)), rng.normal(size=(12, 2)), waves(rng, 16, 2, 8)]
    return Scene(factors, 0.1, np.arange(16) > rng.integers(4, 22, (80, 1, 1)))


def weather_in_many_units(rng):
    units = 10.0 ** rng.integers(-5, 6, (8, 1))
    factors = [rng.normal(size=(20, 3)), waves(rng, 90, 3, 40), units * rng.normal(size=(8, 3))]
    return Scene(
        factors, 0.05 * units[:, 0], False, rng.random((20, 90, 8)) < 0.01, 30 * units[:, 0]
    )


def satellite_swaths(rng):
    day, row, column = np.indices((36, 18, 22))
    factors = [1 + 0.5 * waves(rng, 36, 2, 12), rng.gamma(3, 1, (18 * 22, 2))]
    return Scene(factors, 0.1, (row + column + 5 * day) % 13 < 5, shape=(36, 18, 22))


def a_ball_under_flickering_light(rng):
    frame, row, column = np.indices((40, 24, 28))
    ball = np.hypot(row - 12 - 7 * np.sin(frame / 5), column - 0.7 * frame) < 3
    factors = [rng.normal(1, 0.1, (40, 1)), rng.uniform(0.1, 0.7, (24 * 28, 1))]
    return Scene(factors, 0.01, False, ball, 1.2, (40, 24, 28))


def hot_pixels_in_a_movie(rng):
    factors = [rng.random((50, 3)), lines(rng, 26, 3, 0.2), lines(rng, 26, 3, 0.2)]
    return Scene(factors, 0.01, False, rng.random((1, 26, 26)) < 0.02, 3.0)


def a_band_with_a_missing_corner(rng):
    row, column = np.indices((90, 120))
    factors = [rng.normal(size=(90, 4)), rng.normal(size=(120, 4))]
    return Scene(factors, 0.0, row / 90 + column / 120 > 1.35, rng.random((90, 120)) < 0.02, 25.0)


def communities_in_a_network(rng):
    members = np.eye(4)[rng.integers(4, size=40)]
    return Scene([members, members, 3 + 2 * waves(rng, 24, 4, 10)], None)


def four_axes_with_lost_planes(rng):
    factors = [rng.normal(size=(length, 3)) for length in (12, 10, 14, 11)]
    damaged = rng.random((12, 10, 14, 11)) < 0.05
    return Scene(factors, 0.0, rng.random((12, 10, 1, 1)) < 0.25, damaged, -40.0)


def a_saturated_patch(rng):
    damaged = np.zeros((36, 40, 20), bool)
    damaged[8:15, 22:30, 5:12] = True
    factors = [rng.uniform(0.2, 1, (length, 3)) for length in damaged.shape]
    return Scene(factors, 0.01, rng.random(damaged.shape) < 0.2, damaged, 4.0)


def a_survey_of_few_questions(rng):
    factors = [
        rng.normal(size=(300, 2)),
        rng.choice([-1, 1], (14, 2)) * rng.uniform(0.5, 1, (14, 2)),
    ]
    return Scene(factors, 0.2, rng.random((300, 14)) < 0.1, rng.random((300, 14)) < 0.01, 99.0)


def product(factors):
    return tensorly.cp_to_tensor((None, factors))


def inverters_that_trip_at_noon(rng):
    sun = np.maximum(np.sin(np.pi * (2 * grid(36) - 0.5)), 0) ** [1, 2.5]
    factors = [rng.uniform(3, 9, (14, 2)), rng.beta(4, 2, (45, 2)), sun]
    truth = product(factors)
    tripped = (rng.random((14, 45, 1)) < 0.03) & (abs(np.arange(36) - 18) < 4)
    return Scene(factors, 0.03 * truth, False, tripped, 0.0)


def tills_with_typing_errors(rng):
    opening = np.arange(70)[:, None] % 7 < [6, 5]
    factors = [rng.lognormal(3, 1, (18, 2)), rng.gamma(3, 1, (12, 2)), opening * (2 + grid(70))]
    truth = product(factors)
    typos = (rng.random(truth.shape) < 0.01) & (truth > 0)
    return Scene(factors, 0.1 * truth, False, typos, 10 * truth)


def strain_gauges_that_drift(rng):
    factors = [rng.normal(size=(12, 3)), rng.normal(size=(15, 3)), waves(rng, 200, 3, 150)]
    return Scene(factors, 0.08, False, rng.random((12, 15, 200)) < 0.01, 12.0, carried=0.7)


def calls_with_an_outage(rng):
    daily = 1.2 + waves(rng, 168, 2, 50)
    factors = [rng.uniform(3, 6, (10, 2)), rng.uniform(2, 5, (8, 2)), daily]
    down = runs(rng, (10, 8, 168), 0.01, 8) & (product(factors) > 20)
    return Scene(factors, None, False, down, 0.0)


def spike_counts_over_trials(rng):
    factors = [
        rng.gamma(1, 2, (50, 3)),
        0.2 + lines(rng, 40, 3, 0.06),
        rng.uniform(0.3, 1, (30, 3)),
    ]
    return Scene(factors, None, rng.random((50, 1, 30)) < 0.15)


def raman_maps_with_cosmic_rays(rng):
    factors = [rng.dirichlet(np.ones(4), 500), 0.05 + lines(rng, 150, 4, 0.01)]
    rays = rng.random((20, 25, 150)) < 0.003
    return Scene(factors, 0.01, False, rays, rng.uniform(2, 30, rays.shape), (20, 25, 150))


def ratings_mostly_missing(rng):
    factors = [rng.normal(size=(length, 2)) for length in (70, 50, 8)]
    return Scene(factors, 0.15, rng.random((70, 50, 8)) < 0.85, rng.random((70, 50, 8)) < 0.02, 20)


def faces_behind_scarves(rng):
    lights, person, row = rng.random((30, 3)), np.arange(30)[:, None, None], np.arange(20)[:, None]
    scarves = (person % 6 == 0) & (row > 14) & np.ones(18, bool)
    cloth = rng.uniform(3, 5, scarves.shape)
    return Scene(
        [lights, rng.uniform(0.1, 0.6, (360, 3))], 0.02, False, scarves, cloth, (30, 20, 18)
    )


def an_assay_with_a_bad_plate(rng):
    factors = [rng.normal(size=(length, 2)) for length in (24, 8, 12, 6)]
    splashed = (np.arange(24) == 7)[:, None, None, None] & (rng.random((8, 12, 6)) < 0.35)
    return Scene(factors, 0.05, False, splashed, rng.uniform(15, 25, splashed.shape))


def buoys_that_freeze_and_vanish(rng):
    factors = [rng.normal(size=(40, 4)), waves(rng, 500, 4, 120)]
    gauges = 0.1 * rng.lognormal(0, 0.7, (40, 1))
    return Scene(
        factors, gauges, runs(rng, (40, 500), 0.15, 50), runs(rng, (40, 500), 0.02, 20), -99
    )


FAMILIES = (
    eeg_with_electrode_pops,
    chromatograms_with_dropouts,
    decays_counted_in_photons,
    turnstiles_with_lost_days,
    patients_who_drop_out,
    weather_in_many_units,
    satellite_swaths,
    a_ball_under_flickering_light,
    hot_pixels_in_a_movie,
    a_band_with_a_missing_corner,
    communities_in_a_network,
    four_axes_with_lost_planes,
    a_saturated_patch,
    a_survey_of_few_questions,
    inverters_that_trip_at_noon,
    tills_with_typing_errors,
    strain_gauges_that_drift,
    calls_with_an_outage,
    spike_counts_over_trials,
    raman_maps_with_cosmic_rays,
    ratings_mostly_missing,
    faces_behind_scarves,
    an_assay_with_a_bad_plate,
    buoys_that_freeze_and_vanish,
)


def oracle(tensor, weights, factors):
    """Weighted alternating least squares, from the true factors."""
    factors, shape = list(factors), [len(factor) for factor in factors]
    for mode in list(range(len(shape))) * 5:
        basis = tensorly.tenalg.khatri_rao(factors, skip_matrix=mode)
        roots, values = (tensorly.unfold(a.reshape(shape), mode) for a in (weights**0.5, tensor))
        rows = zip(roots, roots * values, strict=True)
        factors[mode] = np.array([np.linalg.lstsq(w[:, None] * basis, y)[0] for w, y in rows])
    return product(factors).reshape(tensor.shape)


def trial(family, rng):
    """Whether the split is right, whether it warned, and its seconds."""
    scene = family(rng)
    truth = product(scene.factors)
    truth = truth.reshape(scene.shape or truth.shape)
    if scene.deviation is None:
        tensor, variance = rng.poisson(truth).astype(float), truth + 0.2
    else:
        innovations = rng.normal(0, (1 - scene.carried**2) ** 0.5, truth.shape)
        tensor = truth + scene.deviation * lfilter([1], [1, -scene.carried], innovations)
        variance = np.square(scene.deviation)
        variance = np.maximum(variance, 1e-4 * np.mean(variance) * (variance == 0) + 1e-30)
    seen = ~np.broadcast_to(scene.gaps, truth.shape)
    damaged = seen & scene.damaged
    limit = max(3 * rse(oracle(tensor, (seen & ~damaged) / variance, scene.factors), truth), 1e-4)

    given = np.where(seen, np.where(damaged, scene.wrong, tensor), np.nan)
    result, seconds = timed(lambda: pasd.decompose(given))
    found = np.sum(result.outliers & damaged) >= 0.9 * damaged.sum()
    right = rse(result.low_rank, truth) <= limit and result.outliers[seen & ~damaged].mean() <= 0.01
    return right and found, any("`domain" not in text for text in result.warnings), seconds


def rows(trials, seed):
    def counted(name, outcomes):
        right, warned, seconds = np.array(outcomes).T
        wrong = int(np.sum((1 - right) * (1 - warned)))
        return (
            name,
            f"{right.sum():.0f} of {len(right)}",
            wrong,
            int(right @ warned),
            seconds.mean(),
        )

    everything = []
    for family in FAMILIES:
        outcomes = [trial(family, np.random.default_rng([seed, k])) for k in range(trials)]
        everything += outcomes
        yield counted(family.__name__.replace("_", " "), outcomes)
    yield counted("all", everything)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pasd.ConvergenceWarning)
    header = ["family", "right", "wrong with no warning", "right with a warning", "seconds"]
    table("Structured data", header, rows(arguments.trials, arguments.seed))
