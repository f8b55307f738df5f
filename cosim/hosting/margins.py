"""How far a try is from each limit. A limit that is broken already may get no worse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.checks import ALREADY_OVER_TOLERANCE, RowCheck, checks
from cosim.model.feeder import Feeder
from cosim.model.limits import PLACES, Limits
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.runs import DayRun, Row
from cosim.model.trial import Tried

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


class DayLimits:
    """The limits of one day of the map."""

    def __init__(
        self,
        feeder: Feeder,
        limits: Limits,
        day: str,
        run: DayRun,
        runs: Sequence[DayRun],
        change_pu: float,
    ) -> None:
        """`run` is the day without a new unit, and `runs` are all the map's days."""
        table, ratings = np.hstack([one.table for one in runs]), feeder.ratings
        self._rows = [
            check._replace(
                bound=check.sign
                * max(check.sign * check.bound, (check.sign * table[check.row]).max())
            )
            for check in checks(limits, feeder, day)
            if isinstance(check, RowCheck) and check.limit not in LOADING_KEYS
        ]
        peak = run.loading.peak if run.loading else np.zeros(len(ratings.elements))
        allowed = limits.allowed_loading(ratings, day)
        self._allowed = np.where(peak > allowed, peak + ALREADY_OVER_TOLERANCE, allowed + TOLERANCE)
        self.is_limited: Bools = np.isfinite(allowed)
        self.is_near: Bools = self.is_limited & (peak > _NEAR_ITS_LIMIT * allowed)
        kinds = {key: np.flatnonzero(ratings.under[key] & self.is_limited) for key in LOADING_KEYS}
        self._elements = {key: own for key, own in kinds.items() if len(own)}
        self._change_pu, self._points = change_pu, len(feeder.points.names)
        self._first_flow = self._points + len(ratings.elements)
        self.names = [*(check.limit for check in self._rows), *self._elements, VOLTAGE_CHANGE]
        self.is_voltage = np.array([name in ("v_min_pu", "v_max_pu") for name in self.names])
        """Which of the limits jump when a tap or a capacitor moves."""

    def only(self, elements: Bools) -> None:
        """From now on, look at the loading of these elements alone."""
        for key, own in self._elements.items():
            self._elements[key] = own[elements[own]] if elements[own].any() else own[:1]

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
