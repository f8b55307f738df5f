"""Keeping the model's options and dispatchers away from the units that cosim adds."""

from __future__ import annotations

from typing import Any

from cosim.engine.session import ADMITTANCE_LOADS, members, text
from cosim.errors import InputError, Problem
from cosim.model.dss_text import quoted
from cosim.words import some

SLOT_PREFIX = "generator.cosim_slot"
"""Added units are generators with names that start like this."""

_POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
_NEARLY_OFF = 1e-9
"""Added units undo `genmult` by dividing by it, so this stands for a `genmult` of zero."""


def isolate(dss: Any) -> tuple[list[str], list[str]]:
    """Commands that leave the model's own behaviour and spare added units, and their warnings."""
    generators = list(members(dss, "generator"))
    _refuse_what_reaches_them(dss)
    commands, warnings = [], []
    if not dss.Solution.GenMult():
        commands.append(f"set genmult={_NEARLY_OFF}")
    if dss.Solution.LoadModel() == ADMITTANCE_LOADS:
        commands.append("set loadmodel=powerflow")
        commands += [f"batchedit {k}..* model=2" for k in _POWER_CLASSES if any(members(dss, k))]
        warnings.append(
            "The model sets loadmodel=admittance, under which OpenDSS follows no profile. Its own"
            " loads and generators are constant impedances here (model=2), and follow theirs."
        )
    # Without a list, a dispatcher takes every generator that it finds at its first step.
    for dispatcher in members(dss, "gendispatcher"):
        if not text(dss, "genlist").strip("[] "):
            names = " ".join(quoted(name.partition(".")[2]) for name in generators)
            setting = f"genlist=[{names}]" if generators else "enabled=no"
            commands.append(f"edit {quoted(dispatcher)} {setting}")
    return commands, warnings


def _refuse_what_reaches_them(dss: Any) -> None:
    names = (name.lower() for name in dss.Circuit.AllElementNames())
    if taken := [name for name in names if name.startswith(SLOT_PREFIX)]:
        message = f"cosim keeps these names for the units that it adds: {some(taken)}"
        raise InputError(Problem(message, "Rename them."))
    if dss.Settings.CktModel():
        message = (
            "the model is a positive-sequence one (cktmodel=positive, or makeposseq), in which"
            " OpenDSS triples the power of every unit that cosim adds"
        )
        raise InputError(Problem(message, "Give the three-phase model."))
