"""Cells in rows and columns, and the number, date or time that one cell holds."""
