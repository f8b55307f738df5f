"""The profiles that come with cosim, named `builtin:NAME` in a scenario."""

from __future__ import annotations

import csv
import datetime as dt
from functools import cache

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.files import bundled
from cosim.model.series import Series

_YEARS = {
    "residential": "Many homes together",
    **{f"home-{number}": "A single home" for number in range(1, 6)},
    "heat-pump": "Many heat pumps together",
    "ev": "Many cars charging at home",
    "pv": "One PV plant in Germany",
    "wind": "One wind plant in Germany",
}
_DAYS = {
    "price": "Time-of-use tariff per kWh, 0.06 to 0.25",
    "wholesale": "Shape of a market price with two peaks, mean 1",
    "fee": "Monthly transmission fee per kW of each hour's power, 0 to 1",
    "co2": "Emissions of the marginal plant, 0.4 to 0.8 kg/kWh",
}


def bundled_profiles() -> dict[str, str]:
    """The description of each profile, by name."""
    return {
        **{name: f"{text} (SimBench, 2016, yearly peak 1)" for name, text in _YEARS.items()},
        **{name: f"{text} (one day, illustrative)" for name, text in _DAYS.items()},
    }


@cache
def bundled_profile(name: str) -> Series:
    """A profile by name. Its values are shared between callers, so they are read-only."""
    folder = bundled("dss_models") / "profiles"
    if name in _YEARS:
        with np.load(folder / "simbench-2016.npz") as arrays:
            values = arrays[name] / np.iinfo(np.uint16).max
        series = Series(values, start=dt.date(2016, 1, 1), any_year=True)
    elif name in _DAYS:
        with (folder / "illustrative-day.csv").open(encoding="utf-8", newline="") as file:
            series = Series.of_day([float(row[name]) for row in csv.DictReader(file)])
    else:
        fix = suggest(name, bundled_profiles(), most=len(_YEARS) + len(_DAYS))
        raise InputError(Problem(f'there is no bundled profile "{name}"', fix))
    series.values.setflags(write=False)
    return series
