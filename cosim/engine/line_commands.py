"""Reading a line's whole impedance, and the properties that give it another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from cosim.engine.session import text
from cosim.model.arrays import Complexes, Floats


def read_impedance(dss: Any) -> tuple[Complexes, Floats, float]:
    """The active line's matrices in ohms and nanofarads, and the frequency that they are for."""
    line, shape = dss.Lines, (dss.CktElement.NumConductors(),) * 2
    from_wires = line.Geometry() or line.Spacing()
    return (
        line.Length() * (line.RMatrix() + 1j * line.XMatrix()).reshape(shape),
        line.Length() * np.array(line.CMatrix()).reshape(shape),
        dss.Solution.Frequency() if from_wires else float(text(dss, "basefreq")),
    )


def impedance_properties(
    ohm: Complexes, nf: Floats, length: float, unit: str, base_hz: float
) -> str:
    """OpenDSS forgets a line's unit when it gets a matrix, so the length comes last."""
    matrices = {"rmatrix": ohm.real, "xmatrix": ohm.imag, "cmatrix": nf}
    given = " ".join(f"{key}={lower_triangle(whole / length)}" for key, whole in matrices.items())
    return f"{given} length={length!r} units={unit} basefreq={base_hz!r}"


def array(values: Iterable[float]) -> str:
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


def lower_triangle(matrix: Floats) -> str:
    rows = (array(row[: number + 1])[1:-1] for number, row in enumerate(matrix))
    return "[" + " | ".join(rows) + "]"
