"""The profiles as they were read, so that a misread file can be seen."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.report import figure
from cosim.report.figure import COLOURS, Figure
from cosim.results.inputs import INPUTS
from cosim.results.result import RunFolder

_MOST_PLOTTED = 8
_LABELS = {
    "load": "Load (pu)",
    "pv": "Output (kW per kW)",
    "wind": "Output (kW per kW)",
    "price": "Price (per kWh)",
    "sell_price": "Price (per kWh)",
    "meters": "Load (kW)",
    "feeder_head.kw": "Power (kW)",
    "feeder_head.kvar": "Power (kvar)",
    "co2": "CO2 (kg/kWh)",
}


class InputView(NamedTuple):
    name: str
    about: str
    figures: list[Figure]


def input_views(result: RunFolder) -> Iterator[InputView]:
    """Nothing for a run folder that an earlier version wrote without its inputs."""
    if not (result.folder / INPUTS).is_file():
        return
    for number, profile in enumerate(result._json(INPUTS)["profiles"]):
        figures = []
        many_days = len(profile["daily"]["mean"]) > 1
        if number < _MOST_PLOTTED and (many_days or len(profile["mean_day"]) > 1):
            figures = [_through_the_day(profile, many_days)]
            figures += [_day_by_day(profile)] if many_days else []
        yield InputView(profile["name"], profile["about"], figures)


def _values_axis(profile: Mapping[str, Any]) -> dict[str, Any]:
    return figure.axis(_LABELS.get(profile["name"], "Value (as used)"), rangemode="tozero")


def _through_the_day(profile: Mapping[str, Any], many_days: bool) -> Figure:
    days = {"mean day" if many_days else "every day": profile["mean_day"]} | profile["days"]
    traces = [
        figure.through_day(name, values, figure.style(index))
        for index, (name, values) in enumerate(days.items())
    ]
    hours = figure.axis("Time (h)", range=[0, 24], tickvals=list(range(0, 25, 3)))
    title = f"{profile['name']} through the day"
    return figure.plot(title, traces, True, 240, xaxis=hours, yaxis=_values_axis(profile))


def _day_by_day(profile: Mapping[str, Any]) -> Figure:
    count = len(profile["daily"]["mean"])
    x: list[Any] = list(range(1, count + 1))
    axis = figure.axis("Day (number)")
    if profile["start"]:
        start = dt.date.fromisoformat(profile["start"])
        x = [(start + dt.timedelta(days=day)).isoformat() for day in range(count)]
        form = "%d %b" if profile["any_year"] or count < 200 else "%b %Y"
        axis = figure.axis(
            "Day (date)", tickformat=form, **({"dtick": 86_400_000} if count < 8 else {})
        )
    looks = {"highest": COLOURS[1], "mean": COLOURS[0], "lowest": COLOURS[7]}
    traces = [
        figure.line(name, x, np.array(profile["daily"][name], float), {"color": colour, "width": 1})
        for name, colour in looks.items()
    ]
    title = f"{profile['name']} day by day"
    return figure.plot(title, traces, True, 240, xaxis=axis, yaxis=_values_axis(profile))
