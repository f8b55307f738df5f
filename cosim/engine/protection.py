"""The currents at which a circuit's fuses, reclosers and relays operate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from cosim.engine.elements import numbers
from cosim.engine.session import members, text
from cosim.model.feeder import Pickup

_CURVES = {"recloser": ("fast", "delayed"), "relay": ("curve",)}


def read_pickups(dss: Any) -> Iterator[Pickup]:
    """A step lasts minutes, so a device operates at the least current that its curve has."""
    least = dict(_curves(dss))
    for kind in ("fuse", "recloser", "relay"):
        for name in members(dss, kind):
            if kind == "relay" and text(dss, "type") != "current":
                continue
            place = name, text(dss, "monitoredobj"), int(text(dss, "monitoredterm"))
            for to_earth in (False, True):
                if 0 < (amps := _amps(dss, kind, to_earth, least)) < math.inf:
                    yield Pickup(*place, amps, to_earth)


def _curves(dss: Any) -> Iterator[tuple[str, float]]:
    dss.Circuit.SetActiveClass("tcc_curve")
    for name in dss.ActiveClass.AllNames():
        dss.Text.Command(f'? "tcc_curve.{name}.c_array"')
        yield name.lower(), min(numbers(dss.Text.Result()), default=math.inf)


def _amps(dss: Any, kind: str, to_earth: bool, least: dict[str, float]) -> float:
    """The active device's pickup."""
    if kind == "fuse":
        share = math.inf if to_earth else least.get(text(dss, "fusecurve"), math.inf)
        return share * float(text(dss, "ratedcurrent"))
    side = "ground" if to_earth else "phase"
    shares = [least[c] for end in _CURVES[kind] if (c := text(dss, side + end)) in least]
    if not shares:  # OpenDSS then ignores the instantaneous setting too.
        return math.inf
    at_once = float(text(dss, f"{side}inst")) or math.inf
    return min(min(shares) * float(text(dss, f"{side}trip")), at_once)
