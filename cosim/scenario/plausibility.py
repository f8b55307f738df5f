"""Warnings of values that can't be what their profile is used for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.series import Series
from cosim.scenario.conversion import LARGEST_PLAUSIBLE_MULTIPLIER
from cosim.scenario.tariff import PRICES

# A mean above this is no price per kWh in euros, dollars, pounds or crowns.
_LARGEST_PLAUSIBLE_PRICE = 5.0
# Wholesale prices in cents average 2 to 5, and a file may not say that they are cents.
_LARGEST_PLAUSIBLE_PRICE_IN_FILE = 2.0
# Shares of the peak. An inverter's standby draw and a sensor's offset stay below them.
_MOST_NEGATIVE_PV = 0.2
_MOST_PV_AT_NIGHT = 0.03
_NIGHT_HOURS = [23, 0, 1, 2]
# Solar noon by the clock, across a zone's width, with summer time and an array facing east or west.
_MIDDAY_HOURS = (10.0, 15.5)
_FEWEST_READINGS = 24
_DAYS_WITHOUT_A_FALL, _STEPS_THAT_RISE = 0.9, 0.2
"""Beyond both shares a column is a meter's register. The second rules out a constant."""


def unit_warning(series: Series, name: str, *, generates: bool | None = None) -> str | None:
    """A warning if the profile `name` looks like W, kW or percent rather than a multiplier."""
    peak = float(np.nanmax(np.abs(series.values)))
    if peak <= LARGEST_PLAUSIBLE_MULTIPLIER or _only_rises(series):
        return None
    known = bool(series.source.unit)
    percent = 20 <= peak <= 150 and not known
    if name in GENERATOR_KINDS if generates is None else generates:
        fix = "Set rated_kw to the installed kW of the plant that the values are from"
        fix += "" if known else ', with unit = "W" or "MW" if they are not in kW'
        caution = " A plant seldom reaches its rating, so normalize would overstate its output."
    else:
        fix = "Set normalize = true if the model's loads are those of the peak, or else rated_kw "
        fix += "to the value at which the loads are as in the model"
        caution = ""
    looks = "" if known else f", which looks like {'percent or kW' if percent else 'kW or W'}"
    return (
        f'The profile "{name}" reaches {peak:,.6g}{looks}, but it is used as a multiplier (1 is '
        f"the rated power). {fix}{', or scale = 0.01 for percent' if percent else ''}.{caution}"
    )


def plausibility_warnings(
    series: Series, name: str, *, scale: float, unit_known: bool
) -> Iterator[str]:
    """Warnings of a price, PV output or meter reading that can't be right."""
    said = f'The profile "{name}"'
    mean = float(np.nanmean(np.abs(series.values)))
    most = _LARGEST_PLAUSIBLE_PRICE_IN_FILE if series.source.clock else _LARGEST_PLAUSIBLE_PRICE
    if name in PRICES and mean > most and not unit_known:
        yield (
            f"{said} averages {mean:,.4g}, but it is used as a price per kWh. Set unit = "
            '"EUR/MWh" if it is per MWh, "ct/kWh" if it is in cents, or "EUR/kWh" if it is right; '
            "each holds for any currency."
        )
    if not series.source.clock:  # Typed in or bundled, so not misread.
        return
    if name not in PRICES and (registers := list(register_warnings(said, series))):
        yield from registers
    elif name == "pv":
        yield from (f"{said} {fault}" for fault in _pv_faults(series, scale))


def register_warnings(said: str, series: Series) -> Iterator[str]:
    if _only_rises(series):
        yield f"{said} only rises, as a meter's register does. If it is one, set cumulative = true."


def _pv_faults(series: Series, scale: float) -> Iterator[str]:
    low, high = float(np.nanmin(series.values)), float(np.nanmax(series.values))
    if -low > high:
        yield f"is negative. If the meter counts generation so, set scale = {-scale:g}."
    elif -low > _MOST_NEGATIVE_PV * high:
        yield f"falls to {low:,.4g}, as a net meter does. Give a column of generation alone."
    elif series.values.shape[1] >= 12 and (hourly := series.mean_day(24)).max() > 0:
        at_night = hourly[_NIGHT_HOURS].mean() > _MOST_PV_AT_NIGHT * hourly.max()
        middle = _middle_hour(hourly)
        if at_night or not _MIDDAY_HOURS[0] <= middle <= _MIDDAY_HOURS[1]:
            unmarked = series.source.clock.startswith("times as")
            also = ' and file_timezone = "UTC"' if unmarked else ""
            fault = "shines at night" if at_night else f"has its midday at {middle:.1f} h"
            yield (
                f"{fault}. Check the column. If the times are in UTC, set timezone to that of the "
                f"feeder{also}."
            )


def _middle_hour(hourly: Floats) -> float:
    return float(np.average(np.arange(24) + 0.5, weights=hourly.clip(0)))


def _only_rises(series: Series) -> bool:
    """Within each day, since some registers start again at midnight."""
    days = series.values[~np.isnan(series.values).any(axis=1)]
    if not series.source.clock or days.shape[1] < _FEWEST_READINGS:
        return False
    rises = np.diff(days[:, 1:-1])
    never_falls = (rises >= 0).all(axis=1).mean() > _DAYS_WITHOUT_A_FALL
    return bool(never_falls and (rises > 0).mean() > _STEPS_THAT_RISE)
