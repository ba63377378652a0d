"""`report.html`: one page that needs no network, of a size that the input does not decide."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from pasd.io.source import Source
from pasd.results.sampling import thinned
from pasd.views import pictures
from pasd.views.anomalies import rankings
from pasd.views.notebook import crossed
from pasd.views.page import charts
from pasd.views.page.gallery import drawn_frames, planned_gallery
from pasd.views.page.orientation import plane_of
from pasd.views.page.verdict import percent, verdict_on
from pasd.views.parts import Parts
from pasd.views.spectra import fibre_keys, spectra
from pasd.views.viewable import Viewable

_SAMPLE = 2**17  # entries, for the verdict and the grey scale
_SMOOTH = 128  # pictures with fewer rows or columns are drawn with sharp cells
_LONGEST_FACT = 400


def render_report(
    source: Source, observed: Any, result: Viewable, summary: dict[str, Any]
) -> tuple[str, str]:
    """The page, and its verdict as plain text. Lazy arrays are computed twice: scores, samples."""
    parts = _parts(source, observed, result)
    plane, ranked = plane_of(source, parts), rankings(parts)
    gallery, fibres = planned_gallery(parts, plane, ranked), fibre_keys(parts)
    sample, *cuts = parts.cuts([thinned(parts.shape, _SAMPLE), *fibres, *gallery.keys])
    fibre_cuts, slices = cuts[: len(fibres)], cuts[len(fibres) :]

    window = pictures.common_window(parts, [sample, slices[gallery.start]])
    frames = drawn_frames(parts, plane, slices, window)
    verdict = verdict_on(result, parts, summary, sample)
    page = _template().render(
        name=source.path.name or str(source.path),
        summary=summary,
        verdict=verdict,
        parts=parts,
        gallery=gallery,
        frames=frames,
        aspect=plane.aspect(parts.shape),
        sharp=min(frames[0].pictures[0].pixels.shape[:2]) < _SMOOTH,
        rescaled=any(frame.window != window for frame in frames),
        signed=parts.estimate.dtype.kind != "c",
        gaps=any(np.isnan(cut.data).any() for cut in slices),
        spectra=spectra(parts, fibre_cuts),
        sampled=any(cut.data.size < math.prod(parts.shape) for cut in fibre_cuts),
        convergence=_convergence(parts),
        rankings=ranked,
        file_facts=_cut_short(_file_facts(source, parts, summary)),
        run_facts=_cut_short(_run_facts(result, parts, summary)),
    )
    # A file name that is not valid UTF-8 arrives with surrogates, which cannot be written.
    return page.encode(errors="replace").decode(), str(verdict)


def _parts(source: Source, observed: Any, result: Viewable) -> Parts:
    parts = result._parts()
    return replace(
        parts,
        terms=(source.array,),
        observed=observed if parts.observed is None else parts.observed,
        names=source.axes or parts.names,
        labels=source.labels or parts.labels,
    )


def _convergence(parts: Parts) -> charts.Chart | None:
    if not parts.history:
        return None
    residuals, changes = np.array([(step.residual, step.change) for step in parts.history]).T
    return charts.log_chart({"second": changes, "first": residuals})


def _file_facts(source: Source, parts: Parts, summary: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    yield "path", source.path
    yield "format", source.format
    yield "variable", source.variable
    yield "shape", crossed(parts.shape)
    yield "axes", ", ".join(parts.names)
    yield "type", source.array.dtype.name
    yield "missing", summary["missing_share"] and percent(summary["missing_share"])
    yield from source._facts.items()


def _run_facts(
    result: Viewable, parts: Parts, summary: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    yield "command", f"pasd {summary['command']}"
    yield from result._facts().items()
    yield parts.titles[2].lower(), percent(summary["marked_share"])
    yield "time", f"{summary['seconds']:.2f} s"
    yield "version", summary["version"]


def _cut_short(facts: Iterator[tuple[str, Any]]) -> list[tuple[str, str]]:
    texts = ((name, str(value)) for name, value in facts if value)
    return [(n, t[:_LONGEST_FACT] + "…" * (len(t) > _LONGEST_FACT)) for n, t in texts]


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("pasd.views.page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = percent
    environment.globals.update(charts=charts, colours=pictures)
    return environment.get_template("page.html")
