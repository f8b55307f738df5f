"""Choosing the few steps on which designs are tried."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

import cosim
from cosim_strategies.common import MONEY_PROFILES, Floats, Ints

_FIRST_STEPS, _FIRST_STEPS_IF_LARGE, _LARGE_FROM_POINTS = 80, 40, 1_000
"""The solver takes 16 at a time, and replays will add some."""
_MOST_CORNERS = 20
_MOST_BROKEN = 8
"""Of the places at which a replay breaks limits, this many give their worst step."""
_MOST_PROFILES = 8
_MOST_COMPARED = 800
_KNEES = (0.4, 0.55, 0.7, 0.8, 0.9)
"""Shares of the highest generation. What lies above each is what a cap would lose."""


class Steps:
    """The few steps on which designs are tried: those that decide limits, and some typical ones.

    Steps are numbered through the days of `every_day`, and then through any other days.
    """

    def __init__(self, every_day: cosim.Solution, studied: cosim.Solution) -> None:
        """Both are without a plan. `studied` has the study's own days, which must hold too."""
        solved = [every_day] if studied.study.days == every_day.study.days else [every_day, studied]
        self._days = [day for one in solved for day in one.study.days]
        self._number = {day: number for number, day in enumerate(self._days)}
        self._per_day, self._valued = studied.study.steps, len(every_day.envelope.grid_kw)
        load_kw = np.concatenate([one.envelope.load_kw for one in solved])
        generation_kw = np.concatenate([one.envelope.generation_kw for one in solved])
        self._net_kw = load_kw - generation_kw
        states = np.column_stack([load_kw, generation_kw])
        self._states = (states - states.min(axis=0)) / np.maximum(np.ptp(states, axis=0), 1e-6)

        self._chosen = np.arange(len(states))
        large = len(studied.study.feeder.points.names) >= _LARGE_FROM_POINTS
        if len(states) > (count := _FIRST_STEPS_IF_LARGE if large else _FIRST_STEPS):
            deciding = {*self._corners(), *self._profile_peaks()}
            deciding.update(step for one in solved for step in self._worst(one))
            weights = np.repeat([day.weight for day in every_day.study.days], self._per_day)
            self._chosen = self._with_typical(deciding, weights, count)
        self._choose(self._chosen.tolist())

    def add_broken(self, solutions: Iterable[cosim.Solution]) -> bool:
        """Add the steps at which some replays break limits most. False if none is new."""
        more = {step for one in solutions for step in self._worst(one)} - {*self._chosen.tolist()}
        self._choose([*self._chosen.tolist(), *more])
        return bool(more)

    def weights(self, rates: Floats) -> Floats:
        """Weights on the chosen steps, whose sum over a flow stands for Σ rate × flow on all.

        Each step stands for those that are most like it. The weights are then moved as little as
        it takes to be exact for a parabola in load and generation, as losses are, and for a cap.
        """
        chosen, states = self._chosen, self._states[: self._valued]
        if len(chosen) == len(self._states):
            return np.append(rates, np.zeros(len(chosen) - len(rates)))[chosen]
        nearest = cdist(states, self._states[chosen]).argmin(axis=1)
        first = np.bincount(nearest, rates, len(chosen))
        shapes = _shapes(self._states[chosen])
        missing = rates @ _shapes(states) - first @ shapes
        freedom = shapes * (np.abs(first) + np.abs(first).mean() / 20)[:, None]
        return np.asarray(first + freedom @ np.linalg.pinv(shapes.T @ freedom, 1e-9) @ missing)

    def _choose(self, numbers: Sequence[int]) -> None:
        self._chosen = np.array(sorted(numbers, key=lambda n: (self._net_kw[n], n)))
        places = (divmod(int(number), self._per_day) for number in self._chosen)
        self.chosen = [(self._days[day], step) for day, step in places]

    def _corners(self) -> list[int]:
        """Voltages and flows are nearly linear in load and generation, so they peak at corners."""
        ends = [int(end(own)) for own in self._states.T for end in (np.argmin, np.argmax)]
        try:
            corners = ConvexHull(self._states).vertices.tolist()
        except QhullError:  # The steps lie on one line.
            return ends
        return [*ends, *corners[:: 1 + len(corners) // _MOST_CORNERS]]

    def _profile_peaks(self) -> list[int]:
        """Each class of load has its own peak."""
        names = [name for name in self._days[0].profiles if name not in MONEY_PROFILES]
        days = self._days[: self._valued // self._per_day]
        series = (np.concatenate([day.profiles[name] for day in days]) for name in names)
        return [int(own.argmax()) for own in series] if len(names) <= _MOST_PROFILES else []

    def _worst(self, solution: cosim.Solution) -> list[int]:
        """The limits take turns, each with its worst places first."""
        days = {day.name: self._number[day] for day in solution.study.days}
        by_limit: dict[str, dict[str, int]] = {}
        for found in sorted(solution.violations, key=lambda found: -found.excess):
            hours, minutes = map(int, found.time.split(":"))
            step = min((60 * hours + minutes) // solution.study.step_minutes, self._per_day - 1)
            number = days[found.day] * self._per_day + step
            by_limit.setdefault(found.limit, {}).setdefault(found.where, number)
        turns = [turn for own in by_limit.values() for turn in enumerate(own.values())]
        return list(dict.fromkeys(number for _, number in sorted(turns)))[:_MOST_BROKEN]

    def _with_typical(self, chosen: set[int], weights: Floats, count: int) -> Ints:
        """Each further step is the one that brings all steps nearest to a chosen one."""
        # A seeded draw, since an even stride could fall on the same hours of each day.
        some = np.random.default_rng(0).permutation(self._valued)[:_MOST_COMPARED]
        between = cdist(self._states[some], self._states[some])
        nearest = cdist(self._states[some], self._states[sorted(chosen)]).min(axis=1)
        for _ in range(count - len(chosen)):
            gains = np.maximum(nearest - between, 0) @ weights[some]
            if gains.max() > 0:
                chosen = chosen | {int(some[gains.argmax()])}
                nearest = np.minimum(nearest, between[gains.argmax()])
        return np.array(sorted(chosen))


def _shapes(states: Floats) -> Floats:
    load, generation = states.T
    parabola = [load**0, load, generation, load**2, load * generation, generation**2]
    return np.column_stack([*parabola, *(np.maximum(generation - knee, 0) for knee in _KNEES)])
