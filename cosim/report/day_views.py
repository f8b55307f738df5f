"""The days side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.figures import FIGURES, tabled
from cosim.model.loading import LOADING_KEYS
from cosim.report import figure
from cosim.report.figure import CASE_NAMES, CASES, CASES_NOTE, Figure, Trace, by_day, through_day
from cosim.report.page import Table, table
from cosim.results.result import RunFolder
from cosim.results.sentences import batteries_shown

MOST_PANELS = 5
_MOST_BARS = 12
_MOST_BATTERIES = 5


def _tabled(result: RunFolder) -> list[str]:
    return tabled(result.figures.to_dict("records"))


def shown_days(result: RunFolder) -> list[str]:
    """All of a few days; of many, those on which something is at its worst."""
    names = [day["name"] for day in result.summary["days"]]
    if len(names) <= MOST_PANELS:
        return names
    rows = result.figures[result.figures.case == "renewables"].set_index("day")
    worst = {rows[name].idxmax() for name in ("peak_import_kw", "reverse_kwh", "v_max_pu")}
    return [name for name in names if name in worst | {rows.v_min_pu.idxmin()}]


def days_table(result: RunFolder) -> Table:
    summary = result.summary
    days = summary["days"] if len(summary["days"]) <= _MOST_BARS else []
    cases = summary["cases"].items()
    blocks = [
        (
            f"{day['name']} ({day['weight']:.1%})",
            {n: case["days"][day["name"]] for n, case in cases},
        )
        for day in days
    ]
    if len(days) != 1:
        blocks.append(("all days", {name: case["weighted"] for name, case in cases}))
    rows = [
        {"Day": label if name == "base" else "", "Case": CASE_NAMES[name], **figures}
        for label, by_case in blocks
        for name, figures in by_case.items()
    ]
    frame = pd.DataFrame(rows)[["Day", "Case", *_tabled(result)]]
    means = " Over all days, energies are weighted means, and peaks and voltages the worst."
    note = CASES_NOTE if len(days) == 1 else CASES_NOTE + means
    return table("The days side by side", frame)._replace(note=note)


def day_totals(result: RunFolder) -> Iterator[Figure]:
    many = len(result.summary["days"]) > _MOST_BARS
    titles = {"loss_kwh": "Loss", "reverse_kwh": "Reverse flow", "curtailed_kwh": "Curtailment"}
    for name in (name for name in _tabled(result) if name in titles):
        if len(result.summary["days"]) == 1 or not result.figures[name].any():
            continue
        traces = [
            figure.line(
                CASE_NAMES[str(case)],
                range(1, len(rows) + 1),
                rows[name],
                CASES[str(case)] | {"width": 1},
            )
            if many
            else figure.bars(
                CASE_NAMES[str(case)],
                rows.day,
                rows[name],
                str(CASES[str(case)]["color"]),
                2 - index,
            )
            for index, (case, rows) in enumerate(result.figures.groupby("case", sort=False))
        ]
        x = figure.axis("Day (number)") if many else figure.day_axis(result.figures.day)
        yield figure.plot(
            f"{titles[name]} by day",
            traces,
            not many,
            xaxis=x,
            yaxis=figure.axis(FIGURES[name].heading),
        )


def _of_case(case: str, values: pd.Series, **more: Any) -> Trace:
    return through_day(CASE_NAMES[case], values, CASES[case], **more)


class DayViews:
    def __init__(self, result: RunFolder) -> None:
        self._result, self._days = result, shown_days(result)
        self._steps = result.steps[result.steps.day.isin(self._days)]
        self._limits = result.summary["limits"]

    def _panels(
        self, draw: Callable[[str, pd.DataFrame], list[Trace]], *bounds: float | None
    ) -> dict[str, list[Trace]]:
        panels = {}
        for day in self._days:
            cases = self._steps[self._steps.day == day].groupby("case", sort=False)
            panels[day] = [trace for case, rows in cases for trace in draw(str(case), rows)]
            panels[day] += [figure.limit([0, 24], bound) for bound in bounds if bound is not None]
        return panels

    def _of(self, column: str, *bounds: float | None) -> dict[str, list[Trace]]:
        return self._panels(lambda case, rows: [_of_case(case, rows[column])], *bounds)

    def power(self) -> Iterator[Figure]:
        floor = 0.0 if self._limits["reverse_flow"] == "forbidden" else None
        panels = self._of("grid_kw", self._limits.get("import_kw"), floor)
        yield by_day(
            "Net load at the grid connection: below zero is reverse flow", "Import (kW)", panels
        )
        if "curtailed_kwh" in _tabled(self._result):
            panels = self._of("curtailed_kw")
            yield by_day("Curtailed PV and wind", "Power (kW)", panels, rangemode="nonnegative")
        if not (batteries := batteries_shown(self._result.summary)):
            return
        kwh = pd.Series({battery["name"]: battery["kwh"] for battery in batteries})
        for column, title, label in (
            ("kw", "Battery power: discharging is positive", "Power (kW)"),
            ("kvar", "Battery reactive power: positive raises the voltage", "Power (kvar)"),
            ("soc", "State of charge", "Charge (% of capacity)"),
        ):
            if column == "kvar" and not self._result.batteries.kvar.any():
                continue
            panels = {day: self._batteries(day, column, kwh) for day in self._days}
            yield by_day(title, label, panels, **({"range": [-2, 102]} if column == "soc" else {}))

    def _batteries(self, day: str, column: str, kwh: pd.Series) -> list[Trace]:
        rows = self._result.batteries[self._result.batteries.day == day]
        wide = rows.pivot(index="step", columns="battery", values=column)[kwh.index]
        if len(kwh) > _MOST_BATTERIES:
            total = wide @ kwh / kwh.sum() if column == "soc" else wide.sum(axis=1)
            wide = total.to_frame(f"all {len(kwh)} batteries")
        if column != "soc":
            return [through_day(n, wide[n], figure.style(i)) for i, n in enumerate(wide)]
        hours = np.linspace(0, 24, len(wide) + 1)[1:].round(3).tolist()
        return [figure.line(n, hours, 100 * wide[n], figure.style(i)) for i, n in enumerate(wide)]

    def voltage(self) -> Iterator[Figure]:
        def band(case: str, rows: pd.DataFrame) -> list[Trace]:
            fill = (
                {"fill": "tonexty", "fillcolor": "rgba(0,114,178,0.12)"}
                if case == "storage"
                else {}
            )
            low = _of_case(case, rows.v_min_pu)
            return [low, _of_case(case, rows.v_max_pu, **fill)]

        panels = self._panels(band, self._limits["v_min_pu"], self._limits["v_max_pu"])
        yield by_day("Lowest and highest voltage on the feeder", "Voltage (pu)", panels)

    def flows(self) -> Iterator[Figure]:
        def by_phase(case: str, rows: pd.DataFrame) -> list[Trace]:
            export_kw = (-rows[[f"phase_{phase}_kw" for phase in "abc"]]).clip(lower=0).sum(axis=1)
            return [_of_case(case, export_kw)]

        yield by_day("Network loss", "Loss (kW)", self._of("loss_kw"), rangemode="tozero")
        if self._limits["reverse_flow"] == "forbidden-per-phase":
            yield by_day(
                "Reverse flow, added over the phases",
                "Export (kW)",
                self._panels(by_phase),
                rangemode="nonnegative",
            )

    def loading(self) -> Iterator[Figure]:
        for key in reversed(LOADING_KEYS):
            if (bound := self._limits.get(key)) and self._steps[key].any():
                panels = self._of(key, 1.0 if bound == "rating" else bound)
                kind = key.removesuffix("_loading")
                yield by_day(f"The most loaded {kind}", "Loading (pu of rating)", panels)
