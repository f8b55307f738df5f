"""Profiles from CSV, TSV, bare lists, spreadsheets and Parquet."""

from cosim.readers.table.options import TableOptions
from cosim.readers.table.profile import read_profile
from cosim.readers.table.units import unit_warning

__all__ = ["TableOptions", "read_profile", "unit_warning"]
