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
_PARTS = {
    "decompose": {"low_rank": "low_rank", "sparse": "sparse", "outliers": "outliers"},
    "restore": {"restored": "restored", "outliers": "changed"},
    "foreground": {"background": "background", "mask": "mask"},
}


def run(verb: str, file: Path, output: Path, force: bool, options: dict[str, Any]) -> None:
    source = read(file)
    names = {part: part + suffix_of(file) for part in _PARTS[verb]}
    for name in (*names.values(), _SUMMARY):
        if (output / name).exists() and not force:
            raise FileExistsError(f"{output / name} exists; pass --force to replace it")
    output.mkdir(parents=True, exist_ok=True)

    with staged(output, last=_SUMMARY) as stage:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pasd.ConvergenceWarning):
            result = getattr(pasd, verb)(source.array, progress=sys.stderr.isatty(), **options)
        summary = {
            "input": str(file),
            "shape": source.array.shape,
            **{
                k: getattr(result, k)
                for k in ("method", "ranks", "converged")
                if hasattr(result, k)
            },
            "n_iter": result.n_iter,
            "seconds": time.perf_counter() - start,
            "warnings": result.warnings,
        }
        for part, name in names.items():
            write(stage / name, getattr(result, _PARTS[verb][part]), like=source)
        (stage / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")

    for message in result.warnings:
        typer.echo(f"warning: {message}", err=True)
    typer.echo(f"{result}; wrote {output}")
