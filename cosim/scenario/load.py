"""From a scenario file to a Study, with every problem reported at once."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from cosim.errors import InputError, Problem, Problems
from cosim.model.economics import Economics
from cosim.model.growth import Growth
from cosim.model.hosting import HostingSettings
from cosim.model.limits import LimitSettings
from cosim.model.measured import as_totals
from cosim.model.measures import Costs
from cosim.model.past import ForecastTable
from cosim.model.plan import Dispatch
from cosim.model.series import MINUTES_PER_DAY
from cosim.model.settings import validate
from cosim.model.study import Model, Study, totals_kw
from cosim.model.tariff import Tariff
from cosim.readers.text import encoding_warnings
from cosim.readers.toml_file import read_toml
from cosim.replay.head_fit import with_head_fitted
from cosim.scenario import schema
from cosim.scenario.arrivals import read_arrivals
from cosim.scenario.circuit import CircuitLoader, LoadedCircuit, script_warnings
from cosim.scenario.day_selection import DaySelection
from cosim.scenario.days import DayBuilder
from cosim.scenario.document import Data, plain, with_defaults, with_settings
from cosim.scenario.earlier_versions import as_stored
from cosim.scenario.equipment import read_equipment, read_inverter, with_measures
from cosim.scenario.forecasts import with_past_forecasts
from cosim.scenario.measured.loads import MeasuredLoads
from cosim.scenario.profiles import ProfileReader
from cosim.scenario.python_objects import storable
from cosim.scenario.tables import NamedStrategy, Tables
from cosim.scenario.tariff import (
    PRICES,
    TariffTable,
    cents_warnings,
    read_tariff,
    with_tariff_prices,
)
from cosim.simulation.apply_plan import at_horizon, with_arrivals
from cosim.simulation.assets import check_year
from cosim.simulation.planner import Planner
from cosim.simulation.registry import blaming

ScenarioSource = str | PathLike[str] | Mapping[str, Any]
_READ_IF_GIVEN = {*PRICES, "wholesale", "fee", "co2", "pv"}
"""The money reads these, and the report tells the weather by the last."""


class Scenario(NamedTuple):
    file: Path
    study: Study
    planner: Planner | None
    year_check: bool
    circuits: CircuitLoader

    def variant(self, settings: Mapping[str, Any]) -> Scenario:
        """The same scenario with some keys changed, and no planner."""
        data = with_settings(self.study.scenario, {**settings, "plan": None}, str(self.file))
        builder = _ScenarioBuilder(data, self.file, self.circuits, check=False)
        # The planner's plans may be run here, by dispatchers that read the profiles it asked for.
        builder.needs |= dict.fromkeys(self.planner.needs if self.planner else (), "plan")
        builder.default_limits |= self.planner.default_limits if self.planner else {}
        changed = builder.build()
        return changed.at_horizon() if self.study.year else changed

    def with_settings(self, settings: Mapping[str, Any]) -> Scenario:
        """The same scenario with some keys changed, and its planner."""
        data = with_settings(self.study.scenario, settings, str(self.file))
        changed = _ScenarioBuilder(data, self.file, self.circuits, check=False).build()
        return changed.at_horizon() if self.study.year else changed

    def at_horizon(self) -> Scenario:
        """Under `[growth]`, the scenario of the last year. Its variants are of that year too."""
        return self._replace(study=at_horizon(self.study))


def load_scenario(
    source: ScenarioSource,
    settings: Mapping[str, Any] | None = None,
    circuits: CircuitLoader | None = None,
) -> Scenario:
    """From a file, or from a mapping, whose paths start in the working folder."""
    if isinstance(source, Mapping):
        file, data = Path("scenario"), plain(source)
    elif isinstance(source, str | PathLike):
        file, data = Path(source), as_stored(read_toml(Path(source)), Path(source))
    else:
        message = f"a scenario is a path or a mapping, not {type(source).__name__}"
        raise InputError(Problem(message, key="scenario"))
    data = storable(with_settings(data, settings or {}, str(file)), str(file))
    return build_scenario(data, file, circuits)


def build_scenario(data: Data, file: Path, circuits: CircuitLoader | None = None) -> Scenario:
    circuits = circuits or CircuitLoader()
    if "tariff" in data:  # This comes before a planner's defaults, which may say otherwise.
        data = with_defaults(data, {"economics": {"metering": "feeder"}})
    scenario = _ScenarioBuilder(data, file, circuits, check="plan" not in data).build()
    if scenario.planner is None:
        return scenario
    problems, defaults = Problems(str(file)), dict[str, Any]()
    with problems.at("plan"), blaming(f'the planner "{data["plan"]["strategy"]}"'):
        defaults.update(scenario.planner.defaults(scenario.study))
    problems.raise_any()
    return _ScenarioBuilder(with_defaults(data, defaults), file, circuits, check=True).build()


class _ScenarioBuilder:
    def __init__(self, data: Data, file: Path, circuits: CircuitLoader, check: bool) -> None:
        self.data, self.file, self.circuits, self.check = copy.deepcopy(data), file, circuits, check
        self.problems = Problems(str(file))
        self.tables = Tables(self.data, file, self.problems)
        self.profiles = ProfileReader(file.resolve().parent, self.problems, circuits.readings)
        self.warnings = self.profiles.warnings
        self.warnings += encoding_warnings(file)
        self.time = self.tables.single("time", schema.TimeTable) or schema.TimeTable()
        self.steps = MINUTES_PER_DAY // self.time.step_minutes
        self.seed = self.tables.top.seed
        self.inverter = read_inverter(self.data.get("inverters"), None, "inverters", self.problems)
        self.needs: dict[str, str] = {}
        self.default_limits: dict[str, Any] = {}

    def build(self) -> Scenario:
        tables, problems = self.tables, self.problems
        circuit = self._circuit()
        measured = MeasuredLoads(tables, self.profiles, circuit.feeder if circuit else None)
        feeder = measured.feeder
        limits = tables.single("limits", LimitSettings) or LimitSettings()
        tariff = self._tariff()
        economics = tables.single("economics", Economics)
        growth, costs = tables.single("growth", Growth), tables.single("costs", Costs) or Costs()
        arrivals, own_profiles = read_arrivals(tables, feeder, (economics or Economics()).years)
        growth = growth or (Growth() if arrivals.years else None)
        if any(not load.year for load in arrivals.loads):  # Or its overloads would count as old.
            self.default_limits["rating_against"] = "base"
        measures = tables.repeated("measure", schema.MeasureTable)
        hosting = tables.single("hosting", HostingSettings) or HostingSettings()
        selection = tables.single("select_days", DaySelection)
        dispatcher, planner = tables.strategy("dispatch"), tables.strategy("plan")
        equipment = read_equipment(tables, feeder, self.inverter)
        chosen = {"dispatch": dispatcher, "plan": planner}
        for one in filter(None, chosen.values()):
            self.default_limits |= one.strategy.default_limits
        written = limits.model_dump(exclude_unset=True)
        limits = (
            validate(LimitSettings, self.default_limits | written, "limits", problems) or limits
        )

        needs = {name: key for key, one in chosen.items() if one for name in one.strategy.needs}
        needs |= self.needs
        needs |= {"price": "economics"} if economics else {}
        needs |= {"pv": "select_days"} if selection and selection.method == "weather" else {}
        if "tariff" in self.data:
            needs = {name: key for name, key in needs.items() if name not in PRICES}
        day_builder = DayBuilder(tables, self.profiles, self.time)
        series, drives, days = day_builder.build(
            measured, selection, equipment.generators, arrivals.loads, own_profiles, needs
        )
        if tariff and feeder and any(day.weight for day in days):
            load_kw = as_totals(totals_kw(feeder, drives, ())[0], measured.record)
            days = with_tariff_prices(days, tariff, load_kw, self.steps, self.warnings)
        forecasting, past = tables.single("forecast", ForecastTable), None
        if forecasting and forecasting.method == "past" and days:
            loads = day_builder.of_loads
            days, past = with_past_forecasts(
                days, series, loads, measured, self.steps, self.warnings
            )

        plan = equipment.plan
        if dispatcher:
            plan = replace(plan, dispatch=Dispatch(dispatcher.name, dispatcher.options))
            if not (plan.batteries or "plan" in self.data) and self.check:
                self.warnings += _idle_dispatcher_warnings(dispatcher)
        if circuit is None or not days:
            problems.raise_any()
        assert circuit is not None and feeder is not None
        if self.check:
            strategies = [one for one in chosen.values() if one]
            self.warnings += _unused_warnings(day_builder.named - set(needs), strategies)
        controls, rerated = feeder.controls, "".join(feeder.setup[len(circuit.feeder.setup) :])
        digest = hashlib.sha256(
            f"{circuit.digest}{rerated}{drives}{feeder.signals}{self.steps}".encode()
        ).hexdigest()
        in_a_row = bool(selection and selection.method in ("range", "year"))
        name = tables.top.name or self.file.stem
        warnings = (*script_warnings(circuit.script), *feeder.warnings, *self.warnings)
        study = Study(
            name=name,
            seed=self.seed,
            model=Model(circuit.script, feeder, drives, self.steps, controls, digest),
            days=days,
            series=series,
            plan=plan,
            candidates=equipment.candidates,
            limits=limits,
            economics=economics,
            technologies=equipment.technologies,
            carry_soc=in_a_row if self.time.carry_soc is None else self.time.carry_soc,
            hold_all_year=self.time.hold_all_year,
            scenario={"format": schema.FORMAT, "name": name, "seed": self.seed} | self.data,
            sources=tables.sources,
            hashes={**circuit.script.hashes, **self.profiles.hashes, **tables.source_hashes()},
            warnings=tuple(dict.fromkeys(warnings)),
            tariff=tariff,
            inverter=self.inverter,
            day_series=tuple(self.profiles.day_series),
            costs=costs,
            growth=growth,
            forecasting=forecasting,
            past=past,
            hosting=hosting,
            measured=measured.record,
            **equipment.existing,
        )
        self._check_sizes(study)
        if not problems.found:
            with problems.at("feeder_head"):
                loader = self.circuits
                study = with_head_fitted(study, loader.pool, loader.progress, loader.fitted_days)
        study = with_measures(with_arrivals(study, arrivals), measures, problems)
        with problems.at("hosting"):
            check_year(study, hosting.year or 0)
        # A strategy's own check would only repeat a fault in the units it is given.
        sound = not any(p.key.startswith(("battery", "candidates")) for p in problems.found)
        for key, given in chosen.items():
            if given and sound and (self.check or problems.found):
                with problems.at(key), blaming(f'the strategy "{given.name}"'):
                    given.strategy.check(study)
        problems.raise_any()
        strategy = planner.strategy if planner and isinstance(planner.strategy, Planner) else None
        return Scenario(self.file, study, strategy, self.time.year_check, self.circuits)

    def _circuit(self) -> LoadedCircuit | None:
        if table := self.tables.single("circuit", schema.CircuitTable):
            with self.problems.at("circuit"):
                circuit = self.circuits.load(table, self.file)
                self.data["circuit"]["model"] = circuit.model
                return circuit
        return None

    def _tariff(self) -> Tariff | None:
        known = len(self.problems.found)
        table = self.tables.single("tariff", TariffTable)
        if table is None or len(self.problems.found) > known:
            return None
        if self.tables.open("economics").get("metering") == "separate":
            message, fix = "a [tariff] is one bill at the grid connection", "Remove this key."
            self.problems.add("economics.metering", message, fix)
        with self.problems.at("tariff"):
            read = read_tariff(table, self.file.resolve().parent, self.time.step_minutes)
            currency = self.tables.open("economics").get("currency", "$")
            self.warnings += read.warnings + cents_warnings(read.tariff, str(currency))
            self.profiles.hashes |= read.hashes
            if table.file:
                (self.data["tariff"]["file"],) = read.hashes
            return read.tariff
        return None

    def _check_sizes(self, study: Study) -> None:
        nodes, days = len(study.feeder.points.names), len(study.days)
        if days > schema.MAX_DAYS or nodes * study.steps * days > schema.MAX_VOLTAGES:
            self.problems.add(
                "days",
                f"{nodes:,} nodes × {study.steps} steps × {days:,} days is over the limit of"
                f" {schema.MAX_DAYS:,} days or {schema.MAX_VOLTAGES:,} voltages",
                "Take longer steps or fewer days.",
            )
        low, high = study.limits.v_min_pu, study.limits.v_max_pu
        if isinstance(low, float) and isinstance(high, float) and low >= high:
            self.problems.add("limits", "v_min_pu is not below v_max_pu", "Swap them.")


def _unused_warnings(names: set[str], strategies: Sequence[NamedStrategy]) -> list[str]:
    """Of the profiles that nothing follows or asks for. A user's own strategy may read any."""
    unused = sorted(name for name in names - _READ_IF_GIVEN if ":" not in name)
    if not unused or not all(map(_is_built_in, strategies)):
        return []
    found = []
    for name in unused:
        if name == "load":
            fix = "Every load has a meter or a group, or is fixed. Remove it."
        elif name.lower() in (*_READ_IF_GIVEN, "load"):
            fix = f'Write its name as "{name.lower()}".'
        elif "var" in name.lower():
            fix = "Give measured kvar as feeder_head.kvar, or in [meters]."
        else:
            fix = "Name it in [[load_groups]] or as a unit's profile, or remove it."
        found.append(f'Nothing uses the profile "{name}". {fix}')
    return found


def _is_built_in(named: NamedStrategy) -> bool:
    return type(named.strategy).__module__.startswith("cosim_strategies")


def _idle_dispatcher_warnings(dispatcher: NamedStrategy) -> list[str]:
    """The author of a dispatcher for PV or taps expects it to run without a battery."""
    if _is_built_in(dispatcher) or not getattr(dispatcher.strategy, "needs_batteries", True):
        return []
    return [
        f'There is no battery, so the dispatcher "{dispatcher.name}" is not run. If it controls'
        " something else, give its class `needs_batteries = False`."
    ]
