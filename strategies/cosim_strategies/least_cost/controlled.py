"""Under a forecast from the past: the LP's batteries, sized again as `grid-target` runs them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import economics_of, round_up
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.options import LeastCostOptions
from cosim_strategies.least_cost.tuning import Tuning

CONTROLLER = "grid-target"
_WEAR = "wear_cost_per_kwh"
_CAUTIONS = (0.25, 0.8)
_WAYS = ((-1, -1), (0, -1), (0, 1), (1, 1), (-1, 0))
"""In which the power and the capacity may change: down, not at all, or up."""
_AT_ITS_END = 1e-3
"""Of the capacity."""
_SAME_SIZE = 5e-3
"""Of the capital. Rounding alone makes sizes differ by so much."""
_DIGITS, _FORGIVEN = 3, 0.05


def under_controller(study: cosim.Study, plan: cosim.Plan, reactive_power: bool) -> cosim.Plan:
    """With the scenario's own settings of the controller, if it names that one."""
    own = study.plan.dispatch
    options = dict(own.options) if own and own.strategy == CONTROLLER else {}
    if not reactive_power:
        options["reactive_power"] = False
    return replace(plan, dispatch=cosim.Dispatch(CONTROLLER, options))


class _Scale(NamedTuple):
    """On the LP's sizes."""

    kw: float = 1.0
    kwh: float = 1.0

    def times(self, kw: float, kwh: float) -> _Scale:
        return _Scale(round(self.kw * kw, 9), round(self.kwh * kwh, 9))


class Resizing:
    """The sites stay, and so do the batteries' sizes relative to each other."""

    def __init__(
        self,
        judge: Judge,
        options: LeastCostOptions,
        tuning: Tuning,
        verdict_of: Callable[[cosim.Plan], Verdict],
        held_back: bool,
    ) -> None:
        """With `held_back`, the least capital that holds is sought, and not the best NPV."""
        self._judge, self._options, self._tuning = judge, options, tuning
        self._verdict_of, self._held_back = verdict_of, held_back

    def best(self, plan: cosim.Plan, to_beat: Verdict) -> Verdict:
        """`plan` has the LP's batteries and the controller."""
        self._plan, self._tried = plan, dict[_Scale, Verdict]()
        scale, is_mended = self._holding(to_beat)
        if is_mended and plan.batteries:
            tries = self._tuning.controller_sizings
            if self._weigh_wear(scale):
                tries -= 1
            scale = self._improved(scale, max(tries, 1))
        return self._tried[scale]

    def _holding(self, to_beat: Verdict) -> tuple[_Scale, bool]:
        """The controller gets more readings first, and then larger reserves or more cells."""
        judge, scale, cautions = self._judge, _Scale(), list(_CAUTIONS)
        last = self._verdict(scale)
        for _ in range(self._tuning.controller_repairs):
            if judge.holds(last) or not last.excess:
                break
            if judge.holds(to_beat) and last.npv < to_beat.npv and scale != _Scale():
                break  # More cells that don't pay would only lose by more.
            assert self._plan.dispatch
            watched = list(self._plan.dispatch.options.get("watch", ()))
            is_spent = _ran_out(last)
            if unseen := [name for name in self._broken_places(last) if name not in watched]:
                self._set(watch=watched + unseen)
            elif is_spent and cautions and scale.kwh >= self._tuning.coarse ** (2 - len(cautions)):
                before = self._plan, dict(self._tried)
                self._set(caution=cautions.pop(0))
                if judge.violation(self._verdict(scale)) >= judge.violation(last):
                    self._plan, self._tried = before
            elif self._plan.batteries:
                larger = self._tuning.coarse
                scale = scale.times(1 if is_spent else larger, larger)
            else:
                break
            last = self._verdict(scale)
        return scale, judge.holds(last)

    def _weigh_wear(self, scale: _Scale) -> bool:
        """Try a cost of wear where cycling shortens the cells' life. Returns whether it tried."""
        assert self._plan.dispatch
        kind, known = self._judge.study.technologies[self._options.technology], self._tried[scale]
        if _WEAR in self._plan.dispatch.options or known.life_years >= kind.calendar_years:
            return False
        before = self._plan, dict(self._tried)
        self._set(**{_WEAR: float(f"{kind.cost_per_kwh / cosim.cycle_life(1.0, kind):.2g}")})
        if not self._judge.holds(found := self._verdict(scale)) or found.npv <= known.npv:
            self._plan, self._tried = before
        return True

    def _improved(self, scale: _Scale, tries: int) -> _Scale:
        """A compass search. It gives up a direction that loses money, or whose opposite gains."""
        budget, ways = len(self._tried) + tries, list(_WAYS)
        for step in (self._tuning.coarse**share for share in (1, 1 / 2, 1 / 4)):
            for kw, kwh in _WAYS:
                while (kw, kwh) in ways and len(self._tried) < budget:
                    other = scale.times(step**kw, step**kwh)
                    gains = self._gains(other, scale)
                    ways = [way for way in ways if way != ((-kw, -kwh) if gains else (kw, kwh))]
                    if not (gains and self._judge.holds(self._verdict(other))):
                        break
                    scale = other
        return scale

    def _gains(self, scale: _Scale, over: _Scale) -> bool:
        capital, known = self._capital(scale), self._capital(over)
        if math.isclose(capital, known, rel_tol=_SAME_SIZE):
            return False
        if self._held_back:  # Less than the LP's least would not hold even with foresight.
            return capital < known and min(scale) >= 1
        return self._verdict(scale).npv > self._tried[over].npv

    def _set(self, **settings: Any) -> None:
        assert self._plan.dispatch
        options = {**self._plan.dispatch.options, **settings}
        self._plan = replace(self._plan, dispatch=cosim.Dispatch(CONTROLLER, options))
        self._tried.clear()

    def _verdict(self, scale: _Scale) -> Verdict:
        if scale not in self._tried:
            plan = replace(self._plan, batteries=self._scaled(scale))
            if plan.batteries:
                kw, kwh = np.sum([(b.kw, b.kwh) for b in plan.batteries], axis=0)
                self._judge.evaluator.say(
                    f"Trying {kw:,.4g} kW and {kwh:,.0f} kWh under {CONTROLLER}."
                )
            self._tried[scale] = self._verdict_of(plan)
        return self._tried[scale]

    def _scaled(self, scale: _Scale) -> tuple[cosim.Battery, ...]:
        """Within the options' bounds. Beyond the budget, they stay as the LP sized them."""
        options, found = self._options, []
        least_hours = self._judge.study.technologies[options.technology].min_hours
        for battery in self._plan.batteries:
            kw = _size(battery.kw * scale.kw, options.unit_kw, options.most_kw)
            kwh = max(battery.kwh * scale.kwh, least_hours * kw)
            found.append(
                replace(battery, kw=kw, kwh=_size(kwh, options.unit_kwh, options.most_kwh))
            )
        is_over = options.budget is not None and self._price(found) > options.budget
        return self._plan.batteries if is_over else tuple(found)

    def _capital(self, scale: _Scale) -> float:
        return self._price(list(self._scaled(scale)))

    def _price(self, batteries: list[cosim.Battery]) -> float:
        study = self._judge.study
        kind, site_cost = (
            study.technologies[self._options.technology],
            economics_of(study).site_cost,
        )
        return sum(
            b.kw * kind.cost_per_kw + b.kwh * kind.cost_per_kwh + site_cost for b in batteries
        )

    def _broken_places(self, verdict: Verdict) -> list[str]:
        """The worst place of each kind of limit, leaving out the batteries' own and the waived."""
        judge, places = self._judge, self._judge.places
        excess = judge.beyond(verdict)[: places.loading.stop]
        own = {judge.study.feeder.bus(battery.bus).name for battery in verdict.plan.batteries}
        found = []
        for side in (places.low, places.high, places.loading):
            if excess[side].max(initial=0) > 0:
                found.append(places.names[side][int(excess[side].argmax())])
        return [name for name in dict.fromkeys(found) if name not in own]


def _ran_out(verdict: Verdict) -> bool:
    """Whether a battery was empty or full at the worst moment, and so lacked energy, not power."""
    broken = [(found, one) for one in verdict.solutions for found in one.violations]
    if not broken:
        return False
    worst, solution = max(broken, key=lambda pair: pair[0].steps)
    year = next(y for y in (*solution.earlier, solution) if worst.year in (None, y.study.year))
    day = [day.name for day in year.study.days].index(worst.day)
    hours, minutes = map(int, worst.time.split(":"))
    step = min((60 * hours + minutes) // year.study.step_minutes, year.study.steps - 1)
    socs = zip(year.plan.batteries, year.days[day].batteries.soc[:, step], strict=True)
    return any(min(soc - b.soc_min, b.soc_max - soc) < _AT_ITS_END for b, soc in socs)


def _size(wanted: float, unit: float | None, most: float | None) -> float:
    size = round_up(wanted, _DIGITS, _FORGIVEN)
    if unit:
        size = unit * max(math.ceil(wanted / unit - _FORGIVEN), 1)
        most = most and unit * max(math.floor(most / unit), 1)
    return min(size, most or math.inf)
