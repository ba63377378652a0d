"""`--scheduler` and `--memory-limit`: where a command's arrays live."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pasd._disk.scratch import ScratchFolder
from pasd._optional import needing
from pasd.blocks.resources import in_bytes, usable_cores

_LEAST_LIMIT = 10**9  # Python and the libraries take a third of this


def is_lazy_run(given: dict[str, Any]) -> bool:
    return bool(given["scheduler"] or given["memory_limit"])


@contextmanager
def engine(given: dict[str, Any]) -> Iterator[None]:
    if not is_lazy_run(given):
        yield
        return
    with needing("dask", "--scheduler or --memory-limit"):
        import dask
        import dask.array

        if given["scheduler"]:
            import distributed
    with ExitStack() as stack:
        settings: dict[str, Any] = {"num_workers": given["threads"] or usable_cores()}
        if given["memory_limit"]:
            settings["pasd.memory-limit"] = _limit(given["memory_limit"])
        if not dask.config.get("temporary-directory", None):
            # The system's temporary folder is often small, or is itself in memory.
            folder = stack.enter_context(ScratchFolder(given["output"]))
            settings["temporary-directory"] = str(folder)
        stack.enter_context(dask.config.set(settings))
        if address := given["scheduler"]:
            try:
                stack.enter_context(distributed.Client(address, timeout=10))
            except (OSError, ValueError) as error:
                raise ConnectionError(
                    f"no Dask scheduler answers at {address}; give the address that "
                    "`dask scheduler` printed"
                ) from error
        yield


def _limit(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        limit = int(parse_bytes(text))
    except ValueError:
        raise ValueError(f"--memory-limit takes a size such as 2GB, not {text!r}") from None
    if limit < _LEAST_LIMIT:
        raise ValueError(f"--memory-limit must be at least {in_bytes(_LEAST_LIMIT)}, not {text}")
    return limit
