"""Tables: long, wide, or a plain grid of numbers.

delimited, workbook, frames    a file or a data frame  ⇄  a `Table` of `Column`s
roles                          which columns are labels, values, or only carried along
axis, folding                  label columns  →  axes; time  →  (period, time within it)
layout                         the rows' places in the array
unfolding                      an array  →  the same rows again
"""

from pasd.io.table.reader import read
from pasd.io.table.writer import check_shape, check_writable, write

__all__ = ["check_shape", "check_writable", "read", "write"]
