"""Solving a plan's measures on a few steps of any days, at both edges of the controls' bands."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.engine.batch import LANES, Unsupported
from cosim.engine.session import LOCK
from cosim.model.arrays import Floats
from cosim.model.day_profiles import stacked
from cosim.model.envelope import Envelope, envelope_of, most_loading
from cosim.model.limits import Limits
from cosim.model.loading import Ratings
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.series import resample
from cosim.model.study import Day, Model, Study, without_generators
from cosim.simulation import apply_plan
from cosim.simulation.generation import all_generators
from cosim.simulation.loop import DayLoop, Detail, solve_day

MOST_STEPS = 1440
_DAY_S = 86400
_FLOWS = ("grid_kw", "phase_kw", "loss_kw", "load_kw", "generation_kw")


class Probe:
    """The steps as one made-up day, which a solver takes as it would any other."""

    def __init__(
        self, study: Study, steps: Sequence[tuple[Day, int]], limits: Limits, on_batch: bool
    ) -> None:
        """`limits` has what each element may carry by the number of the step, as the day's name."""
        self._study = replace(study, days=(), series={}, day_series=(), carry_soc=False)
        self._limits, self._on_batch, self._count = limits, on_batch, len(steps)
        # OpenDSS needs a whole number of seconds to a step, and the batch solver full lanes.
        sizes = range(LANES, MOST_STEPS + 1, LANES)
        size = next(n for n in sizes if n >= len(steps) and not _DAY_S % n)
        self._numbers = np.minimum(np.arange(size), len(steps) - 1)
        padded = [steps[number] for number in self._numbers]
        self._steps = np.array([step for _, step in padded])
        names = [name for name in steps[0][0].profiles if all(name in d.profiles for d, _ in steps)]
        table = [stacked(day.profiles, names, study.steps)[:, step] for day, step in padded]
        self._profiles = dict(zip(names, np.transpose(table), strict=True))

    def solve(self, plan: Plan) -> tuple[Envelope, Envelope] | None:
        """With the controls at their low edge, and at their high one. Batteries stay idle."""
        given, built = self._study, apply_plan.upgraded(self._study, plan.measures)
        order = np.arange(len(self._steps))
        runs = self._runs(built, plan)
        if any(run.failure for run in runs):
            return None
        ratings = built.feeder.ratings
        is_as_given = ratings.elements == given.feeder.ratings.elements
        most = self._as_given if is_as_given else self._most_loading(ratings)
        low, high = (
            _at_steps(envelope_of(given.feeder, built.feeder, [run], [most[own]]), own, self._count)
            for run, own in zip(runs, (order, order[::-1]), strict=True)
        )
        return low, high

    @cached_property
    def _as_given(self) -> Floats:
        return self._most_loading(self._study.feeder.ratings)

    def _most_loading(self, ratings: Ratings) -> Floats:
        limits = self._limits.for_ratings(self._study.feeder.ratings, ratings)
        by_step = [most_loading(limits, ratings, str(number)) for number in range(self._count)]
        return np.array(by_step)[self._numbers]

    def _runs(self, built: Study, plan: Plan) -> tuple[DayRun, DayRun]:
        """The second has the steps in reverse.

        As the load rises, taps and capacitors lag behind and voltages are low. As it falls they
        are high. Each regulator is also held at that edge of its band.
        """
        rising = self._made_up(built, plan, 1)
        if self._on_batch:
            from cosim.simulation.batch import BatchStudy  # numba is slow to import

            with suppress(Unsupported):
                return BatchStudy(rising, loading=True, by_element=True).at_edges()
        return _in_opendss(rising, high=False), _in_opendss(self._made_up(built, plan, -1), True)

    def _made_up(self, built: Study, plan: Plan, way: int) -> Study:
        profiles = {name: values[::way].copy() for name, values in self._profiles.items()}
        units = []
        for unit in all_generators(built, plan):
            if isinstance(unit.profile, tuple):
                own = resample(unit.profile, built.steps)[self._steps[::way]]
                unit = replace(unit, profile=tuple(own.tolist()))
            units.append(unit)
        day = Day("of chosen steps", 1.0, None, profiles, profiles)
        model = _in_steps(built.model, len(self._steps))
        return replace(without_generators(built), model=model, days=(day,), pv=tuple(units))


def _in_opendss(study: Study, high: bool) -> DayRun:
    with LOCK:
        loop = DayLoop(study, study.days[0], Plan(), None, Detail.FIGURES)
        loop.start()
        if held := study.model.controls and bool(loop.circuit.gauges.regulators):
            loop.circuit.hold_edge(high)
        while not loop.done:
            loop.step()
        run = loop.finish()
    if held and run.failure:  # So narrow a band may be all that keeps the controls from resting.
        return solve_day(study, study.days[0], Plan(), None, Detail.FIGURES)
    return run


def _in_steps(model: Model, steps: int) -> Model:
    if built := model.built:
        before, untuned = (_in_steps(own, steps) for own in (built.before, built.untuned))
        built = built._replace(before=before, untuned=untuned)
    fingerprint = f"{model.fingerprint} in {steps} steps"
    return replace(model, steps=steps, fingerprint=fingerprint, built=built)


def _at_steps(envelope: Envelope, order: Any, count: int) -> Envelope:
    """With the flows in the order in which the steps were asked for."""
    return replace(envelope, **{n: getattr(envelope, n)[..., order[:count]] for n in _FLOWS})
