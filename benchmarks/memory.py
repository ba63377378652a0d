"""The default method's peak memory beyond its input, each case in a fresh process. Linux only.

python benchmarks/memory.py [--real ch2.nii.gz bold.npz ...]
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import pasd
from common import corrupted, measured, table
from pasd.blocks.resources import return_freed_memory

UNEQUAL = (250, 300, 200)


def planted(shape, noise=0.0, uneven=0.0, carried=0.0, lost=0.0, unit=1.0, rank=10, dtype=float):
    rng, problem = np.random.default_rng(1), pasd.synthetic(shape, np.minimum(shape, rank).tolist())
    errors = rng.standard_normal(shape) * np.exp(uneven * rng.standard_normal(shape[-1]))
    errors[1:] += carried * errors[:-1]
    tensor = problem.tensor + noise * problem.low_rank.std() * errors
    tensor[rng.random(shape[:-1]) < lost] = np.nan
    return (unit * tensor).astype(dtype)


def real(path, dtype, errors=0.0, lost=0.0):
    """With no path, Indian Pines. Of an archive, its largest array."""
    if not path:
        from tensorly.datasets import load_indian_pines

        clean = load_indian_pines().tensor
    elif path.suffix == ".npz":
        clean = max(np.load(path).values(), key=np.size)
    else:
        clean = pasd.read(path).array
    tensor = corrupted(clean, errors, 0)[1].astype(dtype)
    tensor[np.random.default_rng(1).random(tensor.shape[:-1]) < lost] = np.nan
    return tensor


VARIANTS = {
    "as it is": partial(real, dtype=np.float64),
    "10% errors, single": partial(real, dtype=np.float32, errors=0.1),
    "lost fibres, single": partial(real, dtype=np.float32, lost=0.2),
}
CASES = {
    "exact": partial(planted, (250,) * 3),
    "exact, unequal axes": partial(planted, UNEQUAL),
    "exact, four axes": partial(planted, (50,) * 4),
    "exact, colour video": partial(planted, (150, 120, 160, 3)),
    "exact, matrix": partial(planted, (3000, 2000)),
    "exact, in tiny units": partial(planted, UNEQUAL, unit=1e-9),
    "even noise": partial(planted, UNEQUAL, 0.03),
    "uneven noise": partial(planted, UNEQUAL, 0.03, uneven=1),
    "noise and lost fibres": partial(planted, UNEQUAL, 0.03, lost=0.2),
    "correlated noise": partial(planted, UNEQUAL, 0.03, carried=0.3),
    "uneven noise, four axes": partial(planted, (50,) * 4, 0.03, uneven=1),
    "thin matrix": partial(planted, (100_000, 40), 0.03),
    "thin matrix, single": partial(planted, (300_000, 40), 0.03, dtype=np.float32),
    "thin matrix, exact, single": partial(planted, (200_000, 40), dtype=np.float32),
    "thin matrix of high rank": partial(planted, (100_000, 40), 0.03, rank=16),
    "few columns": partial(planted, (400_000, 12), 0.03, rank=2),
    "small, noise and lost fibres": partial(planted, (100,) * 3, 0.03, lost=0.2),
}


def peak(make):
    """A first solve loads the kernels. What it leaves on the heap is given back."""
    tensor = make()
    pasd.decompose(tensor)
    return_freed_memory()
    result, seconds, memory = measured(partial(pasd.decompose, tensor), tensor.nbytes)
    return " × ".join(map(str, tensor.shape)), max(result.ranks), seconds, memory


def rows(cases):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, make in cases.items():
            yield name, *pool.submit(peak, make).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", nargs="+", type=Path, default=[])
    cases = dict(CASES)
    for path in [None, *parser.parse_args().real]:
        name = path.name.split(".")[0] if path else "Indian Pines"
        cases |= {f"{name}, {variant}": partial(make, path) for variant, make in VARIANTS.items()}
    table("Memory", ["data", "shape", "largest rank", "time (s)", "peak (inputs)"], rows(cases))
