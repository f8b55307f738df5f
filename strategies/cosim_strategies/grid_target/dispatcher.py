"""The `grid-target` dispatcher."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import numpy as np

import cosim
from cosim_strategies.common import check_buses, refuse
from cosim_strategies.grid_target import energy
from cosim_strategies.grid_target.needs import Needs, needs_of
from cosim_strategies.grid_target.options import TargetOptions
from cosim_strategies.grid_target.outlook import charges_of, outlook_of
from cosim_strategies.grid_target.protected import protected, rated_kva
from cosim_strategies.grid_target.response import Guard, respond
from cosim_strategies.grid_target.sheet import day_settings, fixed_settings

_ALIKE = 0.4
"""Low enough for "l1" to be near "line.l1"."""
_SLACK_SHARE = 4e-3
"""Of the batteries' kVA. It is twice what the loop may leave unsettled."""


class GridTarget(cosim.Feedback):
    """Hold the import to a target and the feeder to its limits, from what a site can measure."""

    Options = TargetOptions
    needs = ("price",)
    options: TargetOptions

    def check(self, study: cosim.Study) -> None:
        if study.plan.measures:  # They may add buses and ratings.
            return
        rated, buses = study.feeder.ratings.index, {}
        for number, name in enumerate(self.options.watch):
            if name.lower().partition(".")[0] in study.feeder.buses:
                buses[f"watch[{number}]"] = name
            elif name.lower() not in rated:
                places = [*rated, *study.feeder.buses]
                near = " or ".join(get_close_matches(name.lower(), places, cutoff=_ALIKE))
                fix = f"Did you mean {near}?" if near else "Name one of the model's."
                raise refuse(f"watch[{number}]", f'there is no bus or rated element "{name}"', fix)
        check_buses(study, buses)

    def watches(self, forecast: cosim.Forecast) -> Sequence[str]:
        own = [battery.bus for battery in forecast.batteries]
        self._watched = list(dict.fromkeys([*own, *protected(forecast), *self.options.watch]))
        return self._watched

    def start_day(self, forecast: cosim.Forecast) -> None:
        assert forecast.gains
        self._gains = forecast.gains(self.sensors)
        self._guard, self._charges = self._guard_of(forecast), charges_of(forecast)
        self._paid_kw = np.array([charge.paid_kw for charge in self._charges], dtype=np.float64)
        self._voltage_gain = np.ones(len(self.sensors.points))
        self._imports_kw: list[float] = []
        self._step = -1
        self._before: cosim.Reading

    def respond(self, reading: cosim.Reading) -> cosim.Setpoints:
        if reading.step != self._step:
            self._begin_step(reading)
        known = self._before, self._aims, self._voltage_gain, self._answers
        kw, kvar, is_settled = respond(self._guard, self._outlook, reading, *known)
        self._before = reading
        if not is_settled:
            self._answers += 1
            self._asked = cosim.Setpoints(kw.tolist(), kvar.tolist())
        return self._asked

    def sheet(self) -> Mapping[str, str]:
        none = np.zeros((1, len(self.forecast.batteries)))
        self._look_ahead(Needs(np.zeros((1, self.forecast.steps)), none, none))
        fixed = fixed_settings(self.forecast, self.options, self._guard, self._watched)
        return fixed | day_settings(self._outlook, self.forecast)

    def _begin_step(self, reading: cosim.Reading) -> None:
        if reading.step:
            self._note_import(self._before.grid_kw)
        else:
            known = self._gains, self.options.caution
            self._look_ahead(needs_of(self.forecast, self._guard, reading, *known))
        self._step, self._before, self._answers = reading.step, reading, 0
        idle_kw = reading.grid_kw + sum(reading.battery_kw.tolist())
        ahead = energy.targets(self._outlook, reading.step, idle_kw, reading.soc, self._paid_kw)
        self._aims = ahead[0].item(0), ahead[1].item(0), ahead[2].item(0)

    def _look_ahead(self, needs: Needs) -> None:
        known = self._gains, self._guard, self._charges
        self._outlook = outlook_of(self.forecast, *known, needs, self.options.wear_cost_per_kwh)

    def _guard_of(self, forecast: cosim.Forecast) -> Guard:
        options, limits, study = self.options, forecast.limits, forecast.study
        gains, elements, ratings = self._gains, self.sensors.elements, study.feeder.ratings
        kva = np.array([battery.rated_kva for battery in forecast.batteries], dtype=np.float64)
        # A battery on one phase puts all its current on that phase of an element.
        legs = [len(study.feeder.legs(battery.bus)) for battery in forecast.batteries]
        uneven = np.maximum(
            np.outer([ratings.elements[n].phases for n in elements], 1 / np.array(legs)), 1
        )
        head_phases = len(study.feeder.buses[study.feeder.head_bus].phases)
        by_phase = limits.reverse_flow == "forbidden-per-phase"
        low_pu, high_pu = limits.v_min_pu + options.margin_pu, limits.v_max_pu - options.margin_pu
        # A regulator that is set beyond a limit would only tap against the battery.
        set_pu, half_band_pu = gains.regulated_pu.T
        return Guard(
            kva=kva,
            kvar_allowed=float(options.reactive_power),
            kvar_shares=gains.kvar_shares * options.supply_kvar,
            slack_kw=_SLACK_SHARE * float(kva.sum()),
            most_import_kw=float(limits.import_kw),
            may_export=limits.reverse_flow == "allowed",
            phase_shares=np.ascontiguousarray(forecast.phase_shares.T[: head_phases * by_phase]),
            low_pu=np.where(set_pu < limits.v_min_pu, set_pu - half_band_pu, low_pu),
            high_pu=np.where(set_pu > limits.v_max_pu, set_pu + half_band_pu, high_pu),
            deadband_pu=options.margin_pu / 2,
            pu_per_kw=np.ascontiguousarray(gains.pu_per_kva.real),
            pu_per_kvar=np.ascontiguousarray(gains.pu_per_kva.imag),
            rated_kva=np.array([rated_kva(study, n) for n in elements], dtype=np.float64),
            allowed=limits.allowed_loading(ratings, forecast.day)[elements],
            flow_per_kw=np.ascontiguousarray(gains.flow_per_kw * uneven),
        )

    def _note_import(self, grid_kw: float) -> None:
        """A peak that the meter has recorded is paid for, so holding a lower one earns nothing."""
        self._imports_kw.append(grid_kw)
        for number, (during, _, window, _) in enumerate(self._charges):
            if during[self._step] and not len(self._imports_kw) % window:
                demand_kw = sum(self._imports_kw[-window:]) / window
                self._paid_kw[number] = max(self._paid_kw[number], demand_kw)
