"""The progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pasd.results.decomposition import Iteration

_TYPICAL_DIGITS = 7  # the number of iterations is unknown, so the bar counts digits gained


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Yield a function that takes the fraction done and a status line. Draws on stderr."""
    if not shown:
        yield lambda fraction, status: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn(title), BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda fraction, status: bar.update(
            task, completed=min(fraction, 0.99), description=status
        )
        bar.update(task, completed=1.0)


def described(record: Iteration) -> tuple[float, str]:
    digits = -math.log10(min(max(record.residual, record.change, 1e-30), 1.0))
    ranks = "x".join(map(str, record.ranks))
    return digits / _TYPICAL_DIGITS, f"iteration {record.iteration}, ranks {ranks}"
