"""Energy at midnight: what batteries take from the days around them, or leave to them.

A day stands for many like it, and so does a run of days whose charge is carried. It can repeat
only if each battery ends where it began.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.battery import Bank, soc_change
from cosim.model.checks import Check, RowCheck
from cosim.model.plan import Battery
from cosim.model.runs import DayRun, Row
from cosim.model.series import DAYS_PER_YEAR
from cosim.model.study import Study

_ROUNDING_SOC = 1e-7
# As a share of capacity. A schedule that is rounded, or a limit that is met exactly, leaves less.
_TOLERANCE_SOC = 1e-4
_DAYS_PER_WEEK = 7


def _changes(study: Study, batteries: Sequence[Battery], runs: Sequence[DayRun]) -> Floats:
    """Each step's change in state of charge: batteries × spans that must repeat × steps."""
    kw = np.hstack([run.batteries.kw for run in runs])
    change = soc_change(Bank.of(batteries), kw, study.step_hours)
    if not study.carry_soc:
        return change.reshape(len(batteries), len(runs), study.steps)
    # Energy stored on a rare day can't be spent on a common one each time that it comes round.
    times = np.repeat([day.weight * len(runs) for day in study.days], study.steps)
    return np.asarray((change * times)[:, None, :])


def _drifting(change: Floats) -> tuple[Floats, Floats]:
    """The size of each span's drift, and how far each of its steps moves in that direction."""
    drift = change.sum(axis=2, keepdims=True)
    size = np.where(np.abs(drift) > _ROUNDING_SOC, np.abs(drift), 0.0)
    return size, np.maximum(change * np.sign(drift), 0)


def unreturned_kw(study: Study, batteries: Sequence[Battery], runs: Sequence[DayRun]) -> Floats:
    """The part of each battery's power that can't be repeated: batteries × steps of all days.

    It is the last discharge of a battery that ends low, and the last charge of one that ends high.
    Without it the battery keeps to its window, and ends where it began.
    """
    kw = np.hstack([run.batteries.kw for run in runs])
    drift, along = _drifting(_changes(study, batteries, runs))
    if not drift.any():
        return np.zeros(kw.shape)
    later = along[:, :, ::-1].cumsum(axis=2)[:, :, ::-1] - along
    share = np.clip(drift - later, 0, along) / np.where(along > 0, along, 1)
    return np.asarray(kw * share.round(12).reshape(kw.shape))


def returned_share(study: Study, batteries: Sequence[Battery], runs: Sequence[DayRun]) -> float:
    """The share of discharge that was charged, or of charge that is discharged, at its worst."""
    if not batteries:
        return 1.0
    change = _changes(study, batteries, runs)
    kwh = np.array([battery.kwh for battery in batteries])
    drift = change.sum(axis=2)
    shares = [1.0]
    for sign in (-1, 1):
        left_kwh = kwh @ np.where(sign * drift > _ROUNDING_SOC, sign * drift, 0)
        moved_kwh = kwh @ np.maximum(sign * change, 0).sum(axis=2)
        shares += (1 - left_kwh[left_kwh > 0] / moved_kwh[left_kwh > 0]).tolist()
    return max(min(shares), 0.0)


class Drift(NamedTuple):
    """A battery that would run full or empty, and then break a limit, if its days repeated."""

    battery: str
    day: str
    soc_start: float
    soc_end: float
    needed_soc: float
    """The part of the drift that the limits depend on."""
    steps: int
    """In how many steps the limits need that power."""


def needed_drifts(
    study: Study,
    batteries: Sequence[Battery],
    runs: Sequence[DayRun],
    without: Sequence[DayRun],
    checks: Sequence[Sequence[Check]],
) -> Iterator[Drift]:
    """A drift is harmless if the battery could do that much less in steps where no limit needs it.

    Carried days repeat as a whole.
    """
    if not batteries:
        return
    count, bank = len(runs), Bank.of(batteries)
    for span in [range(count)] if study.carry_soc else [range(n, n + 1) for n in range(count)]:
        own = [runs[n].batteries for n in span]
        starts, end = np.array([one.soc_start for one in own]), own[-1].soc[:, -1]
        # The first days may be spent settling, so only an end beyond all earlier midnights counts.
        # In a year that can't show a trend, since its last midnight may follow its hardest evening.
        drift = end - np.clip(end, starts.min(axis=0), starts.max(axis=0))
        trends = [(drift, span[-1:])] if len(span) < DAYS_PER_YEAR else []
        if len(span) > 1:
            soc = np.column_stack([starts[0], *(one.soc for one in own)])
            trends.append((np.array([_never_regained(row, study.steps) for row in soc]), span))
        found: dict[int, Drift] = {}
        for drift, days in trends:
            if np.abs(drift).max() <= _TOLERANCE_SOC:
                continue
            first = runs[days[0]].batteries.soc_start
            kw = np.hstack([runs[n].batteries.kw for n in days])
            change = soc_change(bank, kw, study.step_hours) * np.sign(drift)[:, None]
            along = np.maximum(change, 0)
            spare = np.hstack(
                [_spare_share(study, batteries, runs[n], without[n], checks[n]) for n in days]
            )
            needed = np.abs(drift) - along @ spare
            for index in np.flatnonzero(needed > _TOLERANCE_SOC).tolist():
                socs = float(first[index]), float(end[index]), float(needed[index])
                steps = int(((along[index] > 0) & (spare < 1)).sum())
                day = study.days[span[-1]].name
                found.setdefault(index, Drift(batteries[index].name, day, *socs, steps))
        yield from found.values()


def _never_regained(soc: Floats, steps: int) -> float:
    """The part of a battery's net change over many days that it shows no sign of undoing.

    One that ends lower is judged by its fullest moment in the last week, against that of the first
    week. If the first may have been spent settling, the second counts in its place.
    """
    net = float(soc[-1] - soc[0])
    level = -np.sign(net) * soc
    if np.diff(level).clip(0).sum() < abs(net):  # Less than half of what was taken is put back.
        return net
    days = len(soc) // steps
    week = steps * min(_DAYS_PER_WEEK, days // 2)
    first, second = level[: week + 1].max(), level[week : 2 * week + 1].max()
    early = min(first, second) if days * steps > 2 * week + steps else first
    return float(np.sign(net) * np.clip(early - level[-week - 1 :].max(), 0, abs(net)))


def _spare_share(
    study: Study,
    batteries: Sequence[Battery],
    run: DayRun,
    without: DayRun,
    checks: Sequence[Check],
) -> Floats:
    """The share of the batteries' power that each step could do without, by interpolation."""
    idle, kw = without.table.copy(), run.batteries.kw
    # `without` lacks the plan's generators too, but for the flows that is easily put right.
    phases = slice(Row.PHASE_A_KW, Row.PHASE_C_KW + 1)
    shares = np.array([study.feeder.phase_shares(battery.bus) for battery in batteries])
    idle[Row.GRID_KW], idle[phases] = run.grid_kw + kw.sum(axis=0), run.phase_kw + shares.T @ kw
    spare = np.ones(study.steps)
    for check in checks:
        if not isinstance(check, RowCheck):
            # "rating" needs the power only in steps where it is broken without the batteries.
            spare[check.excess(without) > 0] = 0
            continue
        room = np.maximum(check.sign * (check.bound - run.table[check.row]) + check.tolerance, 0)
        worsening = check.sign * (idle[check.row] - run.table[check.row])
        tight = worsening > room
        spare[tight] = np.minimum(spare[tight], room[tight] / worsening[tight])
    return spare
