"""Writing a run's plan and schedules as .dss files."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

from cosim.engine import export
from cosim.engine.injections import Injection
from cosim.errors import InputError, Problem
from cosim.model.study import Day, Study, generators
from cosim.results.folder import new_folder
from cosim.results.result import Result
from cosim.scenario.load import load_scenario
from cosim.simulation.loop import generator_injections

_PLAN = "plan.dss"


def export_run(result: Result, out: Path, say: Callable[[str], None]) -> list[str]:
    """Returns the name of each day's master file."""
    # The schedules are in the run folder, so the dispatcher is not needed.
    study = load_scenario(result.folder / "plan.toml", {"dispatch": None}).study
    stored = result.summary["input_hashes"]
    if changed := [name for name, digest in study.hashes.items() if stored.get(name) != digest]:
        message = f"{changed[0]} has changed since this run"
        raise InputError(Problem(message, "Restore it, or run again.", str(result.folder)))
    model, masters = study.model, []
    with new_folder(out.resolve(), _PLAN, say) as folder:
        _write(folder / "circuit.dss", "The circuit, in one file.", export.circuit_commands(model))
        _write(
            folder / _PLAN,
            "PV, wind and batteries, as one generator on each phase. A battery's shape is in kW"
            " and kvar, positive when it discharges.",
            export.unit_commands(model, _units(study, study.days[0], result)),
        )
        (folder / "shapes").mkdir()
        for number, day in enumerate(study.days, start=1):
            name = f"day{number}-{export.plain_name(day.name)}.dss"
            shapes = export.shape_commands(model, day.profiles, _units(study, day, result))
            _write(folder / "shapes" / name, "The day's profiles and schedules.", shapes)
            parts = (f"redirect {file}" for file in ("circuit.dss", f"shapes/{name}", _PLAN))
            loss_kwh = result.summary["cases"]["storage"]["days"][day.name]["loss_kwh"]
            remark = f"Compile this file to solve the day. Its loss is {loss_kwh:.6g} kWh."
            _write(folder / name, remark, [*parts, *export.solve_commands(model)])
            masters.append(name)
    return masters


def _units(study: Study, day: Day, result: Result) -> dict[str, Injection]:
    plan, rows = study.plan, result.batteries[result.batteries.day == day.name]
    producers = [u for u in generators(study.pv + plan.pv, study.wind + plan.wind) if u.kw]
    injections = generator_injections(study, day.profiles, producers)
    for battery in plan.batteries:
        kw, kvar = rows[rows.battery == battery.name][["kw", "kvar"]].to_numpy().T
        if len(kw) != study.steps:
            message = f'batteries.csv lacks steps of "{battery.name}" on day "{day.name}"'
            raise InputError(Problem(message, "Run again.", str(result.folder)))
        injections.append(Injection(study.feeder.legs(battery.bus), 1.0, kw, kvar))
    names = [unit.name for unit in producers] + [battery.name for battery in plan.batteries]
    return {
        f"cosim{number}_{export.plain_name(name)}": injection
        for number, (name, injection) in enumerate(zip(names, injections, strict=True), start=1)
    }


def _write(file: Path, remark: str, commands: Iterable[str]) -> None:
    file.write_text("\n".join([f"! {remark}", *commands, ""]), encoding="utf-8")
