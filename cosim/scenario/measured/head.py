"""Which loads share the measured head, and how much of it is left for them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.day_profiles import METERED
from cosim.model.feeder import Feeder, Load, fed_through
from cosim.model.measured import HEAD, KVAR_PER_KW, FeederHead
from cosim.model.series import Series
from cosim.model.study import Drive

_FEWEST_KVAR_PER_KW = 0.1
"""With less in the model, the measured kvar would all fall on the few loads that have any."""


def loads_behind_head(feeder: Feeder) -> list[Load]:
    """Those whose power passes the grid meter."""
    if all(meter.element.startswith("vsource.") for meter in feeder.grid_meters):
        return list(feeder.loads)
    behind = fed_through(feeder, [feeder.first_bus])
    return [load for load in feeder.loads if load.bus.partition(".")[0] in behind]


def sharing_loads(feeder: Feeder, metered: Container[str], has_kvar: bool) -> dict[str, Load]:
    """By element, with kvar where they need some. `metered` has elements too."""
    loads = {load.element: load for load in loads_behind_head(feeder)}
    loads = {n: x for n, x in loads.items() if x.kw > 0 and not (x.fixed or n in metered)}
    if not loads:
        message = "no load is left to share it: each has a meter, is fixed or has no kW"
        raise InputError(Problem(message, "Add a load for what the meters miss, or remove it."))
    kw, kvar = np.sum([(load.kw, load.kvar) for load in loads.values()], axis=0)
    if has_kvar and kvar < _FEWEST_KVAR_PER_KW * kw:
        return {name: load._replace(kvar=KVAR_PER_KW * load.kw) for name, load in loads.items()}
    return loads


def feeder_head(
    feeder: Feeder,
    drives: Sequence[Drive],
    sharing: Container[str],
    metered: Container[str],
    has_kvar: bool,
) -> FeederHead:
    kw, kvar, others_kw = (defaultdict[str, float](float) for _ in range(3))
    behind = {load.element: load for load in loads_behind_head(feeder)}
    own_pv = [drive for drive in drives if drive.element.startswith("pvsystem.")]
    for element, kw_profile, kvar_profile in (one for one in drives if one.element in behind):
        load = behind[element]
        if element in sharing:
            kw[kw_profile] += load.kw
            kvar[kvar_profile] += load.kvar
        elif element in metered:
            others_kw[METERED] += abs(load.kw)
        else:
            others_kw[kw_profile] += load.kw
    for drive in own_pv:
        others_kw[drive.kw_profile] -= feeder.own_pv_kw / len(own_pv)
    fixed_kw = sum(load.kw for load in behind.values() if load.fixed)
    return FeederHead(dict(kw), dict(kvar), has_kvar, dict(others_kw), fixed_kw)


def shared_series(head: FeederHead, series: Mapping[str, Series]) -> Series:
    """The profile `SHARED`. It serves to pick days and to forecast, so it may leave out losses."""
    measured = series[HEAD[0]]
    days, steps = measured.values.shape
    means = {name: series[name].mean_day(steps) for name in head.others_kw}

    def others(row: int) -> Floats | float:
        date = measured.date_of(row)
        own = {name: series[name].day(date, steps) for name in means}
        return head.others({n: means[n] if day is None else day for n, day in own.items()})

    left_kw = np.array([measured.values[row] - others(row) for row in range(days)])
    return replace(measured, values=left_kw / sum(head.kw.values()))
