"""Finding the table in a grid: its header, its shape, and what it says of its columns."""
