"""Settings with which a model's own capacitor controls don't hunt."""

from __future__ import annotations

from collections.abc import Iterator

import cosim
from cosim_strategies.least_cost.designs import Design

_LEAST_BAND_PER_KVAR = 1.6


def steady_settings(
    assets: cosim.Assets, limits: cosim.Limits, design: Design
) -> Iterator[tuple[str, dict[str, float]]]:
    """Each control that needs them, and its settings, which begin from those of the design.

    A band of kvar must be well above the bank's size, since taps and inverters answer each switch.
    An override within the limits closes a bank that its control opens again, so it moves out.
    """
    present = {one.slot: one for one in design}
    for unit in assets.capacitors.values():
        own = present.get(("setting", unit.control))
        values = dict(own.measure.values) if own else {}
        on, off = values.get("on", unit.on), values.get("off", unit.off)
        more_kvar = round((_LEAST_BAND_PER_KVAR * unit.kvar - (on - off)) / 2)
        if unit.mode == "kvar" and more_kvar > 0:
            values |= {"on": on + more_kvar, "off": off - more_kvar}
        low, high = (round(pu * unit.volts_per_pu, 1) for pu in (limits.v_min_pu, limits.v_max_pu))
        if unit.override and low < unit.override[0]:
            values["v_min"] = low
        if unit.override and high > unit.override[1]:
            values["v_max"] = high
        if values:
            yield unit.control, values
