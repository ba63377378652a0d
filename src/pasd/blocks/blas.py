"""Single-threaded BLAS for as long as any solve is running."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The setting belongs to the process, so the first solve to start changes it and the last to end
# restores it.
_lock = threading.Lock()
_running = 0
_limits: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _running, _limits
    with _lock:
        if not _running:
            _limits = _controller().limit(limits=1, user_api="blas")
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limits.restore_original_limits()


def _renew_lock() -> None:
    """A forked child may inherit the lock from a thread that it does not have."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
