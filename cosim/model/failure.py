"""Why a step has no result: a sentence for the user, with the same facts as data for the code."""

from __future__ import annotations

from typing import Literal, Self

Kind = Literal["power flow", "hunting", "protection", "model"]


class Failure(str):
    """A string, since that is what strategies are given. It is empty where nothing failed."""

    kind: Kind
    day: str
    step: int
    opened: str
    """Of the kind "protection": which device opened which element."""

    def __new__(
        cls,
        text: str = "",
        kind: Kind = "power flow",
        day: str = "",
        step: int = 0,
        opened: str = "",
    ) -> Self:
        failure = super().__new__(cls, text)
        failure.kind, failure.day, failure.step, failure.opened = kind, day, step, opened
        return failure

    def after(self, words: str) -> Failure:
        """The same failure, with some words before its text."""
        return Failure(words + self, self.kind, self.day, self.step, self.opened)

    def at(self, day: str, step: int, time: str) -> Failure:
        return Failure(
            f'day "{day}", step {step} ({time}): {self}', self.kind, day, step, self.opened
        )


NO_FAILURE = Failure()


def tripped(opened: str, words: str = "") -> Failure:
    return Failure(words + opened, "protection", opened=opened)
