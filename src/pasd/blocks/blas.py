"""Single-threaded BLAS for as long as any solve is running.

MKL and OpenMP builds keep the setting per thread, so each working thread sets its own. OpenBLAS
usually keeps it per process, so the first solve to start changes it and the last to end restores
it. threadpoolctl lets only the living thread that changed it do so again, and those two solves
may be on different threads: short-lived threads make both changes.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_running = 0
_changed: list[tuple[Any, int]] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _running
    with _lock:
        _running += 1
        if _running == 1:
            _on_a_passing_thread(_limit_process)
    try:
        with limit_this_thread():
            yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _on_a_passing_thread(_restore_process)


def limit_this_thread() -> Any:
    return _blas().limit(limits=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit_process() -> None:
    for library in _blas().lib_controllers:
        before = library.num_threads
        library.set_num_threads(1)
        if library.num_threads != before:
            _changed.append((library, before))


def _restore_process() -> None:
    while _changed:
        library, before = _changed.pop()
        library.set_num_threads(before)


def _on_a_passing_thread(action: Callable[[], None]) -> None:
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


def _renew_lock() -> None:
    """A forked child may inherit the lock from a thread that it does not have."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
