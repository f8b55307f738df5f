"""Scaling the loads so that the base case gives what was measured at the feeder head.

A day is solved, each step's factors are corrected by its gap, and the day is solved again. Whole
days are repeated, since a tap or a capacitor that moves at one step changes all those after it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cosim.engine.batch import LANES
from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.day_profiles import with_profiles, without_meters
from cosim.model.limits import Limits, LimitSettings
from cosim.model.measured import TOLERANCE, FeederHead, gap_shares, head_of
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, DayRun, clock
from cosim.model.study import Day, Study, as_forecast, without_generators
from cosim.replay.day_order import LONG_FROM_DAYS, solve_days
from cosim.replay.solvers import Asked, Solver
from cosim.simulation.baseline import Baseline
from cosim.simulation.loop import solve_day
from cosim.words import counted, some
from cosim.workers.engine_tasks import unmodelled_by_batch
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

if TYPE_CHECKING:
    from cosim.simulation.batch import BatchStudy

_AIMS = TOLERANCE * np.array([0.1] * 5 + [0.3] * 3 + [0.6] * 4 + [0.9] * 8)
"""For each round, the gap from which a step is corrected. It widens, since the measured value may
lie between what two taps give, and a step that never rests keeps the later ones moving."""
_STEEPEST = 2.0
"""The most that the head is taken to rise for each kW of load."""
_BACKING_OFF = 0.5
_WIDEST_STEP = 0.05
"""No tap or capacitor changes the kW at the head by more than this share."""


@dataclass(frozen=True, eq=False)
class FittedDay(DayRun):
    factors: Floats = field(default_factory=lambda: np.zeros(0))
    """Of the sharing loads' kW and of their kvar, by step."""


class _DayFit:
    """The factors of one day, as they are corrected."""

    def __init__(self, head: FeederHead, day: Day) -> None:
        self._head, self._day, self._measured = head, day, head.measured(day.profiles)
        self._unscaled = unscaled = head.unscaled(day.profiles)
        self._per_unit = np.divide(1, unscaled, out=np.zeros_like(unscaled), where=unscaled != 0)
        # The kW and kvar that the sharing loads are set to draw.
        kw = np.maximum(self._measured[0] - head.others(day.profiles), 0)
        self._set = kw * self._per_unit[0] * unscaled
        self._most_kw = np.inf
        self._pace, self._last_gap = np.ones_like(self._measured), np.zeros_like(self._measured)
        self._score = (np.inf, np.inf)
        self.best: FittedDay | None = None

    @property
    def _factors(self) -> Floats:
        factors: Floats = self._set * self._per_unit
        return factors if self._head.has_kvar else factors[[0, 0]]

    def day(self) -> Day:
        scaled = self._head.scaled(self._day.profiles, self._factors)
        profiles = with_profiles(self._day.profiles, scaled)
        return replace(self._day, profiles=profiles, forecast=profiles)

    def correct(self, run: DayRun, aim: float) -> bool:
        """Take in the solution of `day()`. Returns whether there is a better one to try."""
        own = {one.name: getattr(run, one.name) for one in fields(run)}
        fitted = FittedDay(**own, factors=self._factors)
        if run.failure:
            self.best = self.best if self._score[0] < np.inf else fitted
            return self._back_off(run.failure.step)
        simulated = head_of(run, self._head)
        shares, gap = gap_shares(self._measured, simulated), self._measured - simulated
        if (score := ((shares > TOLERANCE).sum(), shares.clip(max=1).sum())) < self._score:
            self.best, self._score = fitted, score
        is_open = shares > aim
        is_overshot = (gap * self._last_gap < 0) & (np.abs(gap) > np.abs(self._last_gap) / 2)
        self._pace[is_open & is_overshot] /= 2
        self._last_gap = gap
        change = np.where(is_open, self._pace * gap, 0) * (self._unscaled != 0)[: len(gap)]
        # Losses grow with the square of the flow.
        marginal = 2 * run.loss_kw / np.maximum(np.abs(self._set[0]), run.loss_kw + 1e-9)
        change[0] /= np.where(simulated[0] > 0, np.minimum(1 + marginal, _STEEPEST), 1)
        before = self._set.copy()
        self._set[: len(gap)] += change
        self._set[0] = self._set[0].clip(0, self._most_kw)
        return not np.array_equal(before, self._set)

    def _back_off(self, step: int) -> bool:
        """No step may draw nearly as much as the one that had no solution."""
        if not self._set[:, step].any():
            return False
        self._most_kw = min(self._most_kw, _BACKING_OFF * self._set[0, step])
        self._set[1, step] *= _BACKING_OFF
        self._set[0] = self._set[0].clip(max=self._most_kw)
        return True


class _Fit(Solver):
    """Each day that it is asked for comes back as a `FittedDay`. It solves them in OpenDSS."""

    def solve(self, asked: Sequence[Asked]) -> list[DayRun]:
        head = self.study.measured.head
        assert head
        fits = [_DayFit(head, self.study.days[index]) for index, _ in asked]
        unsettled = [(fit, before) for fit, (_, before) in zip(fits, asked, strict=True)]
        for aim in _AIMS:
            runs = self._try([(fit.day(), before) for fit, before in unsettled])
            pairs = zip(unsettled, runs, strict=True)
            if not (unsettled := [one for one, run in pairs if one[0].correct(run, aim)]):
                break
        return [fit.best for fit in fits if fit.best]

    def _try(self, days: Sequence[tuple[Day, DayRun | None]]) -> list[DayRun]:
        """A memory that can't be read is let go, or each round would play all days before."""
        runs = (
            solve_day(self.study, day, Plan(), start=before.ending if before else None)
            for day, before in days
        )
        return [replace(run, ending=run.ending and run.ending.snapshot) for run in runs]


class _BatchFit(_Fit):
    @property
    def lanes(self) -> int:
        return LANES

    def _try(self, days: Sequence[tuple[Day, DayRun | None]]) -> list[DayRun]:
        from cosim.simulation.batch import Lane  # numba is slow to import

        idle = BatteryRun.idle(0, self.study.steps)
        lanes = [
            Lane(number, Plan(), idle, before.lane_ending if before else None)
            for number, (_, before) in enumerate(days)
        ]
        return self._batch.on([day for day, _ in days]).solve(lanes)

    @cached_property
    def _batch(self) -> BatchStudy:
        from cosim.simulation.batch import BatchStudy

        return BatchStudy(self.study)


def with_head_fitted(
    study: Study, pool: Pool, progress: Progress, known: MutableMapping[str, FittedDay]
) -> Study:
    """The study in which the loads are scaled, on each day and in its forecast.

    `known` keeps the days for the scenario's variants.
    """
    if not (head := study.measured.head):
        return study
    actual = _fit(study, study.days, "the feeder head", pool, progress, known)
    foreseen = actual
    if any(day.forecast is not day.profiles for day in study.days):
        forecasts = tuple(map(as_forecast, study.days))
        foreseen = _fit(study, forecasts, "its forecast", pool, progress, known)
    days = []
    for day, run, expected in zip(study.days, actual, foreseen, strict=True):
        forecast = profiles = with_profiles(day.profiles, head.scaled(day.profiles, run.factors))
        if day.forecast is not day.profiles:
            forecast = with_profiles(day.forecast, head.scaled(day.forecast, expected.factors))
        days.append(replace(day, profiles=profiles, forecast=forecast))
    unmatched = _unmatched(study, head, actual)
    return replace(
        study,
        days=tuple(days),
        measured=replace(study.measured, unmatched=unmatched),
        warnings=(*study.warnings, unmatched) if unmatched else study.warnings,
    )


def _fit(
    study: Study,
    days: tuple[Day, ...],
    what: str,
    pool: Pool,
    progress: Progress,
    known: MutableMapping[str, FittedDay],
) -> list[FittedDay]:
    # The batch solver knows the model's own storage only as OpenDSS has run it.
    on_batch = len(days) >= LONG_FROM_DAYS and "storage" not in study.feeder.counts
    on_batch = on_batch and not unmodelled_by_batch(study.model, pool)
    keys = [_key(study, day.date, day.profiles, on_batch) for day in days]
    if study.carry_soc:  # Each day depends on the others.
        whole = hashlib.sha256("".join(keys).encode()).hexdigest()
        keys = [f"{whole} {number}" for number in range(len(days))]
    if wanted := {key: day for key, day in zip(keys, days, strict=True) if key not in known}:
        base = replace(
            without_generators(study),
            days=tuple(wanted.values()),
            limits=LimitSettings(),
            series={},
            day_series=(),
            past=None,
            tariff=None,
        )
        solver = (_BatchFit if on_batch else _Fit)(Baseline(base, Limits(), (), ()))
        progress.stage(f"Matching {what}", len(wanted))
        for key, run in zip(wanted, progress.each(solve_days(solver, pool)), strict=True):
            assert isinstance(run, FittedDay)
            if run.failure:
                fix = " ".join(["Check its unit and scale.", *study.measured.doubts])
                raise InputError(Problem(f"the feeder has no solution on {run.failure}", fix))
            known[key] = run
    return [known[key] for key in keys]


def _key(study: Study, date: object, profiles: Mapping[str, Floats], on_batch: bool) -> str:
    digest = hashlib.sha256(f"{study.model.fingerprint} {date} {on_batch}".encode())
    for name, values in without_meters(profiles).items():
        digest.update(name.encode() + values.tobytes())
    return digest.hexdigest()


def _unmatched(study: Study, head: FeederHead, runs: Sequence[FittedDay]) -> str:
    """Where the base case is off the measured values, and why."""
    places: dict[str, list[tuple[float, str]]] = {}
    count = 0
    for day, run in zip(study.days, runs, strict=True):
        measured = head.measured(day.profiles)
        simulated = head_of(run, head)
        off = gap_shares(measured, simulated) > TOLERANCE
        count += int(off.any(axis=0).sum())
        for step in np.flatnonzero(off.any(axis=0)).tolist():
            row = int(off[:, step].argmax())
            wanted, got, unit = measured[row, step], simulated[row, step], ("kW", "kvar")[row]
            when = f"{day.date or day.name} {clock(step, study.step_minutes)}"
            place = f"{when} ({got:,.1f} {unit} for {wanted:,.1f})"
            why = _cause(row, got - wanted, wanted, run.factors[0, step])
            places.setdefault(why, []).append((-abs(got - wanted), place))
    if not count:
        return ""
    parts = (f"{why}: {some([p for _, p in sorted(own)])}." for why, own in places.items())
    return (
        f"The feeder head is not matched within {TOLERANCE:.0%} at {counted(count, 'step')} of"
        f" {len(runs) * study.steps:,}. {' '.join(parts)}"
    )


def _cause(row: int, excess: float, measured: float, kw_factor: float) -> str:
    if row == 0 and excess > 0 and kw_factor == 0:
        return (
            "The head is too high even with the sharing loads at zero, so a reading is bad, or the"
            " model lacks some generation"
        )
    if row == 0 and excess < -_WIDEST_STEP * abs(measured):
        return "The feeder can't carry so much, or the loads' own shapes are at zero"
    return "The measured value lies between what two taps or two states of a capacitor give"
