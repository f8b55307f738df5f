"""A plan with its solved days, and all that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.economics.appraisal import Appraisal, appraise
from cosim.economics.benefits import yearly_gains
from cosim.economics.costs import Duty, duties
from cosim.model.arrays import Floats
from cosim.model.checks import Check, Violation, checks, operated
from cosim.model.envelope import Envelope, envelope_of, most_loading
from cosim.model.failure import NO_FAILURE, Failure
from cosim.model.figures import Figures, day_figures, weighted_figures
from cosim.model.limits import Limits
from cosim.model.midnight import needed_drifts, returned_share
from cosim.model.plan import Plan
from cosim.model.runs import DayRun, clock, merge_summaries
from cosim.model.study import Day, Study


@dataclass(frozen=True, eq=False)
class Solution:
    """A plan solved on each of the study's days."""

    study: Study
    """The study, with the plan's measures built into its feeder."""
    limits: Limits
    """The limits that the plan is judged by."""
    plan: Plan
    """All the units of the case: the scenario's own, then a planner's.

    Under `[growth]`, its batteries are those in service in this year. A retired one is in the
    plans of `earlier`.
    """
    days: tuple[DayRun, ...]
    """The solved days, in the order of `study.days`."""
    without: tuple[DayRun, ...]
    """The same days in the `renewables` case."""
    earlier: tuple[Solution, ...] = ()
    """Under `[growth]`, the milestone years before this one, which is the last.

    They count in `failure`, `violation`, `violations` and `economics`.
    """
    # The fields from here on are for cosim alone, and no part of the public API.
    other_ages: tuple[tuple[Plan, tuple[DayRun, ...]], ...] = ()
    """The same plan with newer or more faded batteries, each with its solved days.

    It is empty while `Objective.score` runs.
    """
    grown_ages: tuple[Solution, ...] = ()
    """Under `[growth]`, in place of `other_ages`: the plan with worn-out and with new batteries."""
    idle: tuple[DayRun, ...] = ()
    """The days with the plan's measures alone, if it has both measures and batteries."""
    as_given: Study | None = None
    """`study` before the plan's measures, if it has any."""

    @property
    def failure(self) -> Failure:
        """Why a day has no result, or an empty string if every day has one."""
        for one in (*self.earlier, self):
            if reason := next((run.failure for run in one.days if run.failure), None):
                return reason.after(f"year {one.study.year}, ") if self.study.growth else reason
        return NO_FAILURE

    @cached_property
    def _retired(self) -> list[Duty]:
        """The batteries that are gone by this year, each in the last year in which it served."""
        return [
            duty
            for one in self.earlier
            for duty in duties(one.plan, one.days)
            if duty.battery.retired == one.study.year + 1
        ]

    @property
    def duties(self) -> list[Duty]:
        """Each battery of `whole_plan`, with the days of the last year in which it serves."""
        return [*duties(self.plan, self.days), *self._retired]

    @property
    def whole_plan(self) -> Plan:
        """`plan`, and after its batteries those that have been retired."""
        return self.plan.plus(Plan(tuple(duty.battery for duty in self._retired)))

    @cached_property
    def _checked(self) -> list[tuple[Day, DayRun, list[Check]]]:
        return [
            (day, run, list(checks(self.limits, self.study.feeder, day.name)))
            for day, run in zip(self.study.days, self.days, strict=False)
        ]

    @cached_property
    def day_figures(self) -> list[Figures]:
        """The figures of each day, such as `loss_kwh`, by their names in `summary.json`."""
        batteries, hours = self.plan.batteries, self.study.step_hours
        return [day_figures(run, batteries, own, hours) for _, run, own in self._checked]

    @cached_property
    def figures(self) -> Figures:
        """The figures of all days together, as under `weighted` in `summary.json`.

        Energies are weighted means per day. Peaks, voltages and loadings are the worst of any day.
        """
        return weighted_figures(self.day_figures, [day.weight for day in self.study.days])

    @cached_property
    def earned_share(self) -> float:
        """The share of the batteries' work that can repeat, on the worst day; scale gains by it.

        It is below one if they discharge more than they charged, or charge more than they return.
        """
        return returned_share(self.study, self.plan.batteries, self.days)

    @cached_property
    def _unrepeatable(self) -> list[Violation]:
        if self.failure:
            return []
        study, own = self.study, [own for _, _, own in self._checked]
        midnight = clock(study.steps, study.step_minutes)
        return [
            Violation(
                "repeatable",
                d.day,
                midnight,
                d.battery,
                d.soc_end,
                d.soc_start,
                d.needed_soc,
                d.steps,
            )
            for d in needed_drifts(
                study, self.plan.batteries, self.days, self.idle or self.without, own
            )
        ]

    @cached_property
    def _tripped(self) -> list[Violation]:
        """Each device on the first day by whose end it has operated."""
        first: dict[str, str] = {}
        for day, run, _ in self._checked:
            first = dict.fromkeys(run.tripped, day.name) | first
        midnight = clock(self.study.steps, self.study.step_minutes)
        return [operated(what, day, midnight) for what, day in first.items()]

    @cached_property
    def violation(self) -> float:
        """One number for how far the limits are broken, which is zero if they all hold.

        It is the sum, over days and limits, of (worst excess + mean excess) ÷ a scale. The scale is
        0.1 pu for a voltage, the feeder's nominal load for a flow, and one for a loading.
        """
        # Energy that isn't returned counts like a flow: by its mean power, against the load.
        kwh = {battery.name: battery.kwh for battery in self.plan.batteries}
        unreturned_kwh = sum(found.excess * kwh[found.where] for found in self._unrepeatable)
        size = unreturned_kwh / 24 / max(self.study.feeder.load_kw, 1.0) + len(self._tripped)
        for _, run, own in self._checked:
            for check in own:
                if (excess := check.excess(run)).any():
                    size += float(excess.max() + excess.mean()) / check.scale
        return size + sum(one.violation for one in self.earlier)

    @cached_property
    def violations(self) -> list[Violation]:
        """The worst moment of each broken limit on each day."""
        found = []
        for day, run, own in self._checked:
            for check in own:
                excess = check.excess(run)
                if excess.any():
                    step = int(excess.argmax())
                    violation = Violation(
                        limit=check.limit,
                        day=day.name,
                        time=clock(step, self.study.step_minutes),
                        **check.at(self.study.feeder, run, step)._asdict(),
                        excess=float(excess[step]),
                        steps=int((excess > 0).sum()),
                    )
                    found.append(violation)
        found += self._unrepeatable + self._tripped
        if self.study.growth:
            found = [replace(violation, year=self.study.year) for violation in found]
        return [*(violation for one in self.earlier for violation in one.violations), *found]

    @cached_property
    def _voltage_summary_pu(self) -> Floats:
        days = [run.voltage_summary_pu for run in self.days if run.voltage_summary_pu is not None]
        return merge_summaries(days).astype(np.float64)

    @property
    def voltage_range_pu(self) -> Floats:
        """The lowest and highest voltage of each of `Feeder.points`, 2 × points.

        It is not available while `Objective.score` runs. [pu]
        """
        return self._voltage_summary_pu[:2]

    @property
    def voltage_mean_pu(self) -> Floats:
        """The weighted mean voltage of each of `Feeder.points`.

        It is not available while `Objective.score` runs. [pu]
        """
        return np.asarray(self._voltage_summary_pu[2])

    @cached_property
    def peak_loading(self) -> Floats:
        """Each day's peak of each of `Feeder.ratings.elements`, as a share of its rating.

        The array is days × elements. While `Objective.score` runs, it is available only if a
        loading limit is `"rating"`.
        """
        return np.array([run.loading.peak for run in self.days if run.loading])

    @cached_property
    def envelope(self) -> Envelope:
        """The extremes of all the days by place, and the flows of their steps end to end.

        It is of this year alone, and is not available while `Objective.score` runs.
        """
        built = self.study.feeder
        most = [most_loading(self.limits, built.ratings, day.name) for day in self.study.days]
        return envelope_of((self.as_given or self.study).feeder, built, self.days, most)

    @cached_property
    def economics(self) -> Appraisal:
        """What the plan costs and earns, against the same days without it."""
        earned = {one.study.year: one._earned for one in self.earlier}
        at_ages = [
            {one.study.year: one._earned for one in (*aged.earlier, aged)}
            for aged in self.grown_ages
        ]
        solved = self.without, self.days, self.other_ages, self.idle
        return appraise(self.study, self.limits, self.plan, *solved, earned, at_ages, self._retired)

    @property
    def _earned(self) -> float:
        gains = yearly_gains(self.study, self.limits, self.plan, self.without, self.days)
        return sum(gains.benefits.values())
