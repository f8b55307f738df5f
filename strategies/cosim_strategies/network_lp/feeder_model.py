"""The feeder as the LP sees it: each limit as rows of slopes, over all the days end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_strategies.common import Floats

PHASES = ("phase_a_kw", "phase_b_kw", "phase_c_kw")
Complexes = NDArray[np.complex128]
_HARM_WEIGHT = 20.0
"""Overloading an element is no way to mend another limit, so it costs this many times more."""


class Rule(NamedTuple):
    """sign × (quantity − bound) ≤ 0. An excess of `unit` counts alike for every rule."""

    limit: str
    quantity: str
    sign: int
    bound: float
    unit: float
    unit_name: str
    met_at_rest: bool = False
    """Whether the rule only forbids harm, so that idle batteries always meet it."""

    @property
    def weight(self) -> float:
        return _HARM_WEIGHT if self.met_at_rest else 1.0


def rules(limits: cosim.Limits, load_kw: float) -> list[Rule]:
    """The unit is 0.001 pu, or 1 % of the load or of a rating."""
    units = {"pu": 1e-3, "kW": max(load_kw, 1.0) / 100, "share": 0.01}
    # The order of the rows decides among equally good schedules, which a stored run must repeat.
    bounds = sorted(limits.bounds, key=lambda bound: bound.limit == "reverse_flow")
    return [
        Rule(limit, quantity, sign, value, units[unit], unit, met_at_rest=limit in limits.rated)
        for limit, quantity, sign, value, unit, _ in bounds
    ]


@dataclass(frozen=True, eq=False)
class LinearRows:
    step: NDArray[np.int64]
    where: Sequence[str]
    value: Floats
    per_kw: Floats
    per_kvar: Floats
    sideways: LinearRows | None = None
    """For a loading, the flow at right angles. The two make a point that must stay in a circle."""
    radius: float = 0.0
    """Of that circle. `value` counts from its edge."""

    @cached_property
    def distinct(self) -> NDArray[np.bool_]:
        """False for a row that repeats another, as the phases of a balanced feeder do."""
        size = np.hypot(self.per_kw, self.sideways.per_kw if self.sideways else 0)
        # Each site has its own weight, or like branches to two sites would count as one.
        size = size @ np.sqrt(np.arange(1, size.shape[1] + 1))
        marks = np.column_stack([self.step, self.value, size / (size.max() or 1)]).round(4)
        return np.isin(np.arange(len(marks)), np.unique(marks, axis=0, return_index=True)[1])

    def moved(self, kw: Floats, kvar: Floats) -> Floats:
        """The values after changes of power, sites × steps."""
        change = self.per_kw * kw.T[self.step] + self.per_kvar * kvar.T[self.step]
        return np.asarray(self.value + change.sum(axis=1))

    def flow(self, kw: Floats, kvar: Floats) -> Complexes:
        """The same from the circle's centre, with the sideways flow as the imaginary part."""
        sideways = self.sideways.moved(kw, kvar) if self.sideways else 0.0
        return np.asarray(self.moved(kw, kvar) + self.radius + 1j * sideways)

    def excess(self, flow: Complexes) -> Floats:
        return np.abs(flow) - self.radius if self.sideways else flow.real

    def tangents(self, chosen: NDArray[np.int64], direction: Complexes) -> LinearRows:
        """Some of the rows, each measured in a direction of its own."""
        cos, sin, side = direction.real, direction.imag, self.sideways or self
        return LinearRows(
            self.step[chosen],
            [self.where[row] for row in chosen],
            cos * (self.value[chosen] + self.radius) + sin * side.value[chosen] - self.radius,
            cos[:, None] * self.per_kw[chosen] + sin[:, None] * side.per_kw[chosen],
            cos[:, None] * self.per_kvar[chosen] + sin[:, None] * side.per_kvar[chosen],
        )

    def at(self, sites: Sequence[int]) -> LinearRows:
        per_kw, per_kvar = self.per_kw[:, sites], self.per_kvar[:, sites]
        sideways = self.sideways and self.sideways.at(sites)
        return replace(self, per_kw=per_kw, per_kvar=per_kvar, sideways=sideways)

    def shifted(self, kw: Floats, kvar: Floats) -> LinearRows:
        """The same slopes, from the values after changes of power."""
        sideways = self.sideways and self.sideways.shifted(kw, kvar)
        return replace(self, value=self.moved(kw, kvar), sideways=sideways)


@dataclass(frozen=True, eq=False)
class FeederModel:
    rules: Sequence[Rule]
    excess: Sequence[LinearRows]
    """For each rule, how far it is broken, in its units."""
    flows: dict[str, LinearRows]
    """Loss and grid power, in kW."""
    curvature: NDArray[np.float32]

    @classmethod
    def of(cls, days: Sequence[cosim.Linearisation], rules: Sequence[Rule]) -> FeederModel:
        steps = len(days[0].run.loss_kw)

        def joined(
            name: str, bound: float = 0, scale: float = 1, sideways: bool = False
        ) -> LinearRows:
            parts = [(day.sideways if sideways else day.quantities)[name] for day in days]
            return LinearRows(
                np.concatenate([part.step + index * steps for index, part in enumerate(parts)]),
                [where for part in parts for where in part.where],
                (np.concatenate([part.value for part in parts]) - bound) * scale,
                np.vstack([part.per_kw for part in parts]) * scale,
                np.vstack([part.per_kvar for part in parts]) * scale,
            )

        def broken_by(rule: Rule) -> LinearRows:
            rows = joined(rule.quantity, rule.bound, rule.sign / rule.unit)
            if rule.quantity not in days[0].sideways:
                return rows
            sideways = joined(rule.quantity, 0, 1 / rule.unit, sideways=True)
            return replace(rows, sideways=sideways, radius=rule.bound / rule.unit)

        rules = [rule for rule in rules if rule.quantity in days[0].quantities]
        excess = [broken_by(rule) for rule in rules]
        flows = {name: joined(name) for name in ("loss_kw", "grid_kw", *PHASES)}
        return cls(rules, excess, flows, days[0].loss_curvature)

    def at(self, sites: Sequence[int]) -> FeederModel:
        """With slopes for these sites only."""
        flows = {name: rows.at(sites) for name, rows in self.flows.items()}
        excess = [rows.at(sites) for rows in self.excess]
        return FeederModel(self.rules, excess, flows, self.curvature[sites][:, sites])

    def worst(self) -> Floats:
        """The largest excess by rule and step."""
        worst = np.full((len(self.rules), len(self.flows["loss_kw"].step)), -np.inf)
        for by_step, rows in zip(worst, self.excess, strict=True):
            np.maximum.at(by_step, rows.step, rows.value)
        return worst

    def without(self, kw: Floats, kvar: Floats, idle: FeederModel) -> FeederModel:
        """The limits' tangents here, carried back to no power; losses are `idle`'s."""
        excess = [rows.shifted(-kw, -kvar) for rows in self.excess]
        return replace(idle, excess=excess)
