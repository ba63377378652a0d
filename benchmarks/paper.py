"""Rerun the experiments of Jiang and Ng, with the automatic method beside theirs.

    python benchmarks/paper.py [--quick | --half-hour] [--mri ch2.nii.gz] [--output DIR]

By default the grids are the paper's, and take days. Every run is recorded in DIR as it ends, so
the same command resumes. The MRI table needs a volume; Debian's mricron-data has one of the
paper's size, templates/ch2.nii.gz.
"""

import argparse
import json
import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import paper_plots
import pasd
from common import corrupted, psnr, rse, table, timed

METHODS = ("rpca", "malm", "snn", "pasd", "auto")
CUBE, HYPERCUBE = (100,) * 3, (50,) * 4

# The paper's figures for RPCA, MALM, SNN and PASD, each as (RSE or PSNR, seconds).
TABLE_1 = {
    (CUBE, 0.05): [(1.87e-7, 35.50), (1.80e-7, 164.26), (1.28e-7, 171.21), (1.12e-7, 54.89)],
    (CUBE, 0.1): [(3.92e-7, 54.66), (4.69e-5, 169.97), (9.91e-7, 185.48), (1.28e-7, 55.95)],
    (CUBE, 0.2): [(8.08e-4, 65.78), (1.98e-3, 189.67), (1.22e-6, 207.74), (1.44e-7, 57.65)],
    (HYPERCUBE, 0.05): [(4.57e-3, 300.34), (3.5e-3, 1191.8), (3.3e-3, 1750.07), (2.99e-3, 469.46)],
    (HYPERCUBE, 0.1): [(1.2e-2, 453.26), (7.74e-3, 1777.02), (9.02e-3, 1782.93), (8.33e-3, 483.37)],
    (HYPERCUBE, 0.2): [(0.963, 611.13), (0.939, 2344.38), (4.72e-2, 2286.7), (4.27e-2, 544.28)],
}
TABLE_2 = {
    0.05: [(47.96, 529.91), (48.07, 1282.10), (56.23, 1482.00), (56.22, 324.97)],
    0.1: [(46.89, 517.95), (47.02, 1386.86), (56.05, 1281.08), (56.02, 311.23)],
    0.15: [(45.07, 392.70), (45.27, 1077.11), (55.64, 1069.74), (55.58, 270.69)],
    0.2: [(42.62, 399.76), (42.97, 977.63), (54.76, 1052.47), (54.70, 267.53)],
    0.25: [(39.73, 285.75), (40.02, 828.34), (52.39, 1047.31), (52.36, 271.87)],
    0.3: [(36.59, 289.81), (36.81, 837.23), (48.69, 899.38), (48.74, 264.41)],
}


class Grid(NamedTuple):
    """`trials` is by shape of Table 1; `repeats` is for every other experiment."""

    trials: dict
    ranks: tuple
    percents: tuple
    sides: tuple
    mri_shares: tuple
    repeats: int


EVEN = tuple(range(2, 51, 2))
GRIDS = {
    "full": Grid(
        {CUBE: 10, HYPERCUBE: 10}, EVEN, EVEN, (50, 100, 150, 200, 250, 300), tuple(TABLE_2), 10
    ),
    "half-hour": Grid(
        {CUBE: 3, HYPERCUBE: 1},
        (2, 10, 18, 26, 34, 42, 50),
        (2, 10, 18, 26, 34, 42, 50),
        (50, 100, 150, 200),
        (0.1, 0.3),
        2,
    ),
    "quick": Grid({CUBE: 1}, (2, 18, 34), (2, 18, 34), (50, 75, 100), (0.1,), 1),
}


class Runs:
    """Results by key, each computed once and appended to a file."""

    def __init__(self, path):
        self.path, self.known = path, {}
        for line in path.read_text().splitlines() if path.exists() else ():
            if line.endswith("]]"):  # a kill may have cut the last line
                self.known.update([json.loads(line)])

    def get(self, key, job):
        key = repr(key)
        if key not in self.known:
            self.known[key] = list(job())
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([key, self.known[key]]))
        return self.known[key]

    def synthetic(self, method, shape, rank, share, trials, schedule):
        """An array of (RSE, seconds), one row for each trial."""

        def job(seed):
            tensor, truth, _ = problem(shape, rank, share, seed)
            return solve(method, tensor, int(1.2 * rank), schedule, lambda x: rse(x, truth), min)

        keys = [(method, shape, rank, share, schedule, seed) for seed in range(trials)]
        return np.array([self.get(key, lambda seed=key[-1]: job(seed)) for key in keys])


@lru_cache(1)
def problem(shape, rank, share, seed):
    return pasd.synthetic(shape, rank, share, random_state=seed)


def solve(method, tensor, bound, schedule, score, best):
    """The score and the seconds. As in the paper, RPCA is given its best mode by hindsight."""
    if method == "restore":
        result, seconds = timed(lambda: pasd.restore(tensor))
        return score(result.restored), seconds
    variants = {
        "rpca": [{"modes": mode} for mode in range(tensor.ndim)],
        "snn": [{"schedule": schedule}],
        "pasd": [{"schedule": schedule, "rank": bound}],
    }.get(method, [{}])
    runs = (timed(lambda o=o: pasd.decompose(tensor, method=method, **o)) for o in variants)
    return best((score(result.low_rank), seconds) for result, seconds in runs)


def beside(ours, theirs, style):
    text = f"{ours[0]:{style}}, {ours[1]:.1f} s"
    return text + (f" ({theirs[0]:{style}}, {theirs[1]:.0f} s)" if theirs else "")


def table_1(runs, grid):
    def rows():
        for (shape, share), printed in TABLE_1.items():
            if trials := grid.trials.get(shape):
                means = [
                    runs.synthetic(m, shape, 10, share, trials, "paper").mean(0) for m in METHODS
                ]
                cells = (beside(*pair, ".1e") for pair in zip(means, [*printed, None], strict=True))
                yield f"{shape[0]}^{len(shape)}", f"{share:.0%}", trials, *cells

    header = ["shape", "errors", "trials", *METHODS]
    return table("Table 1: mean RSE and time (the paper's in brackets)", header, rows())


def phase_diagrams(runs, grid, folder):
    success = {method: np.zeros((len(grid.percents), len(grid.ranks))) for method in METHODS}
    for row, column in np.ndindex(len(grid.percents), len(grid.ranks)):
        cell = CUBE, grid.ranks[column], grid.percents[row] / 100, grid.repeats, "adaptive"
        for method in METHODS:
            success[method][row, column] = np.mean(runs.synthetic(method, *cell)[:, 0] <= 1e-3)
    paper_plots.phase_diagrams(success, grid.ranks, grid.percents, folder / "phase.png")
    title = (
        f"Phase diagrams: {len(grid.ranks)} x {len(grid.percents)} cells, {grid.repeats} trial(s)"
    )
    return table(
        title, ["", *METHODS], [["RSE ≤ 1e-3", *(f"{s.mean():.0%}" for s in success.values())]]
    )


def against_size(runs, grid, folder):
    def mean(method, side):
        return runs.synthetic(method, (side,) * 3, side // 10, 0.1, grid.repeats, "paper").mean(0)

    means = np.array([[mean(method, side) for method in METHODS] for side in grid.sides])
    paper_plots.against_size(means, grid.sides, METHODS, folder / "size.png")
    rows = (
        [side, *(beside(m, None, ".1e") for m in row)]
        for side, row in zip(grid.sides, means, strict=True)
    )
    return table("RSE and time against size, at rank side/10 and 10%", ["side", *METHODS], rows)


def mri_table(runs, grid, path):
    volume, methods = pasd.read(path).array, (*METHODS, "restore")

    def job(method, share, seed):
        clean, damaged = corrupted(volume, share, seed)
        return solve(method, damaged, 40, "adaptive", lambda x: psnr(x, clean), max)

    def mean(method, share):
        keys = [(method, share, seed) for seed in range(grid.repeats)]
        return np.mean([runs.get((path.name, *key), lambda k=key: job(*k)) for key in keys], 0)

    def rows():
        for share in grid.mri_shares:
            pairs = zip(methods, [*TABLE_2[share], None, None], strict=True)
            yield f"{share:.0%}", *(beside(mean(m, share), printed, ".1f") for m, printed in pairs)

    title = f"Table 2, on {path.name}: PSNR in dB and time (the paper's in brackets)"
    return table(title, ["errors", *methods], rows())


def suboptimality():
    """Theorem 4.4's bound on f* − f^g. With R_n above the ranks, Theorem 4.5 adds nothing to it."""
    tensor, order, rho, mu, tol = problem(CUBE, 10, 0.1, 0).tensor, 3, 1.1, 1e-4, 1e-5
    options = {"method": "pasd", "rank": 12, "schedule": "paper"}
    result = pasd.decompose(tensor, **options)
    last = result.n_iter - 1
    step = result.sparse - pasd.decompose(tensor, max_iter=last, **options).sparse
    epsilon = order * mu * rho**last * np.abs(step).max()  # as Ŷ_n − Y_n = μ ΔE
    series = rho * (1 + rho) / (rho - 1) + 1 / (2 * rho**last)
    c = tensor.size / (mu * order) * series + np.abs(tensor).sum()
    feasibility = math.sqrt(tensor.size / CUBE[0]) * tensor.size * tol
    certificate = result.certificate(tol=1e-7)
    row = (
        certificate.objective,
        c,
        epsilon,
        c * epsilon + feasibility,
        feasibility,
        certificate.gap * certificate.objective,
    )
    return map(float, row)


def matrix_model():
    """The problem that RPCA solves, solved with care. Is the truth its optimum?"""
    tensor, truth, _ = problem(CUBE, 10, 0.1, 0)
    found = pasd.decompose(tensor, method="snn", modes=0).low_rank

    def objective(x):
        return 100 * np.linalg.norm(x.reshape(100, -1), "nuc") + np.abs(tensor - x).sum()

    return rse(found, truth), float(objective(found) - objective(truth))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", dest="grid", action="store_const", const="quick")
    parser.add_argument("--half-hour", dest="grid", action="store_const", const="half-hour")
    parser.add_argument("--mri", type=Path)
    parser.add_argument("--output", type=Path, default=Path("out/paper"))
    arguments = parser.parse_args()
    grid, folder = GRIDS[arguments.grid or "full"], arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    runs = Runs(folder / "runs.jsonl")

    warnings.simplefilter("ignore", pasd.ConvergenceWarning)  # failure is what is being measured
    for shape in ((90,) * 3, (12,) * 4):  # compile or load the kernels
        for dtype in (np.float32, np.float64):
            for method in ("rpca", "pasd", "auto"):
                pasd.decompose(
                    pasd.synthetic(shape, 2).tensor.astype(dtype), method=method, max_iter=3
                )

    header = ["objective", "c", "ϵ", "bound", "its last term", "measured gap"]
    tables = [
        table_1(runs, grid),
        table("Suboptimality on 100^3 at 10%", header, [runs.get("bounds", suboptimality)]),
        table(
            "Matrix RPCA on 100^3 at 10%",
            ["RSE", "objective, less the truth's"],
            [runs.get("matrix", matrix_model)],
        ),
        phase_diagrams(runs, grid, folder),
        against_size(runs, grid, folder),
        mri_table(runs, grid, arguments.mri) if arguments.mri else "",
    ]
    (folder / "tables.md").write_text("".join(tables), encoding="utf-8")
    print(f"\nWrote tables.md, phase.png and size.png to {folder}")
    if not arguments.mri:
        print("The MRI table was left out: pass --mri with the path of a volume.")


if __name__ == "__main__":
    main()
