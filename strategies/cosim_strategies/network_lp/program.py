"""The LP around one operating point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Ints
from cosim_strategies.network_lp.feeder_model import Complexes, FeederModel, LinearRows, Rule
from cosim_strategies.network_lp.problem import Point, Site, SizingProblem

Terms = list[tuple[Ints, Floats | float]]

_CORNERS = (0.0, 1 / 40, 1 / 12, 1 / 4, 1.0)
"""Of a loss parabola, as shares of the trust radius."""
_PATTERNS = 3
_LEAST_BEND = 0.02
_FACETS = (math.pi / 8, 3 * math.pi / 8)
"""The kVA circle is an octagon inside it."""
_MOST_ROUNDS = 50
_TIE_SHARE, _LEAST_TIE = 1e-7, 1e-9
"""Charging costs this share of a kWh of capacity, so that a tie leaves the battery idle."""
_INTERIOR_POINT_FROM = 300
"""With more powers than this, the interior point method is the quicker start."""
_NEAR = 8.0
"""Rows within this many units of their limit are there from the start."""

AddRows = Callable[[LinearRows, Ints, Floats], Ints]
"""Takes rows, the slack column of each and the most that each may be; returns the LP's rows."""
# In a rule's units.
_BROKEN = 1e-5
_CLOSE_ENOUGH = 2e-3
"""A further tangent is added only if it would cut off this much."""
_INSET = 0.05
"""Tangents lie up to this far inside a circle, so that a few of them keep the LP within it."""


class PricedPoint(NamedTuple):
    point: Point
    cost: float
    """With the penalties, and with losses counted from the operating point."""
    prices: list[Complexes]
    """For each rule and row, the cost saved by relaxing it one unit; see `LinearRows.flow`."""
    budget_price: float
    unmet: float
    """The most by which the LP itself leaves a rule broken, in that rule's units."""


class Program:
    """`block` steps in a row share their power, which keeps the search for sites small."""

    def __init__(
        self,
        problem: SizingProblem,
        sites: Sequence[Site],
        model: FeederModel,
        around: Point,
        radius_kw: Floats,
        margins: Floats,
        block: int = 1,
        stay_price: float = 0.0,
    ) -> None:
        self._problem, self._sites, self._model, self._around = problem, sites, model, around
        self._block, self._solved = block, False
        self._lp = cosim.LinearProgram(mip_rel_gap=2e-3, mip_max_nodes=200)
        self._lp.add_columns(0 if sites else 1, upper=0)  # HiGHS solves no LP without a column.
        self._slots = problem.days * problem.steps // block
        self._sizes = [self._add_size(site) for site in sites]
        present = problem.flows(sites, around, model)
        if problem.priced_at_kw is not None and not around.power_kw.any():
            present = problem.value.flows([problem.priced_at_kw])
        self._loss_price = problem.value.slope(present, loss_kw=1)
        self._kw = self._kvar = self._add_power(around.power_kw, radius_kw, stay_price)
        if problem.reactive:
            self._kvar = self._add_power(around.power_kvar, radius_kw, stay_price)
        self._energy = np.zeros(self._kw.shape, dtype=np.int64)
        for index in range(len(sites)):
            self._add_battery(index)
        self._limits = [
            LimitRows(rule, rows, around, own, problem.penalty)
            for rule, rows, own in zip(model.rules, model.excess, margins, strict=True)
        ]
        problem.value.minimise(self._lp, self._flows(), about=present)
        self._budget_row = self._add_budget(None)

    def _summed(self, by_step: Floats) -> Floats:
        return np.asarray(by_step.reshape(-1, self._block).sum(axis=1))

    def _add_size(self, site: Site) -> tuple[Ints, Ints]:
        costs, battery = self._problem.lifetime, site.battery
        kw, kwh = (
            self._lp.add_columns(1, cost=cost * site.new, lower=most * (not site.new), upper=most)
            for cost, most in ((costs.per_kw, battery.rated_kva), (costs.per_kwh, battery.kwh))
        )
        if site.new and self._problem.min_hours:
            self._lp.add_rows([(kwh, 1.0), (kw, -self._problem.min_hours)], lower=0)
        return kw, kwh

    def _add_battery(self, index: int) -> None:
        problem, lp, (battery, new) = self._problem, self._lp, self._sites[index]
        kva, kwh = self._sizes[index]
        hours, slots_a_day = problem.step_hours * self._block, self._slots // problem.days
        chosen = new and problem.choose_midnight
        starts = None if chosen else problem.soc_start
        block = cosim.BatteryBlock(
            lp,
            battery,
            slots_a_day,
            hours,
            days=problem.days,
            soc_start=None if starts is None else starts.get(battery.name, battery.soc_initial),
            kwh=kwh if new else None,
        )
        charge, discharge, self._energy[index] = block.charge, block.discharge, block.energy
        if chosen and problem.days > 1:
            midnights = block.energy[slots_a_day - 1 :: slots_a_day]
            lp.add_rows([(midnights[1:], 1.0), (midnights[:1], -1.0)], lower=0, upper=0)
        tie_break = _TIE_SHARE * problem.lifetime.per_kwh * hours + _LEAST_TIE
        lp.add_cost(cosim.Expression([(charge, 1.0)]), tie_break)
        if new and problem.most_throughput < math.inf:
            shares = np.repeat(problem.weights, slots_a_day) * hours
            drawn = zip(discharge[:, None], shares / battery.discharge_efficiency, strict=True)
            lp.add_rows([*drawn, (kwh, -problem.most_throughput)], upper=0)

        lp.add_rows([(self._kw[index], 1.0), (discharge, -1.0), (charge, 1.0)], lower=0, upper=0)
        if not problem.reactive:
            lp.add_rows([(charge, 1.0), (discharge, 1.0), (kva, -1.0)], upper=0)
            return
        for angle in _FACETS:
            active: Terms = [(charge, math.cos(angle)), (discharge, math.cos(angle))]
            for sign in (1, -1):
                reactive = (self._kvar[index], sign * math.sin(angle))
                lp.add_rows([*active, reactive, (kva, -math.cos(_FACETS[0]))], upper=0)

    def _add_power(self, present: Floats, radius: Floats, stay_price: float) -> Ints:
        """Powers within the trust radius of the present ones, and the bend of their losses."""
        lp, price, block = self._lp, self._loss_price, self._block
        present, radius = present[:, ::block], radius[:, ::block]
        low, high = (present - radius).ravel(), (present + radius).ravel()
        power = lp.add_columns(present.size, lower=low, upper=high)
        if stay_price and present.size:
            moves = [(lp.add_columns(present.size, cost=stay_price), sign) for sign in (-1.0, 1.0)]
            lp.add_rows([(power, 1.0), *moves], lower=present.ravel(), upper=present.ravel())
        power = power.reshape(present.shape)
        # Loss is a parabola in each of a few patterns of power: the sites together, one branch
        # against another, and so on. Each parabola becomes segments.
        bends, patterns = np.linalg.eigh(self._model.curvature.astype(np.float64))
        for bend, pattern in list(zip(bends, patterns.T, strict=True))[-_PATTERNS:]:
            if bend > _LEAST_BEND * bends[-1] and price.any():
                corners = [share * (np.abs(pattern) @ radius) for share in _CORNERS]
                terms: Terms = list(zip(power, pattern, strict=True))
                for inner, outer in itertools.pairwise(corners):
                    cost = bend * np.maximum(self._summed(price), 0) * (inner + outer)
                    terms += [
                        (lp.add_columns(self._slots, cost=cost, upper=outer - inner), sign)
                        for sign in (-1.0, 1.0)
                    ]
                lp.add_rows(terms, lower=pattern @ present, upper=pattern @ present)
        return power

    def _tangent(self, rows: LinearRows) -> cosim.Expression:
        """value + slopes·change, in the LP's powers."""
        slot, around = rows.step // self._block, self._around
        terms: Terms = [*zip(self._kw[:, slot], rows.per_kw.T, strict=True)]
        if self._problem.reactive:
            terms += zip(self._kvar[:, slot], rows.per_kvar.T, strict=True)
        return cosim.Expression(terms, rows.moved(-around.power_kw, -around.power_kvar))

    def _limit(self, rows: LinearRows, slack: Ints, room: Floats | float) -> Ints:
        """Add value + slopes·change − slack ≤ room."""
        excess = self._tangent(rows) - cosim.Expression([(slack, 1.0)])
        return self._lp.constrain(excess, upper=room)

    def _flows(self) -> Any:
        problem, flows = self._problem, self._model.flows
        return problem.valued(
            self._sites,
            [cosim.Expression([(columns.repeat(self._block), 1.0)]) for columns in self._kw],
            self._tangent(flows["grid_kw"]),
            self._tangent(flows["loss_kw"]),
        )

    def _add_budget(self, opened: Ints | None) -> Ints | None:
        problem, costs = self._problem, self._problem.capital
        new = [sizes for sizes, site in zip(self._sizes, self._sites, strict=True) if site.new]
        if problem.budget is None or not new:
            return None
        terms: Terms = [t for kw, kwh in new for t in ((kw, costs.per_kw), (kwh, costs.per_kwh))]
        if opened is not None:
            terms += [(column, costs.per_site) for column in opened[:, None]]
        return self._lp.add_rows(terms, upper=problem.budget)

    def keep_sites(self) -> None:
        """Charge the budget for every new site."""
        count = sum(site.new for site in self._sites)
        self._budget_row = self._add_budget(self._lp.add_columns(count, lower=1, upper=1))

    def choose_sites(self) -> None:
        """Add a yes or no for each new site."""
        problem, lp = self._problem, self._lp
        new = [index for index, site in enumerate(self._sites) if site.new]
        opened = lp.add_columns(len(new), cost=problem.lifetime.per_site, upper=1, integer=True)
        for index, column in zip(new, opened[:, None], strict=True):
            battery = self._sites[index].battery
            for size, most in zip(self._sizes[index], (battery.kw, battery.kwh), strict=True):
                lp.add_rows([(size, 1.0), (column, -most)], upper=0)
        lp.add_rows([(column, 1.0) for column in opened[:, None]], upper=problem.most_sites)
        self._add_budget(opened)

    def use_unit_sizes(self) -> None:
        units = self._problem.unit_kw, self._problem.unit_kwh
        for site, sizes in zip(self._sites, self._sizes, strict=True):
            for size, unit in zip(sizes, units, strict=True):
                if unit and site.new:
                    count = self._lp.add_columns(1, integer=True)
                    self._lp.add_rows([(size, 1.0), (count, -unit)], lower=0, upper=0)

    def solve(self) -> PricedPoint:
        """Add limits as they bind, and stop any battery from charging and discharging at once."""
        fresh, self._solved = not self._solved, True
        if fresh:
            self._add_broken(self._around, near=_NEAR, always=True)
        for number in range(_MOST_ROUNDS):
            from_scratch = fresh and not number and self._kw.size > _INTERIOR_POINT_FROM
            optimum = self._lp.solve(interior_point=from_scratch)
            point = self._point(optimum.values)
            if not (self._add_broken(point) or self._lp.enforce_apart(optimum.values, exact=False)):
                break
        duals = optimum.duals
        prices = [limit.prices(duals) for limit in self._limits]
        budget_price = 0.0 if self._budget_row is None else -float(duals[self._budget_row[0]])
        unmet = max((limit.unmet(optimum.values) for limit in self._limits), default=0.0)
        return PricedPoint(point, optimum.cost, prices, budget_price, unmet)

    def _add_broken(self, point: Point, near: float = 1.0, always: bool = False) -> bool:
        added = [own.add_broken(self._lp, self._limit, point, near, always) for own in self._limits]
        return any(added)

    def _point(self, values: Floats) -> Point:
        sizes = np.array([(values[kw[0]], values[kwh[0]]) for kw, kwh in self._sizes])
        kw, kwh = np.maximum(sizes.reshape(-1, 2).T, 0)
        floor_kwh = kwh * [site.battery.soc_min for site in self._sites]
        slots_a_day = self._slots // self._problem.days
        last = self._energy[:, slots_a_day - 1 :: slots_a_day]
        return Point(
            kw,
            kwh,
            np.repeat(values[self._kw], self._block, axis=1),
            np.repeat(values[self._kvar], self._block, axis=1) * self._problem.reactive,
            values[last] + floor_kwh[:, None],
        )


class LimitRows:
    """The rows that hold an LP to one rule, added as its answers come near to breaking it.

    A limit on a loading is a circle, which gets a tangent wherever an answer leaves it.
    """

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

    def prices(self, duals: Floats) -> Complexes:
        """For each row, the cost saved by relaxing it one unit, in the direction that it binds."""
        solved = self._lp_row < len(duals)
        prices = np.zeros(len(self._slack), dtype=complex)
        worth = -duals[self._lp_row[solved]] * self._direction[solved]
        np.add.at(prices, self._source[solved], worth)
        return prices
