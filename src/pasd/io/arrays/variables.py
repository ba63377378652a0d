"""Which array of a file to read, and what to call it in another."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from pasd.io.request import Refusal
from pasd.io.source import Source

Shape = tuple[int, ...]
NUMERIC = "biufc"
_MOST_LISTED = 20


def choose(
    path: Path, shapes: Mapping[str, Shape], variable: str | None, auxiliary: Collection[str] = ()
) -> str:
    """The array asked for, or the only one that could be the data.

    `shapes` has the file's arrays of numbers. Those in `auxiliary` describe another array.
    """
    shapes = {name: shape for name, shape in shapes.items() if 0 not in shape}
    if not shapes:
        raise Refusal(f"{path} holds no array of numbers; save the data in it as one")
    if variable is not None:
        for name in (variable, variable.lstrip("/")):
            if name in shapes:
                return name
        raise Refusal(
            f"{path} has no array of numbers named {variable!r}; "
            f"set `variable` to one of: {_listing(shapes)}"
        )
    data = {name: shape for name, shape in shapes.items() if name not in auxiliary} or shapes
    candidates = {name: shape for name, shape in data.items() if _order(shape) > 1} or data
    if len(candidates) > 1:
        raise Refusal(
            f"{path} holds several arrays; set `variable` to one of: {_listing(candidates)}"
        )
    return next(iter(candidates))


def name_like(like: Source | None, *formats: str) -> str:
    """The source's own name if it is of one of `formats`, else one that any format takes."""
    if like is None or not like.variable:
        return "data"
    return like.variable if like.format in formats else plain_name(like.variable, "data")


def plain_name(name: str, default: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")[:63] or default


def _order(shape: Shape) -> int:
    """MATLAB, for one, stores a vector with an extra axis of length 1."""
    return sum(side > 1 for side in shape)


def _listing(shapes: Mapping[str, Shape]) -> str:
    names = sorted(shapes, key=lambda name: -_order(shapes[name]))
    shown = [
        f"{name!r} ({' x '.join(map(str, shapes[name])) or 'scalar'})"
        for name in names[:_MOST_LISTED]
    ]
    rest = len(names) - len(shown)
    return ", ".join(shown) + (f" and {rest} more" if rest else "")
