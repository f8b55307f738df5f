"""The options of `least-cost`, and how much work it puts into a feeder."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

from pydantic import Field

import cosim
from cosim_strategies.network_lp.options import BatteryOptions, PlanOptions

Kind = Literal[
    "battery", "inverter", "curtailment", "setting", "capacitor", "regulator", "line", "transformer"
]
_KINDS_IN_A_ROUND = 7
_MOST_ROUNDS = 13
"""On small feeders a round has more moves, and so takes about as long on each."""
_FIXED_WORK_POINTS, _POINTS_PER_UNIT = 100, 3
"""Trying a design takes as long as this many more voltage points would, and so does a PV unit."""
_MOST_WORK = 8e6
"""Designs × points, which is some minutes on two cores."""
_DOUBT = 0.15
"""A rough sizing is taken to overstate a plan's cost by at most this share of its capital."""
CLEAR_LEAD, THOROUGH_EFFORT = 0.05, 2
"""A year of daily LPs outlasts all the rest, so below this effort it needs a clear lead."""
_OPENDSS_SLOWER = 4
"""About how many times as long a trial takes where the batch solver can't be used."""
OWN_PV_SLOWER = 3
"""The same where the model has its own PV, since OpenDSS reads each new setting of that."""


class LeastCostOptions(BatteryOptions):
    measures: tuple[Kind, ...] = Field(
        get_args(Kind), min_length=1, description="The kinds of measure that it may use."
    )
    most_curtailed: float | None = Field(
        None, ge=0, le=1, description="The largest share of a year's PV energy that may be lost."
    )
    merchant: bool = Field(
        False, description="Where batteries pay by trading alone, buy more than the limits need."
    )
    effort: float = Field(
        1, ge=0.1, le=100, description="Multiplies the number of designs that are tried."
    )
    vars_at_night: bool = Field(
        False, description="Whether a planned inverter setting may give kvar in the dark."
    )

    def for_batteries(self, **changes: object) -> PlanOptions:
        return PlanOptions(**self.model_dump(include=set(BatteryOptions.model_fields)) | changes)


class Tuning(NamedTuple):
    """Counts, not times, so that the answer is the same on every machine.

    They bound the search for a cheaper plan. Only `most_trials` bounds that for one that holds.
    """

    moves: int
    """Of each kind, the trials in one round."""
    rounds: int
    """Of trials and their combination, in all."""
    replays: int
    """Of designs on every day."""
    sizings: int
    """Of designs that break a limit, for which batteries are roughly sized."""
    iterations: int
    """Of one battery plan's linearisation, unless the scenario sets `iterations`."""
    lead: float
    """By this share of their capital, roughly sized batteries must lead to be sized in full."""
    most_trials: int
    """No round begins after this many designs, which take about as long on any feeder."""

    @property
    def trials(self) -> int:
        """About how many designs a feeder that needs mending takes in all."""
        return _KINDS_IN_A_ROUND * self.moves * self.rounds

    @classmethod
    def of(cls, study: cosim.Study, effort: float, on_batch_solver: bool = True) -> Tuning:
        work = len(study.feeder.points.names) + _FIXED_WORK_POINTS
        work += _POINTS_PER_UNIT * len(study.pv)
        trial_work = work if on_batch_solver else work * _OPENDSS_SLOWER
        design_work = trial_work * (OWN_PV_SLOWER if study.feeder.own_pv_kw else 1)
        counts = (
            2 + 1_600 / design_work,
            min(7 + 2_000 / design_work, _MOST_ROUNDS),
            3_000 / (trial_work if on_batch_solver else trial_work * _OPENDSS_SLOWER),
            min(1 + 2_000 / work, 3) + 12 * (_FIXED_WORK_POINTS / work) ** 3,
            min(5 + 6_000 / work, 25),
        )
        moves, rounds, replays, sizings, iterations = (max(round(n * effort), 1) for n in counts)
        sparing = study.hold_all_year and effort < THOROUGH_EFFORT
        lead, most_trials = CLEAR_LEAD if sparing else -_DOUBT, round(effort * _MOST_WORK / work)
        return cls(moves, rounds, replays, sizings, iterations, lead, most_trials)
