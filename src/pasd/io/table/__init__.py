"""Tables: long, wide, or a plain grid of numbers. `io/tables.py` makes sources of them.

delimited, workbook, frames    a file or a data frame  ⇄  a `Table` of `Column`s
body, header                   where the table lies in a file, and what names its columns
schema, with roles and times   what each column is: a label, a value, or only carried along
axis, folding                  label columns  →  axes; time  →  (period, time within it)
layout                         the rows' places in the array
unfolding                      an array  →  the same rows again
"""
