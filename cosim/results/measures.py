"""The parts of summary.json on measures and growth."""

from __future__ import annotations

from typing import Any

from cosim.model.measures import KINDS
from cosim.simulation.assets import Assets
from cosim.simulation.solution import Solution

_DOLLARS = ("$", "USD", "US$")


def describe_measures(storage: Solution) -> list[dict[str, Any]]:
    """`plan.measures`, the earliest first. `buses` places each on the map."""
    site = Assets(storage.as_given or storage.study).site
    return [
        {
            "kind": measure.kind,
            "where": measure.where,
            "what": measure.what,
            "cost": measure.cost,
            "year": measure.year,
            "values": dict(measure.values),
            "buses": KINDS[measure.kind].buses(site, measure.where),
        }
        for measure in sorted(storage.plan.measures, key=lambda measure: measure.year)
    ]


def describe_growth(storage: Solution) -> dict[str, Any]:
    """The `growth` part of the summary, with the plan's figures in each year that was solved."""
    if (growth := storage.study.growth) is None:
        return {}
    broken = {violation.year for violation in storage.violations}
    years = [
        {"year": one.study.year, "feasible": one.study.year not in broken, "weighted": one.figures}
        for one in (*storage.earlier, storage)
    ]
    return {"growth": growth.model_dump() | {"year_of_cases": storage.study.year, "years": years}}


def measure_warnings(storage: Solution) -> list[str]:
    study = storage.study
    currency = study.economics.currency if study.economics else _DOLLARS[0]
    if currency in _DOLLARS or study.costs.per_dollar or not storage.plan.measures:
        return []
    return [
        f"The bundled prices of measures are in US dollars, and are taken as {currency} one for"
        " one. Set costs.per_dollar to convert them, or to 1 if all the prices are your own."
    ]
