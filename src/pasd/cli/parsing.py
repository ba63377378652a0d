"""Flag values that are more than one word."""

from collections.abc import Callable
from typing import Any


def numbers(flag: str, text: str | None, kind: Callable[[str], Any]) -> Any:
    """None, one number, or a list of those separated by commas."""
    if text is None:
        return None
    try:
        values = [kind(word) for word in text.split(",")]
    except ValueError:
        noun = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{flag} takes {noun} separated by commas, not {text!r}") from None
    return values[0] if len(values) == 1 else values
