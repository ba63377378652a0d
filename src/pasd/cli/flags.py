"""The flags that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _text(help: str, metavar: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


File = Annotated[Path, Argument(metavar="FILE", help="A data file, or a folder of frames.")]

Variable = Annotated[str | None, _text("The array or value column, if there are several.", "NAME")]
Missing = Annotated[list[float] | None, _text("A value that means missing. Repeatable.", "VALUE")]
Mask = Annotated[Path | None, _text("An array that is 0 where FILE is missing.", "FILE")]
Frames = Annotated[str | None, _text("The frames of a video to read.", "START:STOP[:STEP]")]
Scale = Annotated[float | None, _text("Shrink pictures by this factor, such as 0.5.")]
Index = Annotated[str | None, _text("The columns of a table that become axes.", "A,B,C")]
Encoding = Annotated[str | None, _text("A table's encoding, if it is ambiguous.")]
Separator = Annotated[str | None, _text("A table's separator, if it is ambiguous.")]
Decimal = Annotated[str | None, _text("A table's decimal mark, if it is ambiguous.")]
DateFormat = Annotated[str | None, _text("A table's dates, such as %d/%m/%Y, if ambiguous.")]

Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")]
Format = Annotated[str | None, _text("The ending of the outputs. Default: as FILE.", "ENDING")]
Force = Annotated[bool, Option("--force", help="Replace earlier results in DIR.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only errors.")]

Scheduler = Annotated[str | None, _text("Run on the Dask cluster at this address.", "ADDRESS")]
MemoryLimit = Annotated[str | None, _text("Run out of core within this much, such as 2GB.", "SIZE")]
Threads = Annotated[int | None, _text("Default: all cores.")]
Seed = Annotated[int | None, _text("The seed of random choices. Default: fixed.")]


_RENAMED = {"n_threads": "threads", "random_state": "seed"}
_OPTIONS = (
    "rank|modes|mask|weights|schedule|tol|max_iter|threshold|n_threads|random_state|variable|"
    "frames|scale|index|encoding|separator|decimal|date_format|checkpoint"
)


def in_flags(message: str) -> str:
    """A message of the library, with its keyword arguments spelled as flags."""
    message = re.sub(r"method='(\w+)'", r"--method \1", message)
    return re.sub(
        f"`({_OPTIONS})`", lambda m: "--" + _RENAMED.get(m[1], m[1]).replace("_", "-"), message
    )
