"""The measures that a scenario states by hand, and the years of its purchases."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from pydantic import ConfigDict, Field

from cosim.errors import Problems
from cosim.model.measures import KINDS, Measure
from cosim.model.settings import Options
from cosim.model.study import Study
from cosim.scenario.schema import Name
from cosim.simulation.assets import Assets, check_service, with_prices


class MeasureTable(Options):
    """A change to the network or to the PV on it. The keys of its kind stand beside these."""

    model_config = ConfigDict(extra="allow")

    kind: Literal[*KINDS] = Field(  # type: ignore[valid-type]
        description="What is changed."
    )
    where: Name = Field(
        description='An element such as "line.l5", a bus, or PV by name or pattern.'
    )
    cost: float | None = Field(
        None, ge=0, description="Its price; by default that of the catalogue."
    )
    year: int = Field(
        0, ge=0, description="The year in which it is bought. Any year after 0 needs `[growth]`."
    )


def with_measures(
    study: Study, tables: Sequence[tuple[int, MeasureTable]], problems: Problems
) -> Study:
    """The study whose plan has the `[[measure]]` tables, checked against the feeder and priced."""
    known = len(problems.found)
    for index, battery in enumerate(study.plan.batteries):
        with problems.at(f"battery[{index}]"):
            check_service(study, battery)
    assets, measures = Assets(study), []
    for index, table in tables:
        with problems.at(f"measure[{index}]"):
            values = table.model_extra or {}
            stated = Measure(table.kind, table.where, values, table.cost, table.year)
            measures.append(assets.priced(stated))
    if measures and len(problems.found) == known:
        with problems.at("measure"):
            return replace(
                study, plan=with_prices(study, replace(study.plan, measures=tuple(measures)))
            )
    return study
