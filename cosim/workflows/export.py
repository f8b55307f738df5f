"""Writing a run's plan and schedules as .dss files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.engine import export
from cosim.engine.export import step_commands
from cosim.engine.injections import Injection
from cosim.engine.stepping.circuit import open_circuit
from cosim.errors import InputError, Problem, SolveError
from cosim.model.dss_text import plain_name
from cosim.model.runs import CircuitState, GeneratorOrders
from cosim.model.study import Day, Model, Study
from cosim.results.folder import new_folder
from cosim.results.result import RunFolder
from cosim.results.writer import EQUIPMENT
from cosim.scenario.load import load_scenario
from cosim.simulation import generation
from cosim.simulation.apply_plan import at_horizon, stage

_PLAN, _SETTLED = "plan.dss", "settled"
_UNITS = (
    "PV, wind and batteries, as one generator on each phase. The shape of a battery, or of a unit"
    " with an inverter or a cap, is in kW and kvar, positive when it delivers."
)
_LIVE_UNITS = " Units that follow a curve are PVSystems, whose shapes hold the power they may use."
_LAST_POINT = " The clock starts at hour 0, for which OpenDSS reads a shape's last point."
Units = dict[str, Injection]


class ExportedDay(NamedTuple):
    day: Day
    start: CircuitState | None
    units: Units
    """None has a control: a unit that had one follows the kW and kvar that it settled at."""
    on_curves: Units
    """The units that only their curves and their own caps control, with those controls."""
    before_steps: list[list[str]]
    """The commands that move equipment before each step; empty if the run moved none."""
    positions: list[tuple[str, ...]]
    """By step, the commands that put controlled taps and capacitors where the run had them."""

    def as_it_ran(self) -> ExportedDay:
        """With the inverters held. Left alone, the controls could then rest at other taps."""
        if not (self.on_curves and any(self.positions)):
            return self._replace(on_curves={})
        pairs = zip([(), *self.positions], [*self.positions, ()], strict=True)
        steps = [[line for line in now if line not in before] for before, now in pairs]
        for lines, moves in zip(steps, self.before_steps, strict=False):
            lines += moves
        return self._replace(on_curves={}, before_steps=steps)


def export_run(result: RunFolder, out: Path, say: Callable[[str], None]) -> list[str]:
    """Returns the name of each day's master file."""
    # The schedules are in the run folder, so the dispatcher is not needed.
    study = load_scenario(result.folder / "plan.toml", {"dispatch": None}).study
    stored = result.summary["input_hashes"]
    if changed := [name for name, digest in study.hashes.items() if stored.get(name) != digest]:
        message = f"{changed[0]} has changed since this run"
        raise InputError(Problem(message, "Restore it, or run again.", str(result.folder)))
    study, units = stage(at_horizon(study), study.plan)
    study = replace(study, plan=units)
    if study.growth:
        say(f"The export is of year {study.year}, with all that the plan has built by then.")
    model, masters = study.model, list[str]()
    if hunts := _invcontrol_hunts(study, result):
        say(
            "OpenDSS's InvControl does not settle on these curves, so the inverters are written"
            " with the kW and kvar that they delivered in the run."
        )
    with new_folder(out.resolve(), _PLAN, say) as folder:
        _write(folder / "circuit.dss", "The circuit, in one file.", export.circuit_commands(model))
        for number, one in enumerate(_exported_days(study, result), start=1):
            masters.append(f"day{number}-{plain_name(one.day.name)}.dss")
            loss_kwh = result.summary["cases"]["storage"]["days"][one.day.name]["loss_kwh"]
            remark = f"Compile this file to solve the day. Its loss is {loss_kwh:.6g} kWh."
            settled = one.as_it_ran() if hunts else one._replace(on_curves={})
            _write_day(folder, "circuit.dss", model, settled if hunts else one, masters, remark)
            if one.on_curves and not hunts:
                remark = f"The day with its inverters held. The run lost {loss_kwh:.6g} kWh."
                _write_day(folder / _SETTLED, "../circuit.dss", model, settled, masters, remark)
    return masters


def _write_day(
    folder: Path, circuit: str, model: Model, one: ExportedDay, masters: list[str], remark: str
) -> None:
    """The last of `masters` is this day's. The first day also writes the units."""
    (day, start, units, on_curves, before_steps, _), name = one, masters[-1]
    units = {key: unit for key, unit in units.items() if key not in on_curves}
    if len(masters) == 1:
        (folder / export.SHAPES).mkdir(parents=True)
        commands = [*export.unit_commands(model, units), *export.live_commands(model, on_curves)]
        _write(folder / _PLAN, _UNITS + _LIVE_UNITS if on_curves else _UNITS, commands)
    shapes = export.shape_commands(model, day.profiles, units | export.offered(on_curves))
    about = "The day's profiles and schedules."
    if model.feeder.clocked:
        about += _LAST_POINT
    _write(folder / export.SHAPES / name, about, shapes)
    if before_steps:
        (folder / export.SETPOINTS).mkdir(exist_ok=True)
        about = "Solves the day step by step, with its setpoints of taps, capacitors and sources."
        _write(
            folder / export.SETPOINTS / name, about, export.stepped_commands(model, before_steps)
        )
    played = masters if start and start.history else [name]
    parts = (f"redirect {file}" for file in (circuit, f"{export.SHAPES}/{played[0]}", _PLAN))
    solves = export.solve_commands(model, start, played, bool(before_steps))
    _write(folder / name, remark, [*parts, *solves])


def _write(file: Path, remark: str, commands: Iterable[str]) -> None:
    file.write_text("\n".join([f"! {remark}", *commands, ""]), encoding="utf-8")


def _exported_days(study: Study, result: RunFolder) -> Iterator[ExportedDay]:
    """Only solving the days again gives their starting states and the inverters' output."""
    start, orders = None, _stored_orders(result)
    moved = result.table("equipment") if (result.folder / EQUIPMENT).exists() else None
    for number, day in enumerate(study.days, start=1):
        units = _units(study, day, result, orders)
        moves, before_steps = _moves(study, day, moved), []
        controlled = {name: unit for name, unit in units.items() if unit.control}
        carried = study.carry_soc and day is not study.days[-1]
        kva, ending = np.zeros((len(controlled), study.steps), dtype=np.complex128), None
        positions = []
        if controlled or carried or moves:
            with open_circuit(study.model) as circuit:
                circuit.start_day(day.profiles, list(units.values()), start)
                if moves:
                    before_steps = step_commands(circuit.dss, moves, f"day{number}")
                for step in range(study.steps):
                    circuit.move(moves[step] if moves else {})
                    if reason := circuit.solve_step():
                        raise SolveError(f'The day "{day.name}" no longer solves: {reason}.')
                    kva[:, step] = circuit.inverters.kva if circuit.inverters else 0
                    positions.append(circuit.positions())
                ending = circuit.ending() if carried else None
        for (name, unit), settled in zip(controlled.items(), kva, strict=True):
            units[name] = Injection(unit.legs, 1.0, settled.real, settled.imag)
        on_curves = {
            name: unit
            for name, unit in controlled.items()
            if unit.control and unit.control.law.follows_voltage and unit.control.kvar is None
        }
        yield ExportedDay(day, start, units, on_curves, before_steps, positions)
        start = ending


def _invcontrol_hunts(study: Study, result: RunFolder) -> bool:
    """Tried on the day with the highest voltage, where the curves do the most."""
    if not any(unit.inverter for unit in generation.all_generators(study, study.plan)):
        return False
    figures = result.summary["cases"]["storage"]["days"]
    day = max(study.days, key=lambda day: figures[day.name]["v_max_pu"])
    _, _, units, on_curves, moves, _ = next(_exported_days(replace(study, days=(day,)), result))
    shaped = {name: unit for name, unit in units.items() if name not in on_curves}
    return bool(on_curves) and not export.invcontrol_settles(
        study.model, day.profiles, shaped, on_curves, moves
    )


def _moves(study: Study, day: Day, rows: pd.DataFrame | None) -> list[dict[str, float]]:
    """By step, the setting that each element was given. Empty without equipment.csv."""
    if rows is None:
        return []
    moves: list[dict[str, float]] = [{} for _ in range(study.steps)]
    today = rows[rows.day == day.name]
    for step, element, applied in zip(today.step, today.element, today.applied, strict=True):
        moves[step][element] = float(applied)
    return moves


def _stored_orders(result: RunFolder) -> pd.DataFrame | None:
    """The rows of generators.csv in which something was asked."""
    if not (result.folder / "generators.csv").exists():
        return None
    rows = result.table("generators")
    return rows.dropna(subset=["requested_cap_kw", "requested_kvar"], how="all")


def _units(study: Study, day: Day, result: RunFolder, asked: pd.DataFrame | None) -> Units:
    plan, rows = study.plan, result.batteries[result.batteries.day == day.name]
    producers = generation.all_generators(study, plan)
    injections = generation.generator_injections(study, day.profiles, producers)
    if asked is not None:
        injections = _under_orders(study, day, injections, asked)
    for battery in plan.batteries:
        kw, kvar = rows[rows.battery == battery.name][["kw", "kvar"]].to_numpy().T
        if len(kw) != study.steps:
            message = f'batteries.csv lacks steps of "{battery.name}" on day "{day.name}"'
            raise InputError(Problem(message, "Run again.", str(result.folder)))
        injections.append(Injection(study.feeder.legs(battery.bus), 1.0, kw, kvar))
    names = [unit.name for unit in producers if unit.kw] + [b.name for b in plan.batteries]
    return {
        f"cosim{number}_{plain_name(name)}": injection
        for number, (name, injection) in enumerate(zip(names, injections, strict=True), start=1)
    }


def _under_orders(
    study: Study, day: Day, injections: list[Injection], asked: pd.DataFrame
) -> list[Injection]:
    """One plan.dss serves all days, so a unit with orders on any day has a control on each."""
    producers = generation.all_generators(study, study.plan)
    names = generation.generator_names(study, study.plan)
    sized = [name for name, unit in zip(names, producers, strict=True) if unit.kw]
    with_kvar = set(asked.generator[asked.requested_kvar.notna()])
    by_name, found = dict(list(asked.groupby("generator"))), list(injections)
    for index, name in enumerate(sized):
        if name not in by_name:
            continue
        today = by_name[name][by_name[name].day == day.name]
        (cap_kw,), (kvar,) = GeneratorOrders.none(1, study.steps)
        cap_kw[today.step] = today.requested_cap_kw.fillna(np.inf)
        kvar[today.step] = today.requested_kvar
        control = found[index].control or generation.bare_control(found[index])
        cap_kw = cap_kw if control.cap_kw is None else np.minimum(cap_kw, control.cap_kw)
        control = control._replace(cap_kw=cap_kw, kvar=kvar if name in with_kvar else None)
        found[index] = found[index]._replace(control=control)
    return found
