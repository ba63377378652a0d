"""Anomaly scores on labelled data against the RX detector, and their calibration on made data.

    python benchmarks/anomalies.py [--scene A.npz ...] [--taxi B.npz] [--samples C.npz ...] [--made]

A scene has `cube` (row, column, band) and the mask `truth`. The taxi series has half-hourly `time`
and `value`, and the labelled `windows` as pairs of times. A set of samples has `tensor`, with the
samples along axis 0, and the positions of the `bad` ones.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import norm, rankdata

import pasd
from common import table

SLOTS = 48


def rx(tensor, axes):
    """Reed and Yu's detector: the Mahalanobis distance of each slice, with gaps at the mean."""
    rows = tensor.reshape(np.prod(tensor.shape[:axes]), -1).astype(float)
    rows = rows[:, ~np.isnan(rows).all(axis=0)]
    rows = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    # With more features than slices all are equally far, so at most half the components are kept.
    kept = min(np.sum(values > 1e-9 * values[0]), len(rows) // 2)
    return np.sum(left[:, :kept] ** 2, axis=1)


def detectors(tensor, axes):
    """The flat scores of the slices along the first so many axes."""
    result, along = pasd.decompose(tensor), tuple(range(axes))
    ours = (result.scores(along, kind=kind).ravel() for kind in ("anomaly", "distance"))
    return *ours, rx(tensor, axes)


def scene(path):
    saved = np.load(path)
    truth = saved["truth"].ravel() > 0

    def auc(scores):
        return (rankdata(scores)[truth].mean() - (truth.sum() + 1) / 2) / np.sum(~truth)

    found = detectors(saved["cube"].astype(np.float32), 2)
    return path.stem, "area under the ROC curve", *(f"{auc(scores):.3f}" for scores in found)


def taxi(path):
    """Folded into week × weekday × half hour, with weeks that start on Monday."""
    saved = np.load(path)
    days = saved["time"][::SLOTS].astype("M8[D]")
    before = days[0].item().weekday()
    gaps = before * SLOTS, -(before * SLOTS + len(saved["value"])) % (7 * SLOTS)
    weeks = np.pad(saved["value"].astype(float), gaps, constant_values=np.nan)
    events = [(start <= days) & (days <= end) for start, end in saved["windows"].astype("M8[D]")]

    def false_days(scores):
        scores = scores[before : before + len(days)]
        faintest = min(scores[event].max() for event in events)
        return int(np.sum(scores[~np.any(events, axis=0)] > faintest))

    found = detectors(weeks.reshape(-1, 7, SLOTS), 2)
    return path.stem, "false days before all events", *map(false_days, found)


def samples(path):
    saved = np.load(path)
    places = (int(rankdata(-s)[saved["bad"]].max()) for s in detectors(saved["tensor"], 1))
    return path.stem, f"last place of the {len(saved['bad'])} bad samples", *places


def made(seed, gaps=False, uneven=False, fault=None):
    """Rank 2 to 4, with noise a tenth of the signal. A fault is planted in slice 0."""
    rng = np.random.default_rng([seed, 1])
    shape, rank = (rng.integers(20, 120), *rng.integers(10, 25, 2)), rng.integers(2, 5)
    factors = (rng.normal(seed % 2, 1, (side, rank)) for side in shape)
    clean = np.einsum("ir,jr,kr->ijk", *factors)
    clean /= clean.std()
    level = 0.1 * rng.lognormal(0, 0.6 * uneven, (shape[0], 1, 1))
    noise = level * rng.lognormal(0, 0.6 * uneven, (shape[1], 1)) * rng.standard_normal(shape)
    data = clean + noise
    if fault:
        data[0] = {
            "a pattern of its own": data[0] + np.outer(*map(rng.standard_normal, shape[1:])),
            "six times the usual size": 6 * clean[0] / clean[0].std() + noise[0],
            "stuck at zero": 0,
            "noise and no signal": noise[0],
        }[fault]
    missing = gaps * rng.uniform(0, 0.8, (shape[0], 1, 1))
    return np.where(rng.random(shape) < missing, np.nan, data)


def calibration(trials):
    for method in "auto", "pasd":
        for gaps, uneven in (False, False), (True, False), (False, True), (True, True):
            tensors = (made(seed, gaps, uneven) for seed in range(trials))
            results = (pasd.decompose(tensor, method=method) for tensor in tensors)
            scores = [result.scores(0, kind="anomaly") for result in results]
            alarms, z = sum(s.max() > norm.isf(0.05 / len(s)) for s in scores), np.hstack(scores)
            shares = (f"{np.mean(z > bar):.2%}" for bar in (2, 3))
            moments = (f"{figure:.2f}" for figure in (z.mean(), z.std()))
            kinds = "uneven" if gaps else "none", "uneven" if uneven else "even"
            yield method, *kinds, len(z), *moments, *shares, f"{z.max():.1f}", alarms


def power(trials):
    faults = "a pattern of its own", "six times the usual size", "stuck at zero"
    for fault in *faults, "noise and no signal":
        tensors = (made(seed, seed % 4 > 1, seed % 4 > 1, fault) for seed in range(trials))
        found = [detectors(tensor, 1) for tensor in tensors]
        firsts = np.sum([[scores.argmax() == 0 for scores in three] for three in found], axis=0)
        yield fault, *firsts, f"{np.median([three[0][0] for three in found]):.1f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in "scene", "taxi", "samples":
        parser.add_argument(f"--{name}", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--made", action="store_true", help="calibration, and planted faults")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pasd.ConvergenceWarning)

    names = ["anomaly", "distance", "RX"]
    jobs = [(f, path) for f in (scene, taxi, samples) for path in vars(arguments)[f.__name__]]
    if jobs:
        table("Labelled anomalies", ["data", "measure", *names], (f(path) for f, path in jobs))
    if arguments.made or not jobs:
        header = "method, gaps, noise, slices, mean, deviation, above 2, above 3, highest"
        title = f"With no anomaly, in {arguments.trials} trials"
        table(title, [*header.split(", "), "false alarms"], calibration(arguments.trials))
        title = f"A planted slice comes first, of {arguments.trials} trials"
        table(title, ["fault", *names, "its median score"], power(arguments.trials))


if __name__ == "__main__":
    main()
