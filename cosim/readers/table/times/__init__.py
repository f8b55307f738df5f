"""Reading the time of each of a table's rows."""
