"""`pasd demo`: the paper's first experiment, with no option set."""

import sys
import time

import numpy as np
from rich.console import Console
from rich.table import Table

import pasd


def run_demo() -> None:
    console = Console(highlight=False)
    console.print("A 100 x 100 x 100 tensor of rank (10, 10, 10), with 10% of it corrupted.")
    problem = pasd.synthetic((100, 100, 100), 10, 0.1)
    with console.status("Loading the kernels (the first run compiles them)"):
        pasd.decompose(pasd.synthetic((30, 30, 30), 2, 0.02).tensor)

    start = time.perf_counter()
    result = pasd.decompose(problem.tensor, progress=sys.stderr.isatty())
    seconds = time.perf_counter() - start

    size, planted = np.linalg.norm(problem.low_rank), problem.sparse != 0
    table = Table(show_header=False)
    for name, estimate in (("before", problem.tensor), ("after", result.low_rank)):
        error = np.linalg.norm(estimate - problem.low_rank) / size
        table.add_row(f"relative error {name}", f"{error:.1e}")
    table.add_row("ranks found", str(result.ranks))
    table.add_row("outliers found", f"{np.sum(result.outliers & planted):,} of {planted.sum():,}")
    table.add_row("false alarms", f"{np.sum(result.outliers & ~planted):,}")
    table.add_row("time", f"{seconds:.2f} s, {result.n_iter} iterations")
    console.print(table)
    console.print("Next, your own data: pasd decompose FILE -o DIR")
