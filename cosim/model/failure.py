"""Why a step has no result: a sentence for the user, with the same facts as data for the code."""

from __future__ import annotations

from typing import Literal, Self

Kind = Literal["power flow", "hunting", "protection", "model"]


class Failure(str):
    """A string, since that is what strategies are given. It is empty where nothing failed."""

    kind: Kind
    day: str
    step: int

    def __new__(
        cls, text: str = "", kind: Kind = "power flow", day: str = "", step: int = 0
    ) -> Self:
        failure = super().__new__(cls, text)
        failure.kind, failure.day, failure.step = kind, day, step
        return failure

    def after(self, words: str) -> Failure:
        """The same failure, with some words before its text."""
        return Failure(words + self, self.kind, self.day, self.step)

    def at(self, day: str, step: int, time: str) -> Failure:
        return Failure(f'day "{day}", step {step} ({time}): {self}', self.kind, day, step)


NO_FAILURE = Failure()
