"""Writing a run's plan and schedules as .dss files."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from cosim.engine import export
from cosim.errors import InputError, Problem
from cosim.model.study import Model
from cosim.results.folder import new_folder
from cosim.results.result import RunFolder
from cosim.scenario.load import load_scenario
from cosim.simulation.apply_plan import at_horizon, stage
from cosim.workflows.export_units import ExportedDay, exported_days, invcontrol_hunts

_PLAN, _SETTLED = "plan.dss", "settled"
_UNITS = (
    "PV, wind and batteries, as one generator on each phase. The shape of a battery, or of a unit"
    " with an inverter or a cap, is in kW and kvar, positive when it delivers."
)
_LIVE_UNITS = " Units that follow a curve are PVSystems, whose shapes hold the power they may use."
_LAST_POINT = " The clock starts at hour 0, for which OpenDSS reads a shape's last point."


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
    if hunts := invcontrol_hunts(study, result):
        say(
            "OpenDSS's InvControl does not settle on these curves, so the inverters are written"
            " with the kW and kvar that they delivered in the run."
        )
    with new_folder(out.resolve(), _PLAN, say) as folder:
        _write(folder / "circuit.dss", "The circuit, in one file.", export.circuit_commands(model))
        for number, one in enumerate(exported_days(study, result), start=1):
            masters.append(f"day{number}-{export.plain_name(one.day.name)}.dss")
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
        _write(folder / _PLAN, _UNITS + _LIVE_UNITS * bool(on_curves), commands)
    shapes = export.shape_commands(model, day.profiles, units | export.offered(on_curves))
    about = "The day's profiles and schedules." + _LAST_POINT * model.feeder.clocked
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
