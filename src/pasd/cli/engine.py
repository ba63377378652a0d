"""`--scheduler` and `--memory-limit`: where a command's arrays live."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pasd._disk.scratch import ScratchFolder
from pasd._optional import needing
from pasd.blocks.resources import in_bytes, usable_cores
from pasd.cli.flags import Running

_LEAST_LIMIT = 10**9  # Python and the libraries take a third of this


@contextmanager
def engine(running: Running, output: Path) -> Iterator[None]:
    if not running.lazy:
        yield
        return
    with needing("dask", "--scheduler or --memory-limit"):
        import dask
        import dask.array

        if running.scheduler:
            import distributed
    with ExitStack() as stack:
        settings: dict[str, object] = {"num_workers": running.threads or usable_cores()}
        if running.memory_limit:
            settings["pasd.memory-limit"] = _limit(running.memory_limit)
        if not dask.config.get("temporary-directory", None):
            # The system's temporary folder is often small, or is itself in memory.
            folder = stack.enter_context(ScratchFolder(output))
            settings["temporary-directory"] = str(folder)
        stack.enter_context(dask.config.set(settings))
        if address := running.scheduler:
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
