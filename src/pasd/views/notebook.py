"""A result in a notebook: one small slice and a table, with no script."""

from collections.abc import Sequence
from html import escape

from pasd.views.result_parts import Parts, crossed
from pasd.views.shown_slice import shown_slice

_SIDE = 160


def notebook_view(kind: str, parts: Parts, warnings: Sequence[str]) -> str:
    shown = shown_slice(parts, _SIDE)
    style = f"width:{_SIDE}px;height:{_SIDE * shown.plane.aspect(parts.shape):.0f}px"
    figures = "".join(
        f'<div>{title}<br><img alt="{title}" src="{picture.uri()}" '
        f'style="{style};image-rendering:pixelated"></div>'
        for title, picture in zip(parts.titles, shown.pictures, strict=True)
    )
    rows = [("shape", crossed(parts.shape)), *parts.facts.items()]
    rows += [("slice shown", shown.caption)] if shown.caption else []
    rows += [("warning", message) for message in warnings]
    table = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in rows
    )
    return (
        f'<div><b>{kind}</b><div style="display:flex;flex-wrap:wrap;gap:8px;align-items:start">'
        f"{figures}<table>{table}</table></div></div>"
    )
