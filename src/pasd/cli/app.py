"""The commands. Each gathers its flags, and only then imports what does the work."""

import logging
import signal
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import pasd
from pasd.cli import flags
from pasd.cli.terminal import EscapingGroup, escape_warnings_and_logs, say

app = typer.Typer(
    help="Tensor robust PCA: split an array into low-rank structure and sparse gross errors.",
    cls=EscapingGroup,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"pasd {pasd.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def decompose(
    file: flags.File,
    output: flags.Output,
    method: Annotated[
        str, Option(help="auto, tucker, pasd, snn, horpca, rpca, malm or rstd.")
    ] = "auto",
    rank: Annotated[
        str | None, Option(help="An upper bound, such as 40 or 40,40,10. Default: found.")
    ] = None,
    modes: Annotated[
        str | None, Option(help="The low-rank axes, by number from 0 or by name. Default: all.")
    ] = None,
    weights: Annotated[
        str | None, Option(help="Weights of the nuclear norms: one, or one per mode.")
    ] = None,
    schedule: Annotated[str | None, Option(help="adaptive (the default) or paper.")] = None,
    tol: Annotated[float | None, Option(help="The residual at which to stop.")] = None,
    max_iter: Annotated[int | None, Option(help="Default: 1000.")] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="DIR", help="Save progress here, and resume from it.")
    ] = None,
    variable: flags.Variable = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    frames: flags.Frames = None,
    scale: flags.Scale = None,
    index: flags.Index = None,
    encoding: flags.Encoding = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    format: flags.Format = None,
    force: flags.Force = False,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    scheduler: flags.Scheduler = None,
    memory_limit: flags.MemoryLimit = None,
    threads: flags.Threads = None,
    seed: flags.Seed = None,
) -> None:
    """Split FILE into low_rank, sparse and outliers, in its own format."""
    _run("decompose", locals())


@app.command()
def restore(
    file: flags.File,
    output: flags.Output,
    variable: flags.Variable = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    frames: flags.Frames = None,
    scale: flags.Scale = None,
    index: flags.Index = None,
    encoding: flags.Encoding = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    format: flags.Format = None,
    force: flags.Force = False,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    scheduler: flags.Scheduler = None,
    memory_limit: flags.MemoryLimit = None,
    threads: flags.Threads = None,
    seed: flags.Seed = None,
) -> None:
    """Replace the damaged and missing entries of FILE; keep the good ones."""
    _run("restore", locals())


@app.command()
def foreground(
    file: flags.File,
    output: flags.Output,
    threshold: Annotated[
        float | None, Option(help="The least contrast of an object. Default: found.")
    ] = None,
    variable: flags.Variable = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    frames: flags.Frames = None,
    scale: flags.Scale = None,
    format: flags.Format = None,
    force: flags.Force = False,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    scheduler: flags.Scheduler = None,
    memory_limit: flags.MemoryLimit = None,
    threads: flags.Threads = None,
    seed: flags.Seed = None,
) -> None:
    """Split the video FILE into its background and a mask of what moves."""
    _run("foreground", locals())


@app.command()
def info(
    file: flags.File,
    variable: flags.Variable = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    frames: flags.Frames = None,
    scale: flags.Scale = None,
    index: flags.Index = None,
    encoding: flags.Encoding = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    json: flags.Json = False,
) -> None:
    """Show what is read from FILE, and the memory that a run needs."""
    given = dict(locals())
    from pasd.cli.info import show_info

    show_info(given)


@app.command()
def demo() -> None:
    """Recover a corrupted synthetic tensor. Needs no download."""
    from pasd.cli.demo import run_demo

    run_demo()


def _run(verb: str, given: dict[str, Any]) -> None:
    from pasd.cli.jobs import run

    run(verb, given)


def main() -> None:
    """Run the command; a fault in the input is one line on standard error, and status 1."""
    signal.signal(signal.SIGTERM, _exit_cleanly)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, _exit_cleanly)
    escape_warnings_and_logs()
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it logs what we then report
    try:
        app(prog_name="pasd")
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        say(f"error: {flags.in_flags(_reason(error))}", err=True)
        sys.exit(1)
    except Exception:
        for line in traceback.format_exc().rstrip().split("\n"):
            say(line, err=True)
        sys.exit(1)


def _exit_cleanly(number: int, _: object) -> None:
    if hasattr(signal, "SIGHUP"):  # a closing terminal sends a second, which would stop the tidying
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.exit(128 + number)


def _reason(error: Exception) -> str:
    if message := str(error).strip():
        return message
    if isinstance(error, MemoryError):
        return "out of memory; close other programs, or run out of core with --memory-limit"
    return f"{type(error).__name__}, with no reason given"
