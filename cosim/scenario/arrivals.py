"""From `[[load]]`, and the `year` of `[[pv]]`, to what arrives when."""

from __future__ import annotations

import math

from cosim.model.arrivals import Arrivals, NewLoad
from cosim.model.feeder import Feeder
from cosim.model.series import Series
from cosim.scenario.schema import GeneratorTable, LoadTable
from cosim.scenario.tables import Tables


def read_arrivals(
    tables: Tables, feeder: Feeder | None, last_year: int
) -> tuple[Arrivals, dict[str, Series]]:
    """Also the profiles that new loads give by themselves."""
    problems, loads, own = tables.problems, [], {}
    years: dict[str, int] = {}
    for index, table in tables.repeated("load", LoadTable):
        name, profile = table.name or f"load{index + 1}", table.profile
        if not isinstance(profile, str):
            own[profile := f"new load:{name}"] = Series.of_day(table.profile or [1.0])
        kvar = table.kw * math.tan(math.acos(abs(table.power_factor)))
        kvar = math.copysign(kvar, table.power_factor)
        years[f"load[{index}]"] = table.year
        with problems.at(f"load[{index}].bus"):
            if feeder and feeder.legs(table.bus):
                loads.append(NewLoad(name, table.bus, table.kw, kvar, profile, table.year))
    tables.check_distinct("load", [load.name for load in loads])
    pv_years = {}
    for kind in ("pv", "wind"):
        for index, unit in tables.repeated(kind, GeneratorTable):
            if unit.year and (unit.planned or kind != "pv"):
                message = "only PV that is not part of the plan can come in a later year"
                problems.add(f"{kind}[{index}].year", message, "Remove this key.")
            elif unit.year:
                pv_years[unit.name or f"{kind}{index + 1}"] = years[f"{kind}[{index}]"] = unit.year
    for key, year in years.items():
        if year > last_year:
            message = f"year {year} is after the study's last, which is {last_year}"
            fix = "Count years from 0, which is now, or raise economics.years."
            problems.add(f"{key}.year", message, fix)
    return Arrivals(tuple(loads), pv_years), own
