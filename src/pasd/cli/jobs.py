"""Read a file, run a verb, and write the folder of results."""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import typer

import pasd
from pasd.blocks.slabs import WorkerLost
from pasd.cli import parsing
from pasd.cli.engine import engine, is_lazy_run
from pasd.cli.flags import in_flags
from pasd.cli.folder import PARTS, REPORT, SUMMARY, ResultsFolder, writing_to
from pasd.cli.inputs import read_input
from pasd.cli.outputs import Outputs
from pasd.cli.terminal import say
from pasd.io.source import Source
from pasd.views.page.page import render_report

_FIGURES = ("method", "modes", "ranks", "rank", "noise_level", "threshold", "converged", "n_iter")


def run(verb: str, given: dict[str, Any]) -> None:
    try:
        summary = _solve_and_write(verb, given)
    except WorkerLost:  # along with results that were not yet written
        summary = _solve_and_write(verb, given)
    if given["json"]:
        typer.echo(json.dumps(summary, indent=2))
    if not given["quiet"]:
        for message in summary["warnings"]:
            say(f"warning: {message}", err=True)
    if not given["quiet"] and not given["json"]:
        say(summary["verdict"])
        say(f"Wrote {', '.join(summary['files'])} to {given['output']}")


def _solve_and_write(verb: str, given: dict[str, Any]) -> dict[str, Any]:
    inputs = [path for path in (given["file"], given["mask"]) if path]
    folder = ResultsFolder(given["output"], given["force"], inputs)
    with folder.staged() as stage, engine(given):
        source, observed = read_input(given, lazy=is_lazy_run(given))
        outputs = Outputs.like(source, given["format"])
        outputs.check()
        folder.displaced_by(outputs.names(PARTS[verb]))  # to refuse before the solve
        options = _options(verb, given, source)
        shown = sys.stderr.isatty() and not given["quiet"]

        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pasd.ConvergenceWarning):
            result = getattr(pasd, verb)(source.array, mask=observed, progress=shown, **options)
        summary = _summary(verb, source, result, time.perf_counter() - start)
        page, summary["verdict"] = render_report(source, observed, result, summary)

        with writing_to(given["output"]):
            for name, attribute in PARTS[verb].items():
                outputs.write(stage, name, getattr(result, attribute))
            (stage / REPORT).write_text(page, encoding="utf-8", errors="replace")
            summary["files"] = sorted([SUMMARY, *(path.name for path in stage.iterdir())])
            (stage / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
    return summary


def _options(verb: str, given: dict[str, Any], source: Source) -> dict[str, Any]:
    options = {"n_threads": given["threads"], "random_state": given["seed"]}
    if verb == "decompose":
        options |= {
            name: given[name] for name in ("method", "schedule", "tol", "max_iter", "checkpoint")
        }
        options["rank"] = parsing.numbers("--rank", given["rank"], int)
        options["weights"] = parsing.numbers("--weights", given["weights"], float)
        options["modes"] = parsing.axes(given["modes"], source.axes)
    elif verb == "foreground":
        options["threshold"] = given["threshold"]
    return options


def _summary(verb: str, source: Source, result: Any, seconds: float) -> dict[str, Any]:
    *_, marks = PARTS[verb].values()
    marked, observed = getattr(result, marks), getattr(result, "observed", None)
    seen = result._observed if verb == "foreground" else observed
    if verb == "foreground" and source.array.dtype.kind == "f":  # its result knows only the mask
        seen = ~np.isnan(source.array) & (True if seen is None else seen)
    missing = 0.0 if seen is None else 1 - float(np.mean(seen))
    return {
        "command": verb,
        "version": pasd.__version__,
        "input": str(source.path),
        "format": source.format,
        "variable": source.variable,
        "shape": source.array.shape,
        "dtype": source.array.dtype.name,
        "axes": source.axes,
        **{name: getattr(result, name) for name in _FIGURES if hasattr(result, name)},
        "missing_share": missing,
        "marked_share": float(np.mean(marked if observed is None else marked & observed)),
        "seconds": seconds,
        "warnings": [in_flags(message) for message in result.warnings],
    }
