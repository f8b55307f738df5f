"""What a run tells whoever watches it."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

Part = TypeVar("Part")


class Progress:
    """Says nothing. The command line has versions that do."""

    def stage(self, label: str, total: int) -> None:
        """A piece of work of `total` parts begins."""

    def advance(self, note: str = "") -> None:
        """One part is done."""

    def each(self, parts: Iterable[Part]) -> Iterator[Part]:
        """Count the parts as they come."""
        for part in parts:
            self.advance()
            yield part

    def say(self, text: str) -> None:
        """Something worth a line of its own."""
