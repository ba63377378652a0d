"""Read a file, run a verb, and write the folder of results."""

import json
import shlex
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict

import typer

import pasd
from pasd._types import Array
from pasd.blocks.slabs import WorkerLost
from pasd.cli import parsing
from pasd.cli.anomalies import anomaly_table
from pasd.cli.changes import change_table
from pasd.cli.engine import engine
from pasd.cli.flags import Fitting, Reading, Running, Table
from pasd.cli.folder import BOUNDS, LISTS, PARTS, REPORT, SUMMARY, ResultsFolder, writing_to
from pasd.cli.inputs import read_input, read_mask
from pasd.cli.outputs import Outputs
from pasd.cli.summary import Review, summary_of
from pasd.cli.tables import in_sentences
from pasd.cli.terminal import log_to_terminal, say
from pasd.io.source import Source, with_history
from pasd.results.restoration import Restoration
from pasd.results.viewable import Viewable
from pasd.verbs.checks.domain import OBSERVED

_OWN_FLAGS = "threshold", "denoise", "fill_only", "interval", "domain"


class _Shared(TypedDict):
    """The arguments that every verb takes."""

    mask: Array | None
    progress: bool
    n_threads: int | None
    random_state: int | None


@dataclass(frozen=True)
class Job:
    """A command line. A verb that does not take some flags has their defaults."""

    verb: Literal["decompose", "restore", "foreground"]
    file: Path
    output: Path
    reading: Reading
    running: Running
    table: Table = field(default_factory=Table)
    fitting: Fitting = field(default_factory=Fitting)
    threshold: float | None = None
    denoise: bool = False
    fill_only: bool = False
    interval: float | None = None
    domain: str | None = None

    def run(self) -> None:
        if self.running.verbose:
            log_to_terminal()
        try:
            summary = self._solve_and_write()
        except WorkerLost:  # along with results that were not yet written
            summary = self._solve_and_write()
        if self.running.json:
            typer.echo(json.dumps(summary, indent=2))
        if self.running.quiet:
            return
        for message in summary["warnings"]:
            say(f"warning: {message}", err=True)
        if not self.running.json:
            for line in summary["verdict"], *in_sentences(summary):
                say(line)
            say(f"Wrote {', '.join(summary['files'])} to {self.output}")

    def _solve_and_write(self) -> dict[str, Any]:
        running = self.running
        inputs = [path for path in (self.file, self.reading.mask, self._domain_file) if path]
        parts = {k: v for k, v in PARTS[self.verb].items() if self.interval or k not in BOUNDS}
        folder = ResultsFolder(self.output, running.force, inputs)
        with folder.staged() as stage, engine(running, self.output):
            source, observed = read_input(self.file, self.reading, self.table, running.lazy)
            outputs = Outputs.like(with_history(source, self._command()), running.format)
            outputs.check()
            listed = self.verb == "decompose" or (self.verb in LISTS and source.format == "table")
            tables = [LISTS[self.verb]] if listed else []
            # To refuse before the solve.
            folder.displaced_by([*outputs.names(parts), *tables])

            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=pasd.ConvergenceWarning):
                result = self._solve(source, observed)
            summary = summary_of(self.verb, source, result, time.perf_counter() - start)
            if self.verb == "restore":
                summary |= {"denoise": self.denoise, "fill_only": self.fill_only}
            review = Review(source, result)
            page, summary["verdict"] = review.report(summary)
            texts = {REPORT: page} | {name: _listing(review, result) for name in tables}

            with writing_to(self.output):
                for name, attribute in parts.items():
                    outputs.write(stage, name, getattr(result, attribute))
                for name, text in texts.items():
                    (stage / name).write_text(text, "utf-8", errors="replace", newline="")
                summary["files"] = sorted([SUMMARY, *(path.name for path in stage.iterdir())])
                (stage / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
        return summary

    @property
    def _domain_file(self) -> Path | None:
        return None if self.domain in (None, OBSERVED) else Path(str(self.domain))

    def _command(self) -> str:
        """The command line, with only the flags that decide the result."""
        flags = vars(self.reading) | vars(self.table) | vars(self.fitting)
        flags |= {name: getattr(self, name) for name in _OWN_FLAGS} | {"seed": self.running.seed}
        words = ["pasd", self.verb, str(self.file)]
        for name, given in flags.items():
            if given is None or given is False or (name, given) == ("method", Fitting.method):
                continue
            for value in given if isinstance(given, list) else [given]:
                words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        return f"{shlex.join(words)} (pasd {pasd.__version__})"

    def _solve(self, source: Source, observed: Array | None) -> Viewable:
        running, fitting = self.running, self.fitting
        shown = sys.stderr.isatty() and not (running.quiet or running.verbose)
        shared = _Shared(
            mask=observed, progress=shown, n_threads=running.threads, random_state=running.seed
        )
        file = self._domain_file
        domain = read_mask(file, self.table, running.lazy) if file else self.domain
        if self.verb == "restore":
            return pasd.restore(
                source,
                domain=domain,
                replace=not self.fill_only,
                interval=self.interval,
                denoise=self.denoise,
                **shared,
            )
        if self.verb == "foreground":
            return pasd.foreground(source, threshold=self.threshold, **shared)
        return pasd.decompose(
            source,
            domain=domain,
            method=fitting.method,
            rank=parsing.numbers("--rank", fitting.rank, int),
            weights=parsing.numbers("--weights", fitting.weights, float),
            modes=parsing.axes(fitting.modes, source.axes),
            schedule=fitting.schedule,
            tol=fitting.tol,
            max_iter=fitting.max_iter,
            checkpoint=fitting.checkpoint,
            **shared,
        )


def _listing(review: Review, result: Viewable) -> str:
    if isinstance(result, Restoration):
        return change_table(review.source, result)
    return anomaly_table(review)
