"""The error for a case that has no solution, with the remedy that suits its cause."""

from __future__ import annotations

from cosim.errors import SolveError
from cosim.model.failure import Failure, Kind
from cosim.simulation.solution import Solution

_FIXES: dict[Kind, str] = {
    "power flow": "Look for a load, generator or battery that is too large for its bus, or a"
    " profile that is in kW, not a multiplier.",
    "hunting": "Widen the band of the regulator or capacitor control that switches to and fro, or"
    " set circuit.controls = false. A slow InvControl may need a higher `set maxcontroliter`.",
    "protection": "Raise the device's rating, or disable it in circuit.commands.",
    "model": "Correct that in the model, or in circuit.commands.",
}


def solvable(solution: Solution) -> Solution:
    refuse_failure("storage case", solution.failure)
    return solution


def refuse_failure(case: str, failure: Failure) -> None:
    if failure:
        raise SolveError(f"The {case} has no solution on {failure}. {_FIXES[failure.kind]}")
