"""What a reader returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """An array read from a file, and what is needed to write another like it."""

    array: Any
    path: Path
    format: str
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)
