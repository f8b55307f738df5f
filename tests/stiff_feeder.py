"""A feeder of one load with next to no losses, where a battery's work can be added up by hand."""

import numpy as np
import pandas as pd

import cosim
from support import write

MODEL = """
new circuit.stiff basekv=12.47 pu=1 bus1=src mvasc3=1e6 mvasc1=1e6
new line.l1 bus1=src bus2=b r1={ohm} x1={ohm} r0={ohm} x0={ohm} c1=0 c0=0 normamps={amps}
new load.town bus1=b kv=12.47 kw=1000 kvar={kvar} vminpu=0.7
set voltagebases=[12.47]
calcvoltagebases
"""
LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "soc_min": 0.0}


def hourly(days, start="2021-03-01"):
    """Rows of 24 values as a dated profile. The default start is a Monday."""
    values = np.ravel(days).astype(float)
    return pd.Series(values, pd.date_range(start, periods=len(values), freq="h"))


def day_with(peak, hours=(18, 19), base=0.5):
    return np.where(np.isin(np.arange(24), hours), peak, base)


def scenario(folder, load, kw=200, kwh=400, ohm=1e-4, amps=5000, kvar=0, **tables):
    model = write(folder, MODEL.format(ohm=ohm, amps=amps, kvar=kvar), "model.dss")
    return {
        "circuit": {"model": str(model)},
        "time": {"step_minutes": 60},
        "profiles": {"load": hourly(load)},
        "select_days": {"method": "year"},
        "forecast": {"method": "past", "foresight_dispatcher": "none"},
        "battery": [{"bus": "b", "kw": kw, "kwh": kwh, **LOSSLESS}],
        "tariff": {"energy_per_kwh": 0.1},
        "dispatch": {"strategy": "grid-target"},
    } | tables


def run(folder, load, settings=None, **options):
    return cosim.run(scenario(folder, load, **options), settings=settings, workers=0)


def by_day(result, column="grid_kw", case="storage"):
    steps = result.steps
    return steps[steps.case == case][column].to_numpy().reshape(-1, 24)
