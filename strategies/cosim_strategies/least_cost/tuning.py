"""The numbers that steer the search.

Those that describe one kind of move, the solver's margins or the MILP stay beside their code.
"""

from __future__ import annotations

from typing import NamedTuple

import cosim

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


class Tuning(NamedTuple):
    """Counts and shares, not times, so that the answer is the same on every machine."""

    # These follow from the feeder's size and `effort`. They bound the search for a cheaper plan,
    # and only `most_trials` bounds that for one that holds.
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
    controller_sizings: int
    """Of one plan's batteries, each judged under the controller, once they hold the limits."""
    most_trials: int
    """No round begins after this many designs, which take about as long on any feeder."""

    # Progress: shares of the violation that a round takes away, and of the money at stake.
    brisk_repair: float = 0.5
    """A round is content with this."""
    fair_repair: float = 0.25
    least_repair: float = 0.03
    next_worth: tuple[tuple[float, float], ...] = ((0.5, 2.0), (0.15, 1.0), (0.0, 0.25))
    """If a round leaves this share of the violation, the next begins at this share of its offer."""
    large_saving: float = 0.05
    """It earns another round, even if none is left."""
    large_per_fair: int = 5
    least_saving: float = 3e-3
    least_gain: float = 0.002
    """A proposal that promises less is not tried."""
    within_reach: float = 0.25
    """Two searches from different starts end up to about this share of the NPV apart."""

    # What a round offers to pay for a repair.
    dearer: tuple[int, ...] = (2, 4, 8, 16, 32)
    """It raises its offer by these factors in turn, so that it pays no more than it must."""
    most_offer: int = 4
    """As a multiple of the money at stake."""
    most_taken_up: int = 3
    """It stops once so many offers have led to trials."""
    most_loss_saved: float = 0.5
    """Lower losses are about all that a purchase can earn, and it saves at most this share."""
    least_violation: float = 0.01
    """From a design that holds, this much violation costs all the money at stake."""

    # Within a round.
    most_of_worst: float = 0.5
    """A move that mended this share of the worst place is measured again with the new ones."""
    descent_steps: int = 3
    retunings: int = 3
    """How often the turns of a proposal are adjusted to what its trial showed."""
    checks: int = 2
    """How often a proposal's dear moves that were measured in a batch are measured alone."""
    checked_at_once: int = 4
    dear: float = 0.05
    """As a share of the money at stake."""

    # From round to round.
    most_in_a_row: int = 20
    overtime: float = 1.4
    """A way to a cheaper plan that has been begun may go on to this multiple of `rounds`."""
    spared_singly: int = 3
    """Of each kind, the search does without so many of the dearest purchases in turn."""
    cutbacks_per_move: int = 3
    replays_per_tightening: int = 3
    most_waivers: int = 4
    """After this many, every place that is broken with no plan is waived."""

    # Where a replay shows what the trials missed.
    most_misses: int = 8
    kept_for_misses: float = 0.6
    """A share of `most_trials`."""
    near: float = 1.0
    """A design that misses by less at the edges of the bands may well hold on every day."""
    unsteady_from: float = 6.0
    """Half a narrow band. A larger miss is not explained by where a regulator stood."""

    # Timing under growth.
    timed_singly: int = 8
    """The dearest changes get a search of their own. Other local ones are timed together."""
    timing_passes: int = 3
    timetables: int = 3
    """How many are replayed before all is bought at once."""
    cap_halvings: int = 9

    # Batteries in place of other measures.
    optimism: float = 0.5
    """A design is passed over if it would lose even with its battery at this share of the guess."""
    smallest_share: float = 0.05
    """No battery is tried in place of what costs less than this share of the money at stake."""
    finest_depth: float = 0.01
    """Of the caps that share a surplus with a battery."""
    most_resizings: int = 4
    larger: float = 1.04
    """Where a day that was sized for fails among the others, the batteries grow by this factor."""
    controller_repairs: int = 8
    coarse: float = 1.3
    """The first factor by which batteries are made larger or smaller under the controller."""

    @property
    def cutbacks(self) -> int:
        """How many are tried from one design."""
        return self.cutbacks_per_move * self.moves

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
        resizings = max(round(min(2 + 2_000 / work, 8) * effort), 1)
        return cls(moves, rounds, replays, sizings, iterations, lead, resizings, most_trials)
