"""Race other tools, and the hardware.

    python benchmarks/peers.py [SECTION ...] [--full]

On the large shapes TensorLy and pyrpca would take most of an hour. Unless --full is given, their
first iterations are timed and scaled up, and marked ~. Their error then comes from this package's
version of the same iteration. Peak memory is measured on Linux only.
"""

import argparse
import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from pyrpca import rpca_pcp_ialm
from tensorly.decomposition import robust_pca
from threadpoolctl import threadpool_limits

import pasd
import research
from common import Clock, measured, rse, table, timed

SHAPES = {
    "100³": ((100,) * 3, 10),
    "300³": ((300,) * 3, 10),
    "50⁴": ((50,) * 4, 10),
    "video": ((150, 120, 160, 3), (5, 10, 10, 3)),
}
DTYPES, THREADS = (np.float64, np.float32), (2, 1)
SHARE, BOUND, TRIAL = 0.05, 12, 2


def tensorly(tensor, tuned, whole):
    weight = math.sqrt(tensor.size / min(side for side in tensor.shape if side > 3)) / tensor.ndim
    options = {"reg_J": weight, "mu_init": 1.0, "learning_rate": 1.15} if tuned else {}
    count = 80 if tuned else 100
    run = partial(robust_pca, tensor, verbose=0, **options)
    (found, _), seconds, memory = measured(
        partial(run, n_iter_max=count if whole else TRIAL), tensor.nbytes
    )
    if not whole:
        same = partial(pasd.compat.robust_pca, verbose=0, return_errors=True, **options)
        found, _, errors = same(tensor, n_iter_max=count)
        seconds *= len(errors) / TRIAL
    return found, seconds, memory


def pyrpca(tensor, whole):
    matrix = tensor.reshape(len(tensor), -1)
    run = partial(rpca_pcp_ialm, matrix, max(matrix.shape) ** -0.5, verbose=False)
    (found, _), seconds, memory = measured(
        partial(run, max_iter=1000 if whole else TRIAL), tensor.nbytes
    )
    if not whole:
        same = pasd.decompose(tensor, method="rpca", modes=0)
        found, seconds = same.low_rank, seconds * same.n_iter / TRIAL
    return found.reshape(tensor.shape), seconds, memory


def ours(tensor, threads, **options):
    return measured(
        lambda: pasd.decompose(tensor, n_threads=threads, **options).low_rank, tensor.nbytes
    )


def copy_time(tensor):
    """The floor for any call that returns an array of the input's size."""
    return min(timed(tensor.copy)[1] for _ in range(5))


def fastest(arguments):
    def own(problem, **options):
        result, seconds = timed(lambda: pasd.decompose(problem.tensor, **options))
        return result.low_rank, result.n_iter, seconds

    jobs = {
        "auto": own,
        "pasd": partial(own, method="pasd", rank=BOUND),
        "ScaledGD": partial(research.run, research.scaled_gd),
        "RTCUR": partial(research.run, research.rtcur),
    }

    def trial(job, problem, blas_threads):
        with threadpool_limits(blas_threads):
            found, count, seconds = job(problem)
        return seconds, count, rse(found, problem.low_rank)

    def rows():
        for side, repeats in ((100, 5), (400, 1)):
            problem = pasd.synthetic((side,) * 3, research.RANK, research.SHARE)
            copy = copy_time(problem.tensor)
            yield f"{side}³", "a copy", copy, 1, "", ""
            for name, job in jobs.items():
                seconds, count, error = min(trial(job, problem, n) for n in THREADS * repeats)
                yield f"{side}³", name, seconds, round(seconds / copy), count, f"{error:.0e}"

    title = f"The fastest research methods, at {research.SHARE:.0%}: the best of several runs"
    table(title, ["shape", "job", "time (s)", "in copies", "iterations", "RSE"], rows())


def recovery(arguments):
    def cell(outcome, truth, copy, scaled=False):
        found, seconds, memory = outcome
        time = f"{'~' * scaled}{seconds:.3g} s ({seconds / copy:.0f})"
        return f"{time}, {rse(found, truth):.0e}, {memory:.1f}×"

    def rows():
        for name, (shape, rank) in SHAPES.items():
            problem = pasd.synthetic(shape, rank, SHARE)
            whole, truth = arguments.full or name == "100³", problem.low_rank
            for dtype, threads in itertools.product(DTYPES, THREADS):
                tensor = problem.tensor.astype(dtype)
                shown = partial(cell, truth=truth, copy=copy_time(tensor))
                row = [name, dtype.__name__, threads, shown(ours(tensor, threads))]
                row.append(shown(ours(tensor, threads, method="pasd", rank=BOUND)))
                first = (dtype, threads) == (DTYPES[0], THREADS[0])
                peers = {
                    partial(tensorly, tuned=True): whole or first,
                    partial(tensorly, tuned=False): arguments.full or (whole and first),
                    pyrpca: whole or first,
                }
                with threadpool_limits(threads):
                    for peer, wanted in peers.items():
                        row.append(
                            shown(peer(tensor, whole=whole), scaled=not whole) if wanted else ""
                        )
                yield row

    header = "shape, type, threads, auto, pasd, TensorLy tuned, TensorLy default, pyrpca"
    title = f"Time (and in copies of the input), RSE and peak memory in input sizes, at {SHARE:.0%}"
    table(title, header.split(", "), rows())


def compat(arguments):
    tensor = pasd.synthetic(*SHAPES["100³"]).tensor
    options = {"reg_E": 0.03, "mu_init": 0.01, "learning_rate": 1.2, "verbose": 0}
    pasd.compat.robust_pca(tensor, n_iter_max=2)
    runs = (timed(partial(f, tensor, **options)) for f in (robust_pca, pasd.compat.robust_pca))
    ((theirs, _), slow), ((same, _), quick) = runs
    header = "TensorLy (s)", "pasd.compat (s)", "ratio", "relative difference"
    table("The same call, on 100³", header, [(slow, quick, slow / quick, rse(same, theirs))])


def machine_rates(dtype, threads):
    """The best flop rate of a large product, and the best bandwidth of a large in-place sum."""
    square = np.ones((1500, 1500), dtype)
    pairs = np.ones((threads, 2, 2**27 // square.itemsize), dtype)
    with threadpool_limits(threads), ThreadPoolExecutor(threads) as pool:
        product = min(timed(lambda: square @ square)[1] for _ in range(4))
        add = lambda: list(pool.map(lambda pair: np.add(*pair, out=pair[0]).size, pairs))  # noqa: E731
        stream = min(timed(add)[1] for _ in range(4))
    return 2 * len(square) ** 3 / product, 1.5 * pairs.nbytes / stream


def floor(arguments):
    def rows():
        rates = {key: machine_rates(*key) for key in itertools.product(DTYPES, THREADS)}
        for name, (shape, rank) in SHAPES.items():
            whole = pasd.synthetic(shape, rank, SHARE).tensor
            for dtype in DTYPES:
                tensor, seconds = whole.astype(dtype), {}
                for threads in THREADS:
                    # The paper's schedule, as it keeps to one precision.
                    options = {"method": "pasd", "rank": BOUND, "schedule": "paper"}
                    pasd.decompose(
                        tensor, n_threads=threads, callback=(clock := Clock(8)), **options
                    )
                    seconds[threads] = clock.per_iteration
                flop_rate, bandwidth = rates[dtype, 2]
                flops = 6 * sum(min(BOUND, side) for side in shape) * tensor.size
                least = max(flops / flop_rate, (3 * len(shape) + 3) * tensor.nbytes / bandwidth)
                yield (
                    name,
                    dtype.__name__,
                    flop_rate / 1e9,
                    bandwidth / 1e9,
                    1e3 * least,
                    1e3 * seconds[2],
                    seconds[2] / least,
                    seconds[1] / seconds[2],
                )

    header = "shape, type, GFlop/s, GB/s, floor (ms), iteration (ms), ratio, gain from 2nd core"
    table("One PASD iteration on two threads, against the hardware", header.split(", "), rows())


if __name__ == "__main__":
    sections = {f.__name__: f for f in (fastest, recovery, compat, floor)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--full", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pasd.ConvergenceWarning)
    for shape, dtype, method in itertools.product([(90,) * 3, (28,) * 4], DTYPES, ["auto", "pasd"]):
        pasd.decompose(
            pasd.synthetic(shape, 2, 0.01).tensor.astype(dtype), method=method
        )  # compile
    for name in arguments.sections or sections:
        sections[name](arguments)
