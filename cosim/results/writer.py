"""The files of a run folder."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from cosim.model.runs import EquipmentSetpoint, Row, clock
from cosim.results.csv_file import write_csv
from cosim.simulation.solution import Solution

EQUIPMENT, MARGINS = "equipment.csv", "year_margins"
_STEP_ROWS = (
    *(Row.GRID_KW, Row.GRID_KVAR, Row.LOSS_KW, Row.V_MIN_PU, Row.V_MAX_PU),
    *(Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW, Row.LINE_LOADING, Row.TRANSFORMER_LOADING),
    *(Row.TAP_OPERATIONS, Row.SOURCE_KW, Row.LOAD_KW, Row.GENERATION_KW, Row.BATTERY_KW),
)
_BATTERY_SERIES = ("requested_kw", "kw", "kvar", "soc", "requested_kvar")
_GENERATOR_SERIES = ("available_kw", "requested_cap_kw", "requested_kvar", "kw", "kvar")


def write_json(data: Mapping[str, Any], file: Path, indent: int | None = 2) -> None:
    text = json.dumps(data, indent=indent, allow_nan=False)
    file.write_text(text + "\n", encoding="utf-8", newline="\n")


def write_scenario(data: Mapping[str, Any], file: Path) -> None:
    file.write_text(tomli_w.dumps(data), encoding="utf-8", newline="\n")


def write_steps(cases: Mapping[str, Solution], file: Path) -> None:
    for number, (name, case) in enumerate(cases.items()):
        study, table = case.study, np.hstack([run.table for run in case.days])
        times = [clock(step, study.step_minutes) for step in range(study.steps)]
        columns = {
            "case": name,
            "day": np.repeat([day.name for day in study.days], study.steps),
            "step": np.tile(np.arange(study.steps), len(study.days)),
            "time": times * len(study.days),
            **{row.name.lower(): table[row] + 0.0 for row in _STEP_ROWS},
            "reverse_kw": np.maximum(-table[Row.GRID_KW], 0) + 0.0,
            "curtailed_kw": table[Row.CURTAILED_KW] + 0.0,
        }
        write_csv(pd.DataFrame(columns), file, append=number > 0)


def write_batteries(storage: Solution, file: Path) -> None:
    study, names = storage.study, [battery.name for battery in storage.plan.batteries]
    columns = {
        "day": np.repeat([day.name for day in study.days], study.steps * len(names)),
        "step": np.tile(np.repeat(np.arange(study.steps), len(names)), len(study.days)),
        "battery": names * study.steps * len(study.days),
    }
    for series in _BATTERY_SERIES:
        days = [getattr(run.batteries, series).T.ravel() for run in storage.days]
        columns[series] = np.concatenate(days) + 0.0
    write_csv(pd.DataFrame(columns), file)


def write_generators(storage: Solution, file: Path) -> None:
    """Of the units that have an inverter, a cap or a setpoint. Without any, there is no file."""
    steps = storage.study.steps
    for day, run in zip(storage.study.days, storage.days, strict=True):
        if not (record := run.generators) or not record.names:
            continue
        columns = {
            "day": day.name,
            "step": np.repeat(np.arange(steps), len(record.names)),
            "generator": record.names * steps,
        }
        for series in _GENERATOR_SERIES:
            values = getattr(record, series).T.ravel()
            columns[series] = np.where(values == np.inf, np.nan, values) + 0.0
        write_csv(pd.DataFrame(columns), file, append=file.exists())


def write_equipment(storage: Solution, file: Path) -> None:
    """The setpoints of taps, capacitors and sources. Without any, there is no file."""
    days = zip(storage.study.days, storage.days, strict=True)
    if rows := [(day.name, *move) for day, run in days for move in run.moves]:
        write_csv(pd.DataFrame(rows, columns=["day", *EquipmentSetpoint._fields]), file)
