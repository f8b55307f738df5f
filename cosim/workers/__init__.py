"""Worker processes and clusters, and what a run tells whoever watches it."""
