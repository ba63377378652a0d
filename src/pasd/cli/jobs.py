"""Read a file, run a verb, and write the folder of results."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import typer

import pasd
from pasd._atomic import staged
from pasd.io.formats import read, suffix_of, write

_SUMMARY = "summary.json"


def run_decompose(file: Path, output: Path, force: bool, options: dict[str, Any]) -> None:
    source = read(file)
    names = {part: part + suffix_of(file) for part in ("low_rank", "sparse")}
    for name in (*names.values(), _SUMMARY):
        if (output / name).exists() and not force:
            raise FileExistsError(f"{output / name} exists; pass --force to replace it")
    output.mkdir(parents=True, exist_ok=True)

    with staged(output, last=_SUMMARY) as stage:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pasd.ConvergenceWarning):
            result = pasd.decompose(source.array, progress=sys.stderr.isatty(), **options)
        summary = {
            "input": str(file),
            "shape": source.array.shape,
            "method": result.method,
            "ranks": result.ranks,
            "converged": result.converged,
            "n_iter": result.n_iter,
            "outlier_share": float(result.outliers.mean()),
            "seconds": time.perf_counter() - start,
            "warnings": result.warnings,
        }
        for part, name in names.items():
            write(stage / name, getattr(result, part), like=source)
        (stage / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")

    for message in result.warnings:
        typer.echo(f"warning: {message}", err=True)
    typer.echo(
        f"ranks {result.ranks}, {summary['outlier_share']:.1%} outliers, "
        f"{result.n_iter} iterations in {summary['seconds']:.1f} s; wrote {output}"
    )
