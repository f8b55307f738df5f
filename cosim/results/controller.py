"""Warnings on how a feedback controller did."""

from __future__ import annotations

from collections.abc import Collection

from cosim.model.loading import LOADING_KEYS
from cosim.simulation.feedback import MOST_READINGS
from cosim.simulation.solution import Solution
from cosim.words import some

_NOTABLE_SHARE = 0.01
"""Of the steps. Beside a regulator, even a sound controller fails to settle now and then."""


def controller_warnings(storage: Solution, watched: Collection[str]) -> list[str]:
    """`watched` names the voltage points and the elements that it reads."""
    found, steps = [], storage.study.steps * len(storage.days)
    count = sum(len(run.batteries.unsettled) for run in storage.days)
    if count > _NOTABLE_SHARE * steps:
        found.append(
            f"The dispatcher was still changing its answer after {MOST_READINGS} readings, in"
            f" {count:,} of {steps:,} steps. A real one would hunt there. Have it take smaller"
            " steps, or give it a deadband."
        )
    places = (
        broken.where if broken.limit in LOADING_KEYS else broken.where.partition(".")[0]
        for broken in storage.violations
        if broken.limit in (*LOADING_KEYS, "v_min_pu", "v_max_pu") and broken.where not in watched
    )
    dispatch = storage.plan.dispatch
    is_mendable = dispatch and dispatch.strategy == "grid-target"
    if is_mendable and (unseen := list(dict.fromkeys(places))):
        found.append(
            f"Limits break where grid-target has no reading: {some(unseen)}. Add the places that"
            " the batteries can help to dispatch.watch."
        )
    return found
