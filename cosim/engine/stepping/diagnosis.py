"""Why a step has no result, as far as the circuit shows it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.engine.elements import (
    PRODUCERS,
    PROTECTION,
    Terminal,
    active_terminals,
    node_index,
    node_volts,
    poles,
    switched,
)
from cosim.engine.injections import SLOT_PREFIX, UNIT_V_MAX_PU, UNIT_V_MIN_PU
from cosim.engine.session import each, enabled_elements, session
from cosim.model.failure import NO_FAILURE, Failure, tripped
from cosim.model.feeder import Feeder
from cosim.words import some

# Enough for an unstable voltage to stand out, and too few for it to overflow.
_TRIAL_ITERATIONS = 12
# Beyond this admittance, rounding in the voltages is worth kilowatts.
_SHORT_S = 1e9


def _consumers(dss: Any) -> Iterator[tuple[str, Terminal]]:
    for name in enabled_elements(dss, ("load", *PRODUCERS)):
        yield name, active_terminals(dss)[0]


def _without_return(feeder: Feeder, terminal: Terminal) -> bool:
    bus = feeder.buses.get(terminal.bus)
    # On a delta with an earthed corner, earth is the third phase.
    return bool(bus and bus.three_wire and len(bus.phases) > 2 and 0 in terminal.nodes)


def explain_divergence(dss: Any, feeder: Feeder) -> Failure:
    """Name the elements at which the voltage swings most. This spoils the solution."""
    if opened := _tripped(dss):  # A part that is cut off may keep the rest from converging.
        return tripped(opened, " after ")
    solution, trials = dss.Solution, []
    dss.YMatrix.SolutionInitialized(False)
    solution.MinIterations(1)
    try:
        for iterations in (_TRIAL_ITERATIONS, 1):
            solution.MaxIterations(iterations)
            solution.SolveNoControl()
            trials.append(node_volts(dss))
    except session().error:
        return NO_FAILURE
    change_v, index, swings = np.nan_to_num(np.abs(trials[1] - trials[0])), node_index(dss), []
    for name, terminal in _consumers(dss):
        if bus := feeder.buses.get(terminal.bus):
            rows = [index[bus.name, node] - 1 for node in terminal.nodes if node]
            size_kva = float(np.nan_to_num(np.abs(dss.CktElement.Powers()).sum()))
            swings.append((change_v[rows].max(initial=0) / bus.kv, size_kva, name, terminal))
    widest = max((swing[0] for swing in swings), default=0.0)
    # All that is near the culprit swings with it, so the largest of those come first.
    suspects = sorted((s for s in swings if s[0] > widest / 2), key=lambda s: -s[1])
    for _, _, name, terminal in suspects:
        if _without_return(feeder, terminal):
            return Failure(
                f", because {name} is connected to earth at bus {terminal.bus}, which has no"
                " neutral and no earth (it needs conn=delta)",
                "model",
            )
    names = [
        f"the unit added at {t.bus}" if n.startswith(SLOT_PREFIX) else n for _, _, n, t in suspects
    ]
    if not names:
        return NO_FAILURE
    return Failure(f"; the voltage swings most at {some(list(dict.fromkeys(names)))}")


def _likely(cause: str) -> Failure:
    return Failure(f"; the likely cause is {cause}", "model")


def explain_imbalance(dss: Any, feeder: Feeder) -> Failure:
    if names := [name for name, terminal in _consumers(dss) if _without_return(feeder, terminal)]:
        return _likely(f"{some(names)}, connected to earth where there is none")
    shorts = [
        branch.Name().lower()
        for branch in each(dss.PDElements)
        if np.abs(dss.CktElement.YPrim()).max() > _SHORT_S
    ]
    if shorts:
        return _likely(f"{some(shorts)}, whose impedance is too small to compute with")
    return _likely("a singular admittance matrix, from a part with no path to earth")


def explain_shortfall(dss: Any, v_pu: float) -> Failure:
    """Why an added unit, at this voltage, doesn't deliver what was set."""
    if UNIT_V_MIN_PU <= v_pu <= UNIT_V_MAX_PU:
        return _likely("an option or a dispatcher in the model that acts on generators")
    because = f", because its voltage is {v_pu:.2f} pu"
    if opened := _tripped(dss):
        return tripped(opened, f"{because} after ")
    return Failure(because)


def of_lost_supply(dss: Any) -> Failure:
    if opened := _tripped(dss):
        return tripped(opened, ", because ")
    return Failure(", or its voltage collapsed")


def _tripped(dss: Any) -> str:
    return some(opened_by_protection(dss))


def opened_by_protection(dss: Any) -> list[str]:
    """Name the protection that has tripped. That of switches which start open is disabled."""
    opened = []
    for control, element in switched(dss).items():
        dss.Circuit.SetActiveElement(control)
        if control.startswith(PROTECTION) and dss.CktElement.Enabled() and poles(dss, element):
            opened.append(f"{control} opened {element}")
    return opened
