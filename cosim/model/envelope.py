"""How near each place of a feeder comes to its limits over some steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.checks import ALREADY_OVER_TOLERANCE
from cosim.model.feeder import Feeder
from cosim.model.limits import Limits
from cosim.model.loading import TOLERANCE, DayLoading, Ratings
from cosim.model.runs import DayRun, Row, merge_summaries


@dataclass(frozen=True, eq=False)
class Envelope:
    """The extremes of some solved steps by place, and the feeder's flows at each of them.

    The places are those of the feeder without the plan, so that plans can be compared.
    """

    lowest_pu: Floats
    """The lowest voltage of each of `Feeder.points`.

    The inlet of a new regulator counts with the bus that it feeds. [pu]
    """
    highest_pu: Floats
    """The highest voltage of each, in the same way. [pu]"""
    loading: Floats
    """The worst loading of each of `Feeder.ratings.elements`, as a share of what is allowed.

    Elements that only the plan has or rates follow at the end. One with no limit has 0.
    """
    grid_kw: Floats
    """The import from the grid at each step. [kW]"""
    phase_kw: Floats
    """The import on each phase at the feeder head, 3 × steps. [kW]"""
    loss_kw: Floats
    """The losses at each step. [kW]"""
    load_kw: Floats
    """What the loads draw at each step. [kW]"""
    generation_kw: Floats
    """What all PV, wind and other generators deliver at each step. [kW]"""


def most_loading(limits: Limits, ratings: Ratings, day: str) -> Floats:
    """By element, the loading beyond which a limit counts as broken on a day."""
    allowed = limits.allowed_loading(ratings, day)
    rated = np.zeros(len(allowed), dtype=bool)
    for key in limits.rated:
        rated |= ratings.under[key]
    return np.asarray(allowed + np.where(rated & (allowed > 1), ALREADY_OVER_TOLERANCE, TOLERANCE))


def envelope_of(
    given: Feeder, built: Feeder, runs: Sequence[DayRun], most: Sequence[Floats]
) -> Envelope:
    """`most` has each run's `most_loading`: one for the whole run, or a row for each step."""
    summaries = [run.voltage_summary_pu for run in runs if run.voltage_summary_pu is not None]
    lowest, highest, _ = merge_summaries(summaries).astype(np.float64)
    known = len(given.points.names)
    fed = _fed_points(given, built)
    np.minimum.at(lowest, fed, lowest[known:].copy())
    np.maximum.at(highest, fed, highest[known:].copy())
    shares = [_share(run.loading, own) for run, own in zip(runs, most, strict=True) if run.loading]
    table = np.hstack([run.table for run in runs])
    return Envelope(
        lowest[:known],
        highest[:known],
        np.max(shares, axis=0),
        table[Row.GRID_KW],
        table[Row.PHASE_A_KW : Row.PHASE_C_KW + 1],
        table[Row.LOSS_KW],
        table[Row.LOAD_KW],
        table[Row.GENERATION_KW],
    )


def _fed_points(given: Feeder, built: Feeder) -> list[int]:
    """For each point that the plan adds, the same phase of the next bus."""
    added = built.points.names[len(given.points.names) :]
    if not added:
        return []
    next_bus = {bus.parent: bus.name for bus in built.buses.values()}
    parts = (name.partition(".") for name in added)
    return [int(given.points_at(f"{next_bus[bus]}.{node}")[0]) for bus, _, node in parts]


def _share(loading: DayLoading, most: Floats) -> Floats:
    if most.ndim == 1:
        return np.asarray(loading.peak / most)
    # Only the moments above a rating are known by step, and only there do the bounds differ.
    share = loading.peak / most.min(axis=0)
    share[loading.element] = 0.0
    np.maximum.at(share, loading.element, loading.value / most[loading.step, loading.element])
    return np.asarray(share)
