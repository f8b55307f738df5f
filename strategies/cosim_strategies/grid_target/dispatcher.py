"""The `grid-target` dispatcher."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

import cosim
from cosim_strategies.common import Floats, check_buses
from cosim_strategies.grid_target import energy
from cosim_strategies.grid_target.options import TargetOptions
from cosim_strategies.grid_target.outlook import (
    Need,
    charges_of,
    extremes,
    needs_of,
    outlook_of,
    stored_kwh,
)
from cosim_strategies.grid_target.protected import protected, rated_kva
from cosim_strategies.grid_target.response import Guard, Meters, respond
from cosim_strategies.grid_target.sheet import day_settings, fixed_settings

_SLACK_SHARE = 4e-3
"""Of the batteries' kVA. It is twice what the loop may leave unsettled."""
_CLEAR_MOVE_PU = 2e-4
_GAINS = (0.2, 2.0)
"""How far inverters and regulators may take a voltage's slope from that of the impedances."""


class GridTarget(cosim.Feedback):
    """Hold the import to a target and the feeder to its limits, from what a site can measure."""

    Options = TargetOptions
    needs = ("price",)
    options: TargetOptions

    def check(self, study: cosim.Study) -> None:
        rated, names = study.feeder.ratings.index, enumerate(self.options.watch)
        if not study.plan.measures:  # They may add buses and ratings.
            check_buses(study, {f"watch[{n}]": x for n, x in names if x.lower() not in rated})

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
        self._last: cosim.Reading | None = None

    def respond(self, reading: cosim.Reading) -> cosim.Setpoints:
        step, last = reading.step, self._last
        idle_kw = reading.grid_kw + sum(reading.battery_kw.tolist())
        if last is None:
            self._look_ahead(self._needs(reading))
        if last and last.step == step:
            self._learn_slopes(last, reading)
        else:
            if last:
                self._note_import(last)
            self._stored_kwh = stored_kwh(self.forecast, reading.soc)
            all_kwh = float(self._stored_kwh.sum())
            self._targets = energy.targets(self._outlook, step, idle_kw, all_kwh, self._paid_kw)
        self._last, (safe_kw, target_kw, reserve_kwh) = reading, self._targets
        powers = energy.powers_kw(self._outlook, step, idle_kw, self._stored_kwh, reserve_kwh[0])
        meters, levels_kw = Meters(*reading[2:]), (safe_kw, target_kw)
        kw, kvar = respond(self._guard, meters, *powers, levels_kw, self._voltage_gain)
        return cosim.Setpoints(kw.tolist(), kvar.tolist())

    def sheet(self) -> Mapping[str, str]:
        forecast = self.forecast
        self._look_ahead([])
        start = float(forecast.grid_kw[0]), float(stored_kwh(forecast, forecast.soc_start).sum())
        _, _, reserve_kwh = energy.targets(self._outlook, 0, *start, self._paid_kw)
        fixed = fixed_settings(forecast, self.options, self._guard, self._watched)
        return fixed | day_settings(self._outlook, start, self._paid_kw, reserve_kwh)

    def _look_ahead(self, needs: list[Need]) -> None:
        wear = self.options.wear_cost_per_kwh
        self._outlook = outlook_of(self.forecast, self._guard, self._charges, needs, wear)

    def _guard_of(self, forecast: cosim.Forecast) -> Guard:
        options, limits, study = self.options, forecast.limits, forecast.study
        gains, elements, ratings = self._gains, self.sensors.elements, study.feeder.ratings
        kva = np.array([battery.rated_kva for battery in forecast.batteries], dtype=np.float64)
        # A battery on one phase puts all its current on that phase of an element.
        legs = [len(study.feeder.legs(battery.bus)) for battery in forecast.batteries]
        uneven = np.maximum(np.outer([ratings.elements[n].phases for n in elements], 1 / np.array(legs)), 1)
        head_phases = len(study.feeder.buses[study.feeder.head_bus].phases)
        by_phase = limits.reverse_flow == "forbidden-per-phase"
        return Guard(
            kva=kva,
            kvar_allowed=float(options.reactive_power),
            kvar_shares=gains.kvar_shares * options.supply_kvar,
            slack_kw=_SLACK_SHARE * float(kva.sum()),
            most_import_kw=float(limits.import_kw),
            may_export=limits.reverse_flow == "allowed",
            phase_shares=np.ascontiguousarray(forecast.phase_shares.T[: head_phases * by_phase]),
            low_pu=limits.v_min_pu + options.margin_pu,
            high_pu=limits.v_max_pu - options.margin_pu,
            pu_per_kw=np.ascontiguousarray(gains.pu_per_kva.real),
            pu_per_kvar=np.ascontiguousarray(gains.pu_per_kva.imag),
            rated_kva=np.array([rated_kva(study, n) for n in elements], dtype=np.float64),
            allowed=limits.allowed_loading(ratings, forecast.day)[elements],
            flow_per_kw=np.ascontiguousarray(gains.flow_per_kw * uneven),
        )

    def _needs(self, midnight: cosim.Reading) -> list[Need]:
        """The day's first reading has the batteries idle."""
        members, caution = self.forecast.members, self.options.caution
        shape = self.forecast.member_grid_kw.shape
        v_pu = np.zeros((len(midnight.v_pu), *shape))
        flow_kva = np.zeros((len(midnight.loading), *shape), dtype=complex)
        for name, (pu, kva) in self._gains.by_profile.items():
            v_pu += np.multiply.outer(pu, members[name])
            flow_kva += np.multiply.outer(kva, members[name])
        series: list[Floats] = [self.forecast.member_grid_kw, v_pu, flow_kva.real, flow_kva.imag]
        return list(needs_of(self._guard, midnight, *(extremes(own, caution) for own in series)))

    def _note_import(self, settled: cosim.Reading) -> None:
        """A peak that the meter has recorded is paid for, so holding a lower one earns nothing."""
        self._imports_kw.append(settled.grid_kw)
        for number, (during, _, window) in enumerate(self._charges):
            if during[settled.step] and not len(self._imports_kw) % window:
                demand_kw = sum(self._imports_kw[-window:]) / window
                self._paid_kw[number] = max(self._paid_kw[number], demand_kw)

    def _learn_slopes(self, before: cosim.Reading, now: cosim.Reading) -> None:
        guard = self._guard
        expected_pu = guard.pu_per_kw @ (now.battery_kw - before.battery_kw)
        expected_pu += guard.pu_per_kvar @ (now.battery_kvar - before.battery_kvar)
        if (clear := np.abs(expected_pu) > _CLEAR_MOVE_PU).any():
            shown = (now.v_pu - before.v_pu)[clear] / expected_pu[clear]
            self._voltage_gain[clear] = np.minimum(np.maximum(shown, _GAINS[0]), _GAINS[1])
