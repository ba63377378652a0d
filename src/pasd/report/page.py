"""`report.html`: one page that needs no network."""

from typing import Any

from jinja2 import Template

from pasd.io.source import Source

_PAGE = "<!doctype html><meta charset=utf-8><title>{{ name }}</title><p>{{ verdict }}</p>"


def render_report(
    source: Source, observed: Any, result: Any, summary: dict[str, Any]
) -> tuple[str, str]:
    """The page, and its verdict as plain text."""
    verdict = f"{summary['marked_share']:.1%} of the entries were marked."
    return Template(_PAGE, autoescape=True).render(name=source.path.name, verdict=verdict), verdict
