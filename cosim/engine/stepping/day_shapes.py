"""The shapes and the clock through which a day's profiles reach OpenDSS."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.engine.elements import VALUES_OF
from cosim.model.arrays import Floats
from cosim.model.dss_text import quoted
from cosim.model.series import MINUTES_PER_DAY
from cosim.model.study import Model


def drive_shapes(model: Model) -> dict[str, tuple[str, str]]:
    """A shape's name for each pair of kW and kvar profiles that loads and PV follow."""
    pairs = dict.fromkeys(drive[1:] for drive in model.drives)
    return {f"cosim_drive{index}": pair for index, pair in enumerate(pairs)}


def drive_commands(model: Model) -> list[str]:
    shape = {pair: name for name, pair in drive_shapes(model).items()}
    return [f"edit {quoted(drive.element)} daily={shape[drive[1:]]}" for drive in model.drives]


def signal_commands(model: Model, profiles: Mapping[str, Floats]) -> Iterator[str]:
    """Give the day's points to the shapes that everything else follows."""
    for signal in model.feeder.signals:
        values = profiles[signal.profile]
        reactive = profiles.get(f"{signal.profile}:kvar", 0 * values if signal.actual else values)
        yield f"edit {signal.target} {points_of(model, signal.target, values, reactive)}"


def points_of(model: Model, shape: str, values: Floats, reactive: Floats, gap: str = " ") -> str:
    """The properties that make "class.name" hold one day. Only a load shape takes `reactive`."""
    kind = shape.partition(".")[0]
    arrays = {VALUES_OF[kind]: values} | ({"qmult": reactive} if kind == "loadshape" else {})
    written = (
        f"{name}=[{' '.join(f'{value:.9g}' for value in by_clock(model, array))}]"
        for name, array in arrays.items()
    )
    return gap.join([f"npts={model.steps} sinterval={_step_s(model)}", *written])


def by_clock(model: Model, values: Floats) -> Floats:
    """A day's values in the order of a shape, whose last point is also the one for hour 0."""
    return np.roll(values, -1) if model.feeder.clocked else np.ascontiguousarray(values)


def mode_command(model: Model, number: int) -> str:
    """The mode comes first: it resets the clock, the step size and the controls."""
    controls = "static" if model.controls else "off"
    return f"set mode=daily stepsize={_step_s(model)} number={number} controlmode={controls}"


def clock_command(model: Model) -> str:
    """OpenDSS moves the clock on before it solves, so it shows the end of a step.

    What acts at a time of day must see the start of the step, so its clock begins a step earlier.
    """
    if model.feeder.clocked:
        return f"set hour=-1 sec={3600 - _step_s(model)}"
    return "set hour=0 sec=0"


def new_shape(model: Model, name: str) -> str:
    """The command for a flat shape of one day."""
    shape, ones = f"loadshape.{name}", np.ones(model.steps)
    return f"new {shape} {points_of(model, shape, ones, ones)}"


def set_shape(dss: Any, model: Model, name: str, active: Floats, reactive: Floats) -> None:
    shape = dss.LoadShape
    shape.Name(name)
    shape.PMult(by_clock(model, active))
    shape.QMult(by_clock(model, reactive))


def _step_s(model: Model) -> int:
    return 60 * MINUTES_PER_DAY // model.steps
