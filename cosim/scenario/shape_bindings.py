"""Which profile each of the circuit's own loads and generators follows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle

from cosim.errors import Problems
from cosim.model.feeder import Feeder
from cosim.model.series import Series
from cosim.model.study import Drive
from cosim.scenario.equipment import matching
from cosim.scenario.schema import LoadGroup

_DEFAULT_PROFILES = {"load": "load", "pvsystem": "pv"}


def bind_shapes(
    feeder: Feeder,
    groups: Sequence[tuple[str, LoadGroup]],
    named: Collection[str],
    metered: Mapping[str, Drive],
    problems: Problems,
    warnings: list[str],
) -> tuple[list[Drive], dict[str, Series]]:
    """The drives, and the circuit's own shapes that they use, as "class:shape" profiles."""
    grouped: dict[str, str] = {}
    loads = dict.fromkeys(load.name for load in feeder.loads)
    for key, group in groups:
        with problems.at(f"{key}.loads"):
            members = matching(group.loads, loads, "load")
            for name, profile in zip(members, cycle(group.profile), strict=False):
                grouped.setdefault(f"load.{name}", profile)

    drives, own, replaced_pv = [], _signal_series(feeder), 0
    for element, shape in feeder.shaped:
        kind = element.partition(".")[0]
        if not (default := _DEFAULT_PROFILES.get(kind)):
            continue
        if element in metered:
            drives.append(metered[element])
            continue
        # PV without a shape would run at full power all night.
        follows = default in named or (kind == "pvsystem" and not shape)
        if profile := grouped.get(element, default if follows else ""):
            drives.append(Drive(element, profile, profile))
            replaced_pv += kind == "pvsystem" and bool(shape)
            continue
        active, reactive = feeder.shapes.get(shape, (Series.of_day([1.0]), None))
        name = f"{kind}:{shape}"
        kvar_name = f"{name}:kvar" if reactive else name
        own[name], own[kvar_name] = active, reactive or active
        drives.append(Drive(element, name, kvar_name))
    if replaced_pv:
        warnings.append(
            f'{replaced_pv} PV systems of the model follow the profile "pv", not their own shapes.'
        )
    return drives, own


def first_days(feeder: Feeder, own: Mapping[str, Series], warnings: list[str]) -> dict[str, Series]:
    """For a day without a date: the first day of the longer shapes that OpenDSS starts afresh."""
    shapes = {name: name.partition(":")[2].removesuffix(":kvar") for name in own}
    cut = [n for n in own if own[n].varies_by_day and shapes[n] in feeder.from_first_day]
    if cut:
        shown = ", ".join(sorted({shapes[name] for name in cut})[:6])
        warnings.append(
            f"A day has no date, so it plays only the first day of the model's longer shapes"
            f" ({shown}), as a daily solve does. Give [[days]] with dates, or [select_days]."
        )
    return {name: Series.of_day(own[name].values[0]) for name in cut}


def _signal_series(feeder: Feeder) -> dict[str, Series]:
    own = {}
    for signal in feeder.signals:
        own[signal.profile], reactive = feeder.shapes[signal.shape]
        own |= {f"{signal.profile}:kvar": reactive} if reactive else {}
    return own
