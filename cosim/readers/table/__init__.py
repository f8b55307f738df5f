"""Profiles from CSV, TSV, bare lists, spreadsheets, Parquet and NEM12.

A file becomes a grid of `cells` (`files`), then a table (`layout`), whose rows are given their
`times`. A column of it then becomes a `series`. `reader` leads a file through these steps,
and `meters` a file of many series.
"""

from cosim.readers.table.options import TableOptions
from cosim.readers.table.reader import read_listed, read_profile, read_stamped, read_table
from cosim.readers.table.report import enough_memory
from cosim.readers.table.series.readings import Reading

__all__ = [
    "Reading", "TableOptions", "enough_memory", "read_listed", "read_profile", "read_stamped",
    "read_table",
]  # fmt: skip
