"""A scenario that is stepped as a HELICS federate."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.federation import signals
from cosim.federation.link import Federation, Link, require_helics
from cosim.federation.member import Signal
from cosim.report.notebook import Result
from cosim.results.folder import check_target
from cosim.results.result import SUMMARY
from cosim.words import some
from cosim.workers.progress import Progress
from cosim.workflows.stepping import Simulation

_NOTHING_CAME = (
    "Warning: No setpoint came from the federation. To give one, a federate must add an input such"
    ' as "{}" to the targets of its publication.'
)


def federate_file(
    file: Path, out: Path, settings: Mapping[str, Any], federation: Federation, progress: Progress
) -> Result:
    require_helics()
    check_target(out.resolve(), SUMMARY)
    with Simulation(file, settings=settings) as simulation:
        with Link(federation) as link:
            progress.say(f'Joining the federation as "{federation.name}".')
            link.join()
            _step_through(simulation, link, federation.name, progress)
        result = simulation.result(out)
    for warning in result.summary["warnings"]:
        progress.say(f"Warning: {warning}")
    return result


def _step_through(simulation: Simulation, link: Link, name: str, progress: Progress) -> None:
    """Each step is solved at its middle.

    So a federate that acts at the start of each step sees the last one, and its answer is in time
    for the next, whatever flags it has set.
    """
    study, state = simulation.study, simulation.reset()
    known, received = signals.inputs(study, state), dict[str, float]()
    first = signals.outputs(study, state, state) | {"names": (signals.names(study, state), "")}
    fed = link.begin({key: one.unit for key, one in known.items()}, first)
    if fed:
        progress.say(f"Taking setpoints from {some([f'{name}/{key}' for key in fed])}.")
    progress.stage("Stepping with the federation", len(study.days))
    outputs: dict[str, Signal] = {}
    for number in range(len(study.days)):
        for step in range(study.steps):
            middle_seconds = (number * study.steps + step + 0.5) * study.step_minutes * 60
            received |= link.exchange(outputs, middle_seconds)
            coming = solved = simulation.step(signals.setpoints(received, known))
            if simulation.done and number + 1 < len(study.days):
                coming = simulation.reset(study.days[number + 1])
            outputs = {k: value for k, (value, _) in signals.outputs(study, solved, coming).items()}
        progress.advance()
    link.leave(outputs)
    if not received:
        progress.say(_NOTHING_CAME.format(f"{name}/{list(known)[min(1, len(known) - 1)]}"))
