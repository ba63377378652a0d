"""Two fast non-convex methods from the literature, transcribed into NumPy, and their tuning.

    python benchmarks/research.py SIDE        (searches the grids, and prints the best settings)

ScaledGD: Dong, Tong, Ma and Chi, "Fast and provable tensor robust principal component analysis via
scaled gradient descent", Information and Inference, 2023.
RTCUR: Cai, Chao, Huang and Needell, "Robust tensor CUR decompositions: rapid low-Tucker-rank tensor
recovery with sparse corruptions", SIAM Journal on Imaging Sciences, 2024.

Each yields a Tucker model (core, factors) per iteration. Every doubt goes their way: they are given
the true ranks and the truth's largest entry, they stop as soon as they are within `GOAL` of the
truth, and they form only the low-rank part.
"""

import itertools
import math
import sys
import time

import numpy as np

import pasd
from common import rse, timed

GOAL, MOST_ITERATIONS = 1e-6, 60
RANK, SHARE = 10, 0.1
_BLOCK = 2**18  # entries that stay in cache through a chain of NumPy calls


def times(tensor, matrices):
    """The mode products with a dict of matrices, in its order."""
    for mode, matrix in matrices.items():
        before, side, after = tensor.shape[:mode], tensor.shape[mode], tensor.shape[mode + 1 :]
        if after:
            tensor = matrix @ tensor.reshape(-1, side, math.prod(after))
        else:
            tensor = tensor.reshape(-1, side) @ matrix.T
        tensor = tensor.reshape(*before, len(matrix), *after)
    return tensor


def expand(core, factors):
    return times(core, dict(reversed(list(enumerate(factors)))))


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def leading(matrix, rank):
    """The leading singular values and left vectors of a wide matrix."""
    energies, vectors = np.linalg.eigh(matrix @ matrix.T)
    return np.sqrt(energies[: -rank - 1 : -1]), vectors[:, : -rank - 1 : -1]


def scaled_gd(tensor, ranks, peak, step, decay, first):
    """With S = soft(T − L, ζ), a preconditioned gradient step on ½‖L + S − T‖² in every factor.

    ζ is `peak` for the spectral start, then `first` times that, and falls by `decay`. It runs in
    single precision, as its authors' code does. T − L − S is T − L clipped at ζ.
    """
    tensor, modes = tensor.astype(np.float32), range(tensor.ndim)
    core, factors = tensor.clip(-peak, peak), []
    for n in modes:
        factors.append(leading(unfold(core, n), ranks[n])[1].copy())
        core = times(core, {n: factors[n].T})

    for iteration in itertools.count():
        level = peak * first * decay**iteration
        by_first, by_others = _contracted_residual(tensor, core, factors, level)
        grams, moved = [factor.T @ factor for factor in factors], []
        for n in modes:
            others = [m for m in modes if m != n]
            pull = times(by_first, {m: factors[m].T for m in others[1:]}) if n else by_others
            gradient = unfold(pull, n) @ unfold(core, n).T
            scale = unfold(times(core, {m: grams[m] for m in others}), n) @ unfold(core, n).T
            moved.append(factors[n] + step * np.linalg.solve(scale, gradient.T).T)
        pull = times(by_others, {0: factors[0].T})
        core = core + step * times(pull, {n: np.linalg.inv(grams[n]) for n in modes})
        factors = moved
        yield core, factors


def _contracted_residual(tensor, core, factors, level):
    """The clipped residual times the first factor's transpose, and times all the others'."""
    rest = dict(reversed(list(enumerate(factors))[1:]))
    rows = times(core, rest).reshape(len(core), -1)
    flat, residual = tensor.reshape(len(tensor), -1), np.empty((len(tensor), rows.shape[1]), "f4")
    by_first, width = np.empty_like(rows), max(_BLOCK // len(tensor), 1)
    for start in range(0, flat.shape[1], width):
        columns = slice(start, start + width)
        block = factors[0] @ rows[:, columns]
        np.subtract(flat[:, columns], block, out=block).clip(-level, level, out=block)
        by_first[:, columns], residual[:, columns] = factors[0].T @ block, block
    by_others = times(residual.reshape(tensor.shape), {n: u.T for n, u in rest.items()})
    return by_first.reshape(len(core), *tensor.shape[1:]), by_others


def rtcur(tensor, ranks, peak, sampling, decay, resample):
    """Alternating projections on a sample: hard thresholding at ζ, and a fibre CUR decomposition.

    The sample is a sub-tensor R on the rows I_n, and some fibres C_n of each mode. With U_n the
    rows I_n of C_n, cut to the rank, L = R ×_n C_n U_n⁺. ζ starts at `peak` and falls by `decay`.
    """
    rng, model = np.random.default_rng(0), None
    for iteration in itertools.count():
        if resample or not iteration:
            rows, places, block, fibres = _sample(tensor, ranks, sampling, rng)
        level, inverses, factors = peak * decay**iteration, {}, []
        for n, rank in enumerate(ranks):
            cleaned = _kept(fibres[n], _fibres_of(*model, n, places[n]) if model else 0, level)
            values, left = leading(cleaned[rows[n]], rank)
            inverses[n] = (left / values).T  # U⁺ = V Σ⁻¹ Wᵀ stays in factors, with V = Uᵀ W Σ⁻¹
            factors.append(cleaned @ (inverses[n] @ cleaned[rows[n]]).T)
        fit = expand(model[0], [u[i] for u, i in zip(model[1], rows, strict=True)]) if model else 0
        model = times(_kept(block, fit, level), inverses), factors
        yield model


def _sample(tensor, ranks, sampling, rng):
    def chosen(count, rank):
        wanted = min(math.ceil(sampling * rank * math.log(count)), count)
        return np.sort(rng.choice(count, wanted, replace=False))

    rows, places, fibres = [], [], []
    for n, rank in enumerate(ranks):
        along = np.moveaxis(tensor, n, 0)
        rows.append(chosen(len(along), rank))
        places.append(np.unravel_index(chosen(along[0].size, rank), along.shape[1:]))
        fibres.append(along[:, *places[n]])
    return rows, places, tensor[np.ix_(*rows)], fibres


def _fibres_of(core, factors, mode, places):
    others = factors[:mode] + factors[mode + 1 :]
    products = np.ones((len(places[0]), 1))
    for factor, place in zip(others, places, strict=True):
        products = (products[:, :, None] * factor[place][:, None]).reshape(len(place), -1)
    return factors[mode] @ (unfold(core, mode) @ products.T)


def _kept(values, fit, level):
    """The values less their hard-thresholded residual."""
    residual = values - fit
    residual *= np.abs(residual) > level
    return np.subtract(values, residual, out=residual)


def solve(method, problem, ranks, settings, clock=time.perf_counter):
    """The last model, the iterations and the seconds. Looking at the truth is not timed."""
    truth = problem.low_rank
    probe = tuple(slice(None, None, max(side // 40, 1)) for side in truth.shape)
    peak = float(max(truth.max(), -truth.min()))
    models, seconds = method(problem.tensor, ranks, peak, **settings), 0
    for count in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        start = clock()
        core, factors = next(models)
        seconds += clock() - start
        seen = expand(core, [factor[rows] for factor, rows in zip(factors, probe, strict=True)])
        if rse(seen, truth[probe]) < GOAL and rse(expand(core, factors), truth) < GOAL:
            break
    return (core, factors), count, seconds


GRIDS = {
    scaled_gd: {
        "step": (0.35, 0.45, 0.55),
        "decay": (0.5, 0.6, 0.65, 0.7),
        "first": (0.03, 0.1, 0.3),
    },
    rtcur: {
        "sampling": (0.3, 0.5, 0.75, 1, 2),
        "decay": (0.4, 0.5, 0.6, 0.7, 0.8),
        "resample": (False, True),
    },
}


# By the side of the cube. ScaledGD's search takes too long on 400³, so it keeps those of 100³.
# RTCUR resamples: a fixed sample is hardly quicker, and on some problems stalls short of the goal.
_SCALED_GD = {"step": 0.45, "decay": 0.65, "first": 0.1}
TUNED = {
    100: {scaled_gd: _SCALED_GD, rtcur: {"sampling": 0.5, "decay": 0.7, "resample": True}},
    400: {scaled_gd: _SCALED_GD, rtcur: {"sampling": 0.75, "decay": 0.4, "resample": True}},
}


def tune(method, problems):
    """The settings that reach the goal on all of the problems, with their times, quickest first."""
    found, grid = [], GRIDS[method]
    for values in itertools.product(*grid.values()):
        settings, total = dict(zip(grid, values, strict=True)), 0
        for problem in problems:
            try:
                _, count, seconds = solve(method, problem, [RANK] * 3, settings, time.process_time)
            except np.linalg.LinAlgError:
                break
            if count == MOST_ITERATIONS:
                break
            total += seconds
        else:
            found.append((round(total / len(problems), 3), count, settings))
    return sorted(found, key=lambda entry: entry[0])


def run(method, problem):
    """The low-rank part by the tuned settings, the iterations and the seconds."""
    settings = TUNED[len(problem.tensor)][method]
    model, count, seconds = solve(method, problem, [RANK] * 3, settings)
    low_rank, forming = timed(lambda: expand(*model))
    return low_rank, count, seconds + forming


if __name__ == "__main__":
    shape = (int(sys.argv[1]),) * 3
    training = [pasd.synthetic(shape, RANK, SHARE, random_state=seed) for seed in (1, 2)]
    for method in GRIDS:
        with np.errstate(all="ignore"):
            print(method.__name__, *tune(method, training)[:5], sep="\n")
