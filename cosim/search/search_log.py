"""The record of a planner's searches: candidates, convergence and what it all took."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cosim.replay.agreement import Agreement
from cosim.search.scoring import ScoreRecord


class LogLine(NamedTuple):
    generation: int
    design: str
    score: ScoreRecord


@dataclass
class SearchLog:
    searches: list[dict[str, LogLine]] = field(default_factory=list)
    """One for each objective that was aimed at, with its candidates by key."""
    convergence: list[dict[str, Any]] = field(default_factory=list)
    candidate_days: int = 0
    confirmed: int = 0
    probed: int = 0
    """Plans that were solved on a few steps, and have no line of their own."""
    engine: str = "opendss"
    reason: str = ""
    """Why the batch solver was not used."""
    check: Agreement | None = None
    disagreement: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    _objective_gaps: dict[str, tuple[float, float]] = field(default_factory=dict)

    def note_confirmation(self, fast: ScoreRecord, exact: ScoreRecord, objective: str) -> None:
        self.confirmed += 1
        seen = {"feasibility_changed": float((fast.violation > 0) != (exact.violation > 0))}
        seen["feasibility_changed"] += self.disagreement.get("feasibility_changed", 0)
        if not (fast.failure or exact.failure):
            gap = {name: abs(fast.figures[name] - value) for name, value in exact.figures.items()}
            # A share of the largest objective, since that of an empty plan may be zero.
            worst, scale = self._objective_gaps.get(objective, (0.0, 1e-9))
            worst, scale = max(worst, gap[objective]), max(scale, abs(exact.figures[objective]))
            self._objective_gaps[objective] = worst, scale
            self.disagreement["objective"] = max(a / b for a, b in self._objective_gaps.values())
            seen["loss"] = gap["loss_kwh"] / max(abs(exact.figures["loss_kwh"]), 1e-9)
            seen["voltage_pu"] = max(gap["v_min_pu"], gap["v_max_pu"])
        for name, value in seen.items():
            self.disagreement[name] = max(self.disagreement.get(name, 0.0), value)

    def rows(self) -> Iterator[dict[str, Any]]:
        for number, entries in enumerate(self.searches, start=1):
            for generation, design, score in entries.values():
                yield {
                    "search": number,
                    "generation": generation,
                    "design": design,
                    **score.figures,
                    "violation": score.violation,
                    "feasible": score.violation == 0,
                    "engine": score.engine,
                    "failure": score.failure,
                }

    def summary(self, earlier_seconds: float) -> dict[str, Any]:
        check = self.check if self.check and not self.check.unsupported else None
        return {
            "engine": self.engine,
            "engine_reason": self.reason,
            "candidates": sum(map(len, self.searches)) + self.probed,
            "candidate_days": self.candidate_days,
            "confirmed": self.confirmed,
            "seconds": earlier_seconds + time.perf_counter() - self.started,
            "check": dict(list(check._asdict().items())[:3]) if check else None,
            "disagreement": self.disagreement or None,
        }
