"""What a run says of itself: `summary.json`, and the report that is drawn from it."""

from dataclasses import replace
from typing import Any

import numpy as np

import pasd
from pasd.cli.flags import in_flags
from pasd.io.source import Source, metadata_of
from pasd.results.viewable import Viewable
from pasd.views.page.report import render_report

_FIGURES = ("method", "modes", "ranks", "rank", "noise_level", "threshold", "converged", "n_iter")


def summary_of(verb: str, source: Source, result: Viewable, seconds: float) -> dict[str, Any]:
    observed, marked = result._masks()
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
        "missing_share": 0.0 if observed is None else 1 - float(np.mean(observed)),
        "marked_share": float(np.mean(marked)),
        "seconds": seconds,
        "warnings": [in_flags(message) for message in result.warnings],
    }


def report_on(source: Source, result: Viewable, summary: dict[str, Any]) -> tuple[str, str]:
    """The page and its verdict, with the file's own values, axes and labels."""
    parts = result._parts()
    names, labels = source.axes or parts.names, source.labels or parts.labels
    parts = replace(parts, terms=(source.array,), names=names, labels=labels)
    affine = None
    if source.format == "nifti":
        from pasd.io.scans.nifti import Voxels

        affine = (voxels := metadata_of(source, Voxels)) and voxels.header.get_best_affine()
    return render_report(parts, summary, source._facts, affine)
