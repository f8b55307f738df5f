"""The rows that hold an LP to one rule, added as its answers come near to breaking it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_strategies.common import Floats, Ints
from cosim_strategies.network_lp.feeder_model import LinearRows, Rule
from cosim_strategies.network_lp.problem import Point

AddRows = Callable[[LinearRows, Ints, Floats], Ints]
"""Takes rows, the slack column of each and the most that each may be; returns the LP's rows."""

# In a rule's units.
_BROKEN = 1e-5
_CLOSE_ENOUGH = 2e-3
"""A further tangent is added only if it would cut off this much."""
_INSET = 0.05
"""Tangents lie up to this far inside a circle, so that a few of them keep the LP within it."""


class LimitRows:
    """A limit on a loading is a circle, which gets a tangent wherever an answer leaves it."""

    def __init__(
        self, rule: Rule, rows: LinearRows, around: Point, margins: Floats, penalty: float
    ) -> None:
        self._rows, self._around, self._penalty = rows, around, penalty * rule.weight
        self._present = rows.flow(0 * around.power_kw, 0 * around.power_kvar)
        self._at_rest = rows.flow(-around.power_kw, -around.power_kvar)
        self._margins = margins[rows.step]
        if rule.met_at_rest:  # A margin must not ask for a battery that the limit doesn't need.
            self._margins = np.clip(-rows.excess(self._at_rest), 0, self._margins)
        self._slack = np.full(len(rows.step), -1)
        # One entry for each row of the LP.
        self._source, self._lp_row = np.zeros((2, 0), dtype=np.int64)
        self._direction, self._inset = np.zeros(0, dtype=complex), np.zeros(0)

    def add_broken(
        self, lp: cosim.LinearProgram, add: AddRows, point: Point, near: float, always: bool
    ) -> bool:
        """Add rows if `point` breaks the rule, or if `always`. Returns whether any were added."""
        rows, around = self._rows, self._around
        flow = rows.flow(point.power_kw - around.power_kw, point.power_kvar - around.power_kvar)
        excess = rows.excess(flow) + self._margins
        new = (self._slack < 0) & (excess > -near) & rows.distinct
        again = np.zeros_like(new)
        if rows.sideways is not None:
            seen = np.full(len(flow), -np.inf)
            along = (flow[self._source] * self._direction.conj()).real
            np.maximum.at(seen, self._source, along + self._inset)
            again = (self._slack >= 0) & (excess > _BROKEN) & (np.abs(flow) - seen > _CLOSE_ENOUGH)
        if not (again.any() or (always and new.any()) or (excess[new] > _BROKEN).any()):
            return False
        # Rows that are nearly broken come too, or they would only cost another round.
        self._slack[new] = lp.add_columns(int(new.sum()), cost=self._penalty)
        chosen = np.flatnonzero(new | again)
        direction, inset = np.ones(len(chosen), dtype=complex), np.zeros(len(chosen))
        if rows.sideways is not None:
            direction = np.exp(1j * np.angle(flow[chosen]))
            # The present point and the idle one may lie on the circle, and must stay possible.
            kept = np.array([self._present[chosen], self._at_rest[chosen]])
            room = rows.radius - self._margins[chosen] - (kept * direction.conj()).real.max(axis=0)
            inset = np.clip(room / 2, 0, _INSET)
        most = -self._margins[chosen] - inset
        added = add(rows.tangents(chosen, direction), self._slack[chosen], most)
        self._source, self._lp_row = np.append(self._source, chosen), np.append(self._lp_row, added)
        self._direction = np.append(self._direction, direction)
        self._inset = np.append(self._inset, inset)
        return True

    def unmet(self, values: Floats) -> float:
        """The most by which an answer still breaks the rule, in its units."""
        return float(values[self._slack[self._slack >= 0]].max(initial=0.0))

    def prices(self, duals: Floats) -> NDArray[np.complex128]:
        """For each row, the cost saved by relaxing it one unit, in the direction that it binds."""
        solved = self._lp_row < len(duals)
        prices = np.zeros(len(self._slack), dtype=complex)
        worth = -duals[self._lp_row[solved]] * self._direction[solved]
        np.add.at(prices, self._source[solved], worth)
        return prices
