"""Step 2: the smallest PV plant and battery that deliver an injection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim_strategies.common import Floats


class System(NamedTuple):
    pv_kw: float
    """The plant's output when its profile is one."""
    battery_kw: float
    usable_kwh: float
    start_kwh: float
    """The usable energy that the battery must hold at midnight."""


def stored_kwh(kw: Floats, charge_efficiency: float, discharge_efficiency: float) -> Floats:
    """The gain in stored energy since midnight, after each step. Equations 14 and 15."""
    drawn_kw = np.where(kw > 0, kw / discharge_efficiency, kw * charge_efficiency)
    return np.asarray(-np.cumsum(drawn_kw) * 24 / len(kw))


def size_system(injection_kw: Floats, sun: Floats, efficiency: float) -> System:
    """Equations 12 to 21: the PV that closes the day's energy balance, and the battery it needs.

    Equation 17 gives the PV for a guess of the steps that charge; the PV gives a better guess.
    This is Newton's method on a concave, piecewise linear function, so it ends.
    """
    charging = sun > sun.mean()
    for _ in range(len(sun) + 2):
        weight = np.where(charging, efficiency, 1 / efficiency)
        pv_kw = max(float(injection_kw @ weight / (sun @ weight)), 0.0)
        guess, charging = charging, pv_kw * sun > injection_kw
        if (guess == charging).all():
            break
    kw = injection_kw - pv_kw * sun
    levels = np.append(stored_kwh(kw, efficiency, efficiency), 0.0)
    return System(pv_kw, float(np.abs(kw).max()), float(np.ptp(levels)), float(-levels.min()))
