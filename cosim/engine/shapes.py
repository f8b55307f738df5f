"""The circuit's own load shapes as series, since OpenDSS neither averages nor aligns them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.series import MINUTES_PER_DAY, Series


class OwnShape(NamedTuple):
    """A shape as multipliers. The peaks are set for a `useactual` shape, which holds kW."""

    kw: Series
    kvar: Series | None
    peak_kw: float | None
    peak_kvar: float | None


def read_shape(dss: Any, name: str) -> OwnShape | None:
    """None for a shape without points, which OpenDSS plays as a flat one."""
    shape = dss.LoadShape
    shape.Name(name)
    points = shape.Npts()
    active, reactive = np.array(shape.PMult()), np.array(shape.QMult())
    if not points or len(active) != points:
        return None
    has_kvar = len(reactive) == points and (points > 1 or reactive[0] != 0)
    peak_kw = peak_kvar = None
    if shape.UseActual():
        peak_kw = _peak(active)
        active = active / peak_kw
        if has_kvar:
            peak_kvar = _peak(reactive)
            reactive = reactive / peak_kvar
    interval_hours = shape.HrInterval()
    hours = None if interval_hours else np.array(shape.TimeArray())
    kvar = _series(reactive, interval_hours, hours) if has_kvar else None
    return OwnShape(_series(active, interval_hours, hours), kvar, peak_kw, peak_kvar)


def _peak(values: Floats) -> float:
    return float(values[np.abs(values).argmax()]) or 1.0


def _series(values: Floats, interval_hours: float, hours: Floats | None) -> Series:
    """Whole days of a shape. Like OpenDSS, a shape that ends early starts again."""
    span_hours = len(values) * interval_hours if hours is None else float(hours[-1]) or 24.0
    days = min(math.ceil(span_hours / 24 - 1e-6), 366)
    per_day = 24 / interval_hours if interval_hours else 0.5
    if abs(per_day - round(per_day)) < 1e-3 * per_day and per_day >= 1:
        return Series(np.resize(values, (days, round(per_day))))
    minutes = (np.arange(days * MINUTES_PER_DAY) + 0.5) / 60 % span_hours
    if hours is None:
        sampled = values[(minutes / interval_hours).astype(int)]
    else:
        sampled = np.interp(minutes, hours, values)
    return Series(sampled.reshape(days, MINUTES_PER_DAY))
