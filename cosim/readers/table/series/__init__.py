"""Making a series of whole days from one column and the times of its rows."""
