"""Several runs as two tables, and what makes them unlike."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from cosim.readers.toml_file import read_toml
from cosim.results.result import RunFolder
from cosim.results.sentences import share_of_foresight, share_words
from cosim.results.summary_types import Summary

WEIGHTED = "weighted"
SHARES_TITLE = "Share of the saving with a perfect forecast, and hours outside limits in a year"
DISPATCH_COLUMNS = ("saving_per_year", "share_of_foresight", "hours_outside_limits")
_MOST_NAMED = 5


class Comparison:
    def __init__(self, runs: Mapping[str, RunFolder], failures: Sequence[str] = ()) -> None:
        self.runs = runs
        unlike = self._unlike()
        self.same_study = not unlike
        self.warnings = [*failures, *unlike, *self._unlike_terms()]

    @cached_property
    def plans(self) -> pd.DataFrame:
        """One row per run."""
        return pd.DataFrame([_plan(name, result.summary) for name, result in self.runs.items()])

    @cached_property
    def figures(self) -> pd.DataFrame:
        """One row per day, case and run, in that order; the last day is "weighted"."""
        summaries = {name: result.summary for name, result in self.runs.items()}
        days = dict.fromkeys(day["name"] for one in summaries.values() for day in one["days"])
        rows = []
        for day in (*days, None):
            for case in ("base", "renewables", "storage"):
                for name, summary in summaries.items():
                    own = summary["cases"][case]
                    if found := own["weighted"] if day is None else own["days"].get(day):
                        # Runs from before inverters lack this figure, and curtailed nothing.
                        found = found | {"curtailed_kwh": found.get("curtailed_kwh", 0.0)}
                        rows.append({"run": name, "day": day or WEIGHTED, "case": case, **found})
        return pd.DataFrame(rows)

    @cached_property
    def by_weather(self) -> pd.DataFrame:
        """One row per kind of day and run with batteries, in that order. The first kind is all."""
        rows = [
            {"run": name, **days, "share_of_foresight": share_of_foresight(days)}
            for name, result in self.runs.items()
            for days in result.summary.get("by_weather", ())
        ]
        return pd.DataFrame(sorted(rows, key=lambda row: str(row["weather"])))

    def _odd(self, alike: Callable[[RunFolder, RunFolder], bool]) -> str:
        """The runs that differ from the first, in words; empty if none does."""
        (name, first), *others = self.runs.items()
        odd = [f'"{other}"' for other, result in others if not alike(first, result)]
        more = f" and {len(odd) - _MOST_NAMED} more" if len(odd) > _MOST_NAMED else ""
        return f'"{name}" against {", ".join(odd[:_MOST_NAMED])}{more}' if odd else ""

    def _unlike(self) -> list[str]:
        found = []
        if odd := self._odd(_same_feeder):
            found.append(f"The feeders differ: {odd}.")
        if odd := self._odd(_same_days):
            found.append(f"The days, their weights or their steps differ: {odd}.")
        if not found and (odd := self._odd(_same_without_plan)):
            found.append(
                f"Even without a plan the results differ, so the loads or the PV, or its"
                f" inverters, do: {odd}."
            )
        return found

    def _unlike_terms(self) -> list[str]:
        checks = {"limits": _same_limits, "economics": _same_economics, "forecasts": _same_forecast}
        return [f"The {what} differ: {odd}." for what, c in checks.items() if (odd := self._odd(c))]


def _plan(name: str, summary: Summary) -> dict[str, Any]:
    plan, money = summary["plan"], summary["economics"]
    return {
        "run": name,
        "strategy": summary["search"]["strategy"] if "search" in summary else plan["dispatcher"],
        "batteries": len(plan["batteries"]),
        "kw": sum(battery["kw"] for battery in plan["batteries"]),
        "kwh": sum(battery["kwh"] for battery in plan["batteries"]),
        "capital_cost": money["capital_cost"] if money else math.nan,
        "npv": money["npv"] if money else math.nan,
        "currency": money["currency"] if money else None,
        "feasible": summary["feasible"],
        **dict(zip(DISPATCH_COLUMNS, _dispatch(summary), strict=True)),
    }


def _dispatch(summary: Summary) -> tuple[float | None, float, float]:
    if "by_weather" not in summary:
        return math.nan, math.nan, math.nan
    days = summary["by_weather"][0]
    return days["saving_per_year"], share_of_foresight(days), days["hours_outside_limits"]


def share_rows(by_weather: pd.DataFrame) -> list[list[str]]:
    """A row for each run, after a head: its share and its hours outside limits, by kind of day."""
    if by_weather.empty:
        return []
    kinds = list(dict.fromkeys(by_weather.weather))
    cells: dict[str, dict[str, str]] = {}
    for row in by_weather.to_dict("records"):
        share, hours = (
            share_words(row["share_of_foresight"]),
            f"{row['hours_outside_limits']:,.0f} h",
        )
        cells.setdefault(row["run"], {})[row["weather"]] = f"{share}, {hours}" if share else hours
    rows = [[run, *(own.get(kind, "") for kind in kinds)] for run, own in cells.items()]
    return [["run", *(f"{kind} days" for kind in kinds)], *rows]


def _same_days(*pair: RunFolder) -> bool:
    first, other = ((one.summary["days"], one.summary["step_minutes"]) for one in pair)
    return first == other


def _same_limits(*pair: RunFolder) -> bool:
    """A limit that an older run lacks is one that is not set."""
    first, other = (result.summary["limits"] for result in pair)
    return all(first.get(key) == other.get(key) for key in {*first, *other})


def _same_feeder(*pair: RunFolder) -> bool:
    def marks(result: RunFolder) -> tuple[Any, ...]:
        hashes = result.summary["input_hashes"].items()
        files = sorted(digest for name, digest in hashes if name.lower().endswith(".dss"))
        circuit = _scenario(result).get("circuit", {})
        return result._feeder["bus"], files, circuit.get("commands", [])

    return marks(pair[0]) == marks(pair[1])


def _same_without_plan(*pair: RunFolder) -> bool:
    first, other = (result.summary["cases"]["renewables"]["weighted"] for result in pair)
    names = ("import_kwh", "loss_kwh", "generation_kwh")
    return all(math.isclose(first[name], other[name], rel_tol=1e-4, abs_tol=1e-6) for name in names)


def _same_economics(*pair: RunFolder) -> bool:
    first, other = (_scenario(result).get("economics") for result in pair)
    return first is None or other is None or bool(first == other)


def _same_forecast(*pair: RunFolder) -> bool:
    first, other = (
        _scenario(result).get("forecast", {}).get("method", "perfect") for result in pair
    )
    return bool(first == other)


def _scenario(result: RunFolder) -> Mapping[str, Any]:
    return read_toml(result.folder / "scenario.toml")
