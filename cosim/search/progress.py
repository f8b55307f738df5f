"""What a run tells whoever watches it."""


class Progress:
    """Says nothing. The command line has versions that do."""

    def stage(self, label: str, total: int) -> None:
        """A piece of work of `total` parts begins."""

    def advance(self, note: str = "") -> None:
        """One part is done."""

    def say(self, text: str) -> None:
        """Something worth a line of its own."""
