"""Tables of delimited text: long, wide, or a plain grid of numbers."""

from pasd.io.table.reader import read
from pasd.io.table.writer import check_shape, write

__all__ = ["check_shape", "read", "write"]
