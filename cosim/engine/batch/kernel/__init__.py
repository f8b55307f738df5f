"""The batch solver's compiled code. An edit of any file here makes numba compile it all again."""
