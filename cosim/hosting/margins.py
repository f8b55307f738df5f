"""How far a try is from each limit. A limit that is broken already may get no worse."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.checks import ALREADY_OVER_TOLERANCE, RowCheck, checks
from cosim.model.feeder import Feeder
from cosim.model.limits import PLACES, Limits
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.runs import Row
from cosim.model.trial import Tried
from cosim.simulation.solution import Solution

VOLTAGE_CHANGE, POWER_FLOW, NONE = "voltage_change_pu", "power_flow", "none"
_AT = {Row.V_MIN_PU: Row.V_MIN_AT, Row.V_MAX_PU: Row.V_MAX_AT}
_NEAR_ITS_LIMIT = 0.8
"""An element off the unit's path changes only with the voltage, and by less than this leaves."""


class Margins(NamedTuple):
    """Limits × tries."""

    room: Floats
    """Negative where a limit is broken."""
    place: Ints
    """A number in `DayLimits.places`."""


class Worst(NamedTuple):
    """How bad the feeder is without a new unit."""

    lowest: Floats
    """Of each row of `DayRun.table`, over all the map's days."""
    highest: Floats
    peaks: Floats
    """The loading of each rated element, by day."""

    @classmethod
    def of(cls, solution: Solution) -> Worst:
        table = np.hstack([run.table for run in solution.days])
        return cls(table.min(axis=1), table.max(axis=1), solution.peak_loading)

    def within(self, other: Worst, numbers: Ints) -> Worst:
        """No worse than `other`. `numbers` finds each element in it, and is −1 for a new one."""
        peaks = np.pad(other.peaks, ((0, 0), (0, 1)))[:, numbers]
        return Worst(
            np.maximum(self.lowest, other.lowest),
            np.minimum(self.highest, other.highest),
            np.minimum(self.peaks, peaks),
        )


class DayLimits:
    """The limits of one day of the map."""

    def __init__(
        self, feeder: Feeder, limits: Limits, worst: Worst, day: int, change_pu: float
    ) -> None:
        limits, ratings = replace(limits, already_over={}), feeder.ratings
        self._rows = [
            check._replace(
                bound=max(check.bound, worst.highest[check.row])
                if check.sign > 0
                else min(check.bound, worst.lowest[check.row])
            )
            for check in checks(limits, feeder, "")
            if isinstance(check, RowCheck) and check.limit not in LOADING_KEYS
        ]
        peak, allowed = worst.peaks[day], limits.allowed_loading(ratings, "")
        self._allowed = np.where(peak > allowed, peak + ALREADY_OVER_TOLERANCE, allowed + TOLERANCE)
        self._is_limited: Bools = np.isfinite(allowed)
        kinds = {key: np.flatnonzero(ratings.under[key] & self._is_limited) for key in LOADING_KEYS}
        self._elements = {key: own for key, own in kinds.items() if len(own)}
        self._change_pu, self._points = change_pu, len(feeder.points.names)
        self._first_flow = self._points + len(ratings.elements)
        self.names = [*(check.limit for check in self._rows), *self._elements, VOLTAGE_CHANGE]
        self.is_voltage = np.array([name in ("v_min_pu", "v_max_pu") for name in self.names])
        """Which of the limits jump when a tap or a capacitor moves."""

    def narrow(self, on_a_path: Bools, peak: Floats) -> Bools:
        """From now on, look only at the elements that a unit could overload. Returns those."""
        elements: Bools = self._is_limited & (on_a_path | (peak > _NEAR_ITS_LIMIT * self._allowed))
        for key, own in self._elements.items():
            self._elements[key] = own[elements[own]] if elements[own].any() else own[:1]
        return elements

    def margins(self, tried: Tried, idle: Tried) -> Margins:
        """`idle` is the step without a unit. Whatever it has is allowed, to the solver's error."""
        room, place = [], []
        for check in self._rows:
            values = check.sign * tried.table[check.row]
            bound = max(check.sign * check.bound, check.sign * idle.table[check.row, 0])
            room.append(bound + check.tolerance - values)
            if check.row in _AT:
                place.append(tried.table[_AT[check.row]])
            else:
                place.append(np.full(len(values), self._first_flow + list(PLACES).index(check.row)))
        for own in self._elements.values():
            allowed = np.maximum(self._allowed[own], idle.loading[own, 0] + TOLERANCE)
            by_element = allowed[:, None] - tried.loading[own]
            room.append(by_element.min(axis=0))
            place.append(self._points + own[by_element.argmin(axis=0)])
        room.append(self._change_pu - tried.change_pu)
        place.append(tried.change_at)
        return Margins(np.array(room), np.nan_to_num(place).astype(np.int64))


def places(feeder: Feeder) -> list[str]:
    """Where a limit can bind, by the numbers in `Margins.place`. The last is nowhere."""
    return [*feeder.points.names, *(e.name for e in feeder.ratings.elements), *PLACES.values(), ""]
