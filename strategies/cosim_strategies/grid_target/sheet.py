"""The controller's settings in words, for whoever commissions it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

import cosim
from cosim_strategies.grid_target import energy
from cosim_strategies.grid_target.options import TargetOptions
from cosim_strategies.grid_target.response import Guard


def fixed_settings(
    forecast: cosim.Forecast, options: TargetOptions, guard: Guard, watched: Sequence[str]
) -> dict[str, str]:
    ratings, limits = forecast.study.feeder.ratings, forecast.limits
    elements = [name.lower() for name in watched if name.lower() in ratings.index]
    buses = ", ".join(name for name in watched if name.lower() not in elements)
    means = "spare kvar first, then kW" if options.reactive_power else "kW alone"
    low_pu, high_pu = limits.v_min_pu + options.margin_pu, limits.v_max_pu - options.margin_pu
    found = {
        "Meter at the grid connection": "kW and kvar"
        + (", by phase" if len(guard.phase_shares) else ""),
        "Voltage readings": f"At {buses}, on each phase where none is named",
        "Voltage band": f"{low_pu:.3f} to {high_pu:.3f} pu, held with {means}",
    }
    if (guard.low_pu < low_pu).any() or (guard.high_pu > high_pu).any():
        found["Voltage band behind a regulator that is set beyond a limit"] = (
            f"{guard.low_pu.min():.3f} to {guard.high_pu.max():.3f} pu, so that the two don't fight"
        )
    for name in elements:
        bound = getattr(limits, (element := ratings.elements[ratings.index[name]]).key)
        if element.key in limits.rated:
            found[f"Loading of {name}"] = f"At most {element}, or no worse than without the plan"
        elif bound < math.inf:
            found[f"Loading of {name}"] = f"At most {bound:.0%} of {element}"
    if guard.most_import_kw < math.inf:
        found["Import limit"] = f"{guard.most_import_kw - guard.slack_kw:,.1f} kW"
    if not guard.may_export:
        where = " on each phase" if len(guard.phase_shares) else ""
        found["Least import"] = f"{guard.slack_kw:,.1f} kW{where}"
    for battery, share in zip(
        forecast.batteries, guard.kvar_shares * guard.kvar_allowed, strict=True
    ):
        low, high = (soc / battery.health for soc in (battery.soc_min, battery.soc_max))
        text = f"{battery.kw:,.1f} kW and {battery.rated_kva:,.1f} kVA"
        text += f", {low:.0%} to {high:.0%} charged"
        if round(share, 2):
            text += f". With kVA to spare, it supplies {share:.0%} of the feeder's kvar"
        found[f"Battery {battery.name} at bus {battery.bus}"] = text
    if forecast.peak_charges:
        found["Import target"] = (
            f"At each step, the lowest import that the charge could hold in"
            f" {energy.TARGET_QUANTILE:.0%} of the forecast's members, and never below the peak"
            " that is already billed"
        )
        found["Charging"] = "Only up to the billed peak, or to one that every member must reach"
    spread = energy.SPREAD_FACTOR * (1 + options.caution)
    found["Reserve and room"] = (
        f"For the limits, those of a day {spread:.3g} times as far from the forecast as its"
        " farthest member"
    )
    wear = f" and {options.wear_cost_per_kwh:g} a kWh of wear" if options.wear_cost_per_kwh else ""
    found["Trading"] = f"With the rest of the charge, where prices cover the losses{wear}"
    return found


def day_settings(outlook: energy.Outlook, forecast: cosim.Forecast) -> dict[str, str]:
    """What the forecast alone sets at midnight, on the first day of a bill."""
    none_paid = np.zeros(len(outlook.billed))
    _, target_kw, reserve_kwh = energy.targets(
        outlook, 0, float(forecast.grid_kw[0]), forecast.soc_start, none_paid
    )
    if not len(none_paid) or target_kw.min() == math.inf:
        return {}
    text = f"{target_kw.min():,.0f} kW, with up to {reserve_kwh.max():,.0f} kWh in reserve"
    return {"Target at midnight, before any peak is billed": text}
