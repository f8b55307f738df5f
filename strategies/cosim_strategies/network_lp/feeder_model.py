"""The feeder as the LP sees it: each limit as rows of slopes, over all the days end to end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_strategies.common import Floats

PHASES = ("phase_a_kw", "phase_b_kw", "phase_c_kw")


class Rule(NamedTuple):
    """sign × (quantity − bound) ≤ 0. An excess of `unit` counts alike for every rule."""

    limit: str
    quantity: str
    sign: int
    bound: float
    unit: float


def rules(limits: cosim.Limits, load_kw: float) -> list[Rule]:
    """The unit is 0.001 pu, or 1 % of the load or of a rating."""
    kw = max(load_kw, 1.0) / 100
    flows = {"allowed": (), "forbidden": ("grid_kw",), "forbidden-per-phase": PHASES}
    found = [
        Rule("v_min_pu", "v_min_pu", -1, limits.v_min_pu, 1e-3),
        Rule("v_max_pu", "v_max_pu", 1, limits.v_max_pu, 1e-3),
        Rule("import_kw", "grid_kw", 1, limits.import_kw, kw),
        Rule("line_loading", "line_loading", 1, limits.line_loading, 0.01),
        Rule("transformer_loading", "transformer_loading", 1, limits.transformer_loading, 0.01),
        *(Rule("reverse_flow", flow, -1, 0.0, kw) for flow in flows[limits.reverse_flow]),
    ]
    return [rule for rule in found if math.isfinite(rule.bound)]


@dataclass(frozen=True, eq=False)
class Rows:
    step: NDArray[np.int64]
    where: Sequence[str]
    value: Floats
    per_kw: Floats
    per_kvar: Floats

    @cached_property
    def distinct(self) -> NDArray[np.bool_]:
        """False for a row that repeats another, as the phases of a balanced feeder do."""
        size = np.abs(self.per_kw).sum(axis=1)
        marks = np.column_stack([self.step, self.value, size / (size.max() or 1)]).round(4)
        return np.isin(np.arange(len(marks)), np.unique(marks, axis=0, return_index=True)[1])

    def moved(self, kw: Floats, kvar: Floats) -> Floats:
        """The values after changes of power, sites × steps."""
        change = self.per_kw * kw.T[self.step] + self.per_kvar * kvar.T[self.step]
        return np.asarray(self.value + change.sum(axis=1))


@dataclass(frozen=True, eq=False)
class FeederModel:
    rules: Sequence[Rule]
    excess: Sequence[Rows]
    """For each rule, how far it is broken, in its units."""
    flows: dict[str, Rows]
    """Loss and grid power, in kW."""
    curvature: NDArray[np.float32]

    @classmethod
    def of(cls, days: Sequence[cosim.Linearisation], rules: Sequence[Rule]) -> FeederModel:
        steps = len(days[0].run.loss_kw)

        def joined(name: str, bound: float = 0.0, scale: float = 1.0) -> Rows:
            parts = [day.quantities[name] for day in days]
            return Rows(
                np.concatenate([part.step + index * steps for index, part in enumerate(parts)]),
                [where for part in parts for where in part.where],
                (np.concatenate([part.value for part in parts]) - bound) * scale,
                np.vstack([part.per_kw for part in parts]) * scale,
                np.vstack([part.per_kvar for part in parts]) * scale,
            )

        rules = [rule for rule in rules if rule.quantity in days[0].quantities]
        excess = [joined(rule.quantity, rule.bound, rule.sign / rule.unit) for rule in rules]
        flows = {name: joined(name) for name in ("loss_kw", "grid_kw", *PHASES)}
        return cls(rules, excess, flows, days[0].loss_curvature)

    def at(self, sites: Sequence[int]) -> FeederModel:
        """With slopes for these sites only."""

        def cut(rows: Rows) -> Rows:
            return replace(rows, per_kw=rows.per_kw[:, sites], per_kvar=rows.per_kvar[:, sites])

        flows = {name: cut(rows) for name, rows in self.flows.items()}
        return FeederModel(
            self.rules, list(map(cut, self.excess)), flows, self.curvature[sites][:, sites]
        )

    def worst(self) -> Floats:
        """The largest excess by rule and step."""
        worst = np.full((len(self.rules), len(self.flows["loss_kw"].step)), -np.inf)
        for by_step, rows in zip(worst, self.excess, strict=True):
            np.maximum.at(by_step, rows.step, rows.value)
        return worst

    def without(self, kw: Floats, kvar: Floats, idle: FeederModel) -> FeederModel:
        """The limits' tangents here, carried back to no power; losses are `idle`'s."""
        excess = [replace(rows, value=rows.moved(-kw, -kvar)) for rows in self.excess]
        return replace(idle, excess=excess)
