"""Large products outside the slabs, shared among threads, since BLAS is held to one."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_LEAST_WORK = 2**24  # multiplications that repay waking a thread
_helpers: ContextVar[tuple[Executor, int] | None] = ContextVar("helpers", default=None)


@contextmanager
def sharing(pool: Executor, threads: int) -> Iterator[None]:
    """Within this, the calling thread is one of `threads`, and the pool has the others."""
    token = _helpers.set((pool, threads))
    try:
        yield
    finally:
        _helpers.reset(token)


def even_slices(length: int, count: int) -> list[slice]:
    edges = [length * k // count for k in range(count + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def in_parts(function: Callable[[slice], Result], length: int, work: int) -> list[Result]:
    """The function of each part of range(length), in order."""
    helpers = _helpers.get()
    if helpers is None or (count := min(helpers[1], length, work // _LEAST_WORK)) < 2:
        return [function(slice(None))]
    own, *parts = even_slices(length, count)
    others = [helpers[0].submit(function, part) for part in parts]
    with sharing(helpers[0], 1):
        return [function(own), *(other.result() for other in others)]


def mapped(function: Callable[..., Result], *arguments: Iterable[Any], work: int) -> list[Result]:
    """As `map`, for calls that are independent, and take this many multiplications in all."""
    calls = list(zip(*arguments, strict=True))
    parts = in_parts(lambda part: [function(*call) for call in calls[part]], len(calls), work)
    return [result for part in parts for result in part]
