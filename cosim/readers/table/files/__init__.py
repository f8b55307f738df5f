"""Opening a file into a grid of cells."""
