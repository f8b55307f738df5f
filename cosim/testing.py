"""A check that authors call on their own strategy."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.readers.text import read_text
from cosim.report.notebook import Result
from cosim.results.writer import write_scenario
from cosim.scenario.load import load_scenario
from cosim.simulation import registry
from cosim.simulation.planner import Planner
from cosim.simulation.strategy import Dispatcher, Strategy
from cosim.workflows.look_ahead import look_ahead
from cosim.workflows.run import run

_SMALL_KWH = 1e-3


def check_strategy(
    strategy: str | type[Strategy],
    options: Mapping[str, Any] | None = None,
    *,
    scenario: str | PathLike[str] | None = None,
    allow_clipping: bool = False,
    allow_foresight: bool = False,
) -> Result:
    """Run a dispatcher or planner twice, and raise AssertionError if it misbehaves.

    A dispatcher is then run on the first and the last day, with later hours that turn out
    otherwise while their forecast stays the same. No earlier setpoint may change.

    Parameters
    ----------
    strategy : type or str
        A class, the name of an installed strategy, or "file.py:Class".
    options : mapping, optional
        Its options, as they would stand in its table of the scenario.
    scenario : path, optional
        The scenario to run it on. The default is two hourly days of the 33-bus feeder with PV,
        where a dispatcher gets one three-phase battery and one single-phase battery.
    allow_clipping : bool
        Whether the strategy may ask more of a battery than the battery can do.
    allow_foresight : bool
        Whether a dispatcher may read what will really happen, as one that sets a bound does.

    Returns
    -------
    Result
        The first of the two runs.

    Raises
    ------
    AssertionError
        If the two runs differ, or if it is clipped or sees ahead and that is not allowed.
    RunError
        If the strategy itself raises an error.
    """
    name, planning = _identify(strategy)
    settings = {"plan" if planning else "dispatch": {"strategy": name, **(options or {})}}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(scenario) if scenario else Path(folder) / "check.toml"
        if not scenario:
            write_scenario(_scenario(planning), file)
        first, second = (run(file, settings=settings, workers=0) for _ in range(2))
        seen = "" if planning or allow_foresight else look_ahead(load_scenario(file, settings))
    if not (
        first.batteries.equals(second.batteries) and first.summary["plan"] == second.summary["plan"]
    ):
        raise AssertionError(
            "Two runs gave different results. Draw random numbers from study.seed, and keep no"
            " state in the class or the module."
        )
    if seen:
        raise AssertionError(
            f"The dispatcher sees ahead. {seen} Read the day from the Forecast, and not from"
            " study.days or study.series. Pass allow_foresight=True if that is intended."
        )
    figures = first.summary["cases"]["storage"]["weighted"]
    if not allow_clipping and figures["clipped_kwh"] + figures["clipped_kvarh"] > _SMALL_KWH:
        asked = first.batteries
        gap = (asked.requested_kw - asked.kw).abs() + (asked.requested_kvar - asked.kvar).abs()
        row = asked.loc[gap.idxmax()]
        raise AssertionError(
            f'Battery "{row.battery}" was asked for {row.requested_kw:.1f} kW and'
            f" {row.requested_kvar:.1f} kvar but could give {row.kw:.1f} and {row.kvar:.1f} (day"
            f' "{row.day}", step {row.step}). Pass allow_clipping=True if that is intended.'
        )
    return first


def _identify(strategy: str | type[Strategy]) -> tuple[str, bool]:
    """The name that a scenario would use, and whether it is a planner's."""
    if not isinstance(strategy, str):
        if not issubclass(strategy, Dispatcher | Planner):
            raise TypeError("a strategy derives from cosim.Dispatcher, DayAhead or Planner")
        return registry.register(strategy), issubclass(strategy, Planner)
    sources = {}
    if written := registry.file_of(strategy):
        file = Path(written).resolve()
        strategy, sources[file.as_posix()] = (
            file.as_posix() + strategy[len(written) :],
            read_text(file),
        )
    try:
        registry.find(strategy, Planner, sources)
    except InputError:
        return strategy, False
    return strategy, True


def _scenario(planning: bool) -> dict[str, Any]:
    batteries = [
        {"name": "b1", "bus": "18", "kw": 400, "kwh": 1600, "soc_initial": 0.5},
        {"name": "b2", "bus": "33.1", "kw": 100, "kwh": 200, "kva": 120, "soc_initial": 0.5},
    ]
    return {
        "circuit": {"model": "ieee33"},
        "time": {"step_minutes": 60},
        "profiles": {"load": "builtin:residential", "pv": "builtin:pv", "price": "builtin:price"},
        "days": [{"name": "clear", "date": "2016-06-09"}, {"name": "winter", "date": "2016-01-20"}],
        "pv": [{"name": "farm", "bus": "14", "kw": 1500}],
        "battery": [] if planning else batteries,
        "candidates": {"buses": ["6", "13", "18", "30"]},
        "economics": {},
    }
