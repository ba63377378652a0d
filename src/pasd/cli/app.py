"""The commands and their flags."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import pasd

app = typer.Typer(
    help="Tensor robust PCA: split an array into low-rank structure and sparse gross errors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A .npy or NIfTI file.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results in DIR.")]
Threads = Annotated[int | None, typer.Option(help="Default: all cores.")]
Seed = Annotated[int | None, typer.Option(help="Seed for random starts. Default: fixed.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"pasd {pasd.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def decompose(
    file: File,
    output: Output,
    method: Annotated[
        str, typer.Option(help="auto, tucker, pasd, snn, horpca, rpca, malm or rstd.")
    ] = "auto",
    rank: Annotated[
        str | None, typer.Option(help="Upper bound, such as 40 or 40,40,10. Default: found.")
    ] = None,
    modes: Annotated[
        str | None, typer.Option(help="The low-rank axes, such as 0,2. Default: all.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(help="Weights of the nuclear norms: one, or one per mode.")
    ] = None,
    schedule: Annotated[str | None, typer.Option(help="adaptive (the default) or paper.")] = None,
    tol: Annotated[float | None, typer.Option(help="Residual at which to stop.")] = None,
    max_iter: Annotated[int | None, typer.Option(help="Default: 1000.")] = None,
    threads: Threads = None,
    seed: Seed = None,
    force: Force = False,
) -> None:
    """Write the low-rank and sparse parts of FILE, in its own format."""
    from pasd.cli.jobs import run
    from pasd.cli.parsing import numbers

    options = {
        "method": method,
        "rank": numbers("--rank", rank, int),
        "modes": numbers("--modes", modes, int),
        "weights": numbers("--weights", weights, float),
        "schedule": schedule,
        "tol": tol,
        "max_iter": max_iter,
        "n_threads": threads,
        "random_state": seed,
    }
    run("decompose", file, output, force, options)


@app.command()
def restore(
    file: File, output: Output, threads: Threads = None, seed: Seed = None, force: Force = False
) -> None:
    """Replace the damaged and missing entries of FILE, and keep the good ones."""
    from pasd.cli.jobs import run

    run("restore", file, output, force, {"n_threads": threads, "random_state": seed})


@app.command()
def foreground(
    file: File,
    output: Output,
    threshold: Annotated[
        float | None, typer.Option(help="Least contrast of an object. Default: found.")
    ] = None,
    threads: Threads = None,
    seed: Seed = None,
    force: Force = False,
) -> None:
    """Write the background of the video FILE, and a mask of what moves."""
    from pasd.cli.jobs import run

    options = {"threshold": threshold, "n_threads": threads, "random_state": seed}
    run("foreground", file, output, force, options)


@app.command()
def demo() -> None:
    """Recover a corrupted synthetic tensor. Needs no download and writes nothing."""
    from pasd.cli.demo import run_demo

    run_demo()


def main() -> None:
    """Run the command; a fault in the input is one line on standard error, and status 1."""
    try:
        app(prog_name="pasd")
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(1)
