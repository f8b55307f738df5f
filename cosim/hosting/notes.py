"""What the reader of a map must know to trust its figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from cosim.hosting.sample import FLOOR_KW, SHARE, Agreement
from cosim.hosting.scope import is_by_month
from cosim.hosting.tables import WITH_PLAN, WITHOUT
from cosim.model.loading import LOADING_KEYS
from cosim.model.study import Study
from cosim.results.summary import overloads, worst_violations
from cosim.scenario.load import Scenario
from cosim.simulation.solution import Solution
from cosim.words import counted, some

CASE_WORDS = {WITHOUT: "", WITH_PLAN: " with the plan"}
_NEXT_TO_NOTHING = 0.03
"""As a share of the feeder's load."""


def scope_notes(given: Scenario, study: Study) -> Iterator[str]:
    if given.planner:
        yield "The planner is not run. To map its plan, give a run's plan.toml."
    if given.study.growth:
        yield (
            f"This is year {study.year}, without what comes later. Set hosting.year to map another."
        )
    if is_by_month(given.study) and len(set(study.model.load_profiles) - {""}) > 1:
        yield (
            "The days are those of the whole feeder's lowest and highest net load. A load with a"
            " profile of its own may peak on another day, and then leaves less room near it. Give"
            " such days in hosting.add_days."
        )


def limit_notes(study: Study) -> Iterator[str]:
    yield (
        "Each figure is for one more unit alone, at unity power factor. If it trips, no voltage may"
        f" change by more than {study.hosting.voltage_change_pu:.1%}. Protection is not assessed."
    )
    if study.model.controls and study.feeder.counts.keys() & {"regcontrol", "capcontrol"}:
        yield (
            "Regulators and capacitors answer the unit. Just before one of them moves, a smaller"
            " unit can break a voltage limit that the size given keeps."
        )
    if study.limits.reverse_flow == "allowed":
        yield "Reverse flow is allowed, so it is only shown beside the figures."
    if not study.limits.on_loading:
        yield 'Loading is not limited. Set limits.line_loading and transformer_loading to "rating".'
    elif missing := study.feeder.ratings.missing:
        yield f"Of the lines and transformers, {len(missing):,} have no rating and so set no limit."


def broken_notes(solution: Solution, case_words: str) -> Iterator[str]:
    over = [f"{one['element']} ({one['loading']:.0%})" for one in overloads(solution)]
    lists_overloads = bool(over and solution.limits.rated)
    for one in worst_violations(solution):
        if not (lists_overloads and one.limit in LOADING_KEYS):
            yield f"This is broken already{case_words}, so a unit may not worsen it: {one}"
    if lists_overloads:
        yield (
            f"These are overloaded already{case_words}: {some(over)}. A unit may not add to their"
            " daily peaks. In other hours it may load them that far, in either direction, so a"
            " figure that one of them sets can pass its rating."
        )


def figure_notes(least: pd.DataFrame, suffix: str, load_kw: float) -> Iterator[str]:
    """Of the places that hold most buses near zero, and of PV that has no figure."""
    for kind in ("generation", "load"):
        own = least[least.kind == kind]
        held = own[own[f"kw{suffix}"] < _NEXT_TO_NOTHING * load_kw]
        counts = held[[f"limit{suffix}", f"where{suffix}"]].value_counts()
        for (limit, where), count in counts[counts > len(own) / 2].items():
            at = f" at {where}" if where else ""
            yield (
                f"In its worst hour{CASE_WORDS[suffix]}, {limit} has next to no room{at}."
                f" That sets the constant {kind} at {count:,} of the {counted(len(own), 'bus')}."
                " A unit far from there hardly moves it, so such a figure is rough."
            )
    if not suffix and least[least.kind == "pv"].kw.isna().all():
        yield "There is no figure for PV, since its profile has no sun."


def agreement_notes(agreement: Mapping[str, Agreement]) -> Iterator[str]:
    for suffix, own in agreement.items():
        yield (
            f"The batch solver made the map{CASE_WORDS[suffix]}. OpenDSS checked"
            f" {counted(own['figures'], 'figure')}, and {own['agreeing']} agree within {SHARE:.0%}"
            f" or {FLOOR_KW:g} kW. The median gap is {own['median_gap']:.2%}, and the largest"
            f" {own['largest_gap_kw']:,.1f} kW."
        )
