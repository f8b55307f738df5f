"""Finding the ratings that a model states, and the currents at which its protection operates.

OpenDSS gives 400 A to a line and 1,000 kVA to a transformer that have no rating, and can't say
afterwards whether it did. So the values come from the engine, and the script says which count.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from cosim.engine.elements import PROTECTION, active_terminals
from cosim.engine.session import each, items, members, numbers, option, text
from cosim.model.dss_text import split
from cosim.model.feeder import Feeder, Pickup
from cosim.model.loading import Rating, Ratings
from cosim.model.study import Script

_DEFAULT_AMPS, _DEFAULT_KVA = 400.0, 1000.0
_WOUND = ("transformer", "autotrans")
_CLASSES = ("line", "linecode", "xfmrcode", "reactor", "capacitor", *_WOUND)
_ABOUT_RATED = re.compile(rf"\W?({'|'.join(_CLASSES)})\.")
_STATES = {
    "normamps": "amps",
    "ratings": "seasons",
    "kva": "kva",
    "kvas": "kva",
    "normhkva": "normal",
}
# A conductor without a rating hands on zero or less, so these need no following up.
_CONDUCTORS = ("geometry", "wires", "cncables", "tscables")

_TRIP_CURVES = {"recloser": ("fast", "delayed"), "relay": ("curve",)}


def line_codes(dss: Any) -> dict[str, str]:
    """By line. OpenDSS forgets a line's code once its impedance is edited."""
    return {f"line.{line.Name().lower()}": line.LineCode().lower() for line in each(dss.Lines)}


def with_ratings(feeder: Feeder, dss: Any, script: Script, codes: Mapping[str, str]) -> Feeder:
    """The feeder with the ratings of the circuit that `dss` holds, and of its `line_codes`."""
    stated, found, missing = _stated(script), [], []
    seasonal = option(dss, "seasonrating").startswith(("y", "t"))
    code_amps = {
        code.Name().lower(): float(code.NormAmps())
        for code in each(dss.LineCodes)
        if "amps" in stated.get(f"linecode.{code.Name().lower()}", ())
    }
    for branch in each(dss.PDElements):
        name, buses = branch.Name().lower(), tuple(end.bus for end in active_terminals(dss))
        if buses[0] not in feeder.buses:
            continue
        own = stated.get(name, set())
        if rating := _rating(dss, name, buses, own, seasonal):
            found.append(rating)
        elif "amps" not in own and (amps := code_amps.get(codes.get(name, ""), 0.0)) > 0:
            # OpenDSS doesn't hand on a rating that a code gets after its lines are made.
            found.append(Rating(name, buses, dss.CktElement.NumPhases(), amps))
        elif len(set(buses)) > 1:
            missing.append(name)
    warnings = feeder.warnings
    if seasonal:
        warnings += (
            "`set seasonrating` is on, but cosim doesn't follow the season: an element with"
            " seasonal `ratings` is held to the lowest of them on every day.",
        )
    head_kva = 0.0 if feeder.phase_meters[0].element in missing else feeder.head_kva
    ratings = Ratings(tuple(found), tuple(missing))
    return replace(feeder, ratings=ratings, head_kva=head_kva, warnings=warnings)


def _rating(
    dss: Any, name: str, buses: tuple[str, ...], stated: set[str], seasonal: bool
) -> Rating | None:
    """The active element's rating, if it has one."""
    phases = dss.CktElement.NumPhases()
    seasons = numbers(text(dss, "ratings")) if "seasons" in stated else []
    lowest = min((rating for rating in seasons if rating > 0), default=0.0)
    if name.partition(".")[0] in _WOUND:
        kva = numbers(text(dss, "kvas"))
        known = "kva" in stated or set(kva) != {_DEFAULT_KVA}
        if lowest and (seasonal or not known):
            kva, known = [winding * lowest / kva[0] for winding in kva], True
        elif not known and "normal" in stated:
            kva, known = [float(text(dss, "normhkva"))] * len(kva), True
        kv = tuple(numbers(text(dss, "kvs")))
        delta = tuple(word == "delta" for word in items(text(dss, "conns")))
        rating = Rating(name, buses, phases, 0.0, tuple(kva), kv, delta)
        return rating if known and min(kva) > 0 else None
    amps = float(dss.CktElement.NormalAmps())
    known = amps > 0 and ("amps" in stated or (name.startswith("line.") and amps != _DEFAULT_AMPS))
    if lowest and (seasonal or not known):
        amps, known = lowest, True
    return Rating(name, buses, phases, amps) if known else None


def _stated(script: Script) -> dict[str, set[str]]:
    """By element, which of the values of `_STATES` the script gives it or lets it inherit."""
    stated: dict[str, set[str]] = defaultdict(set)
    targets: list[str] = []
    for command in script.commands:
        verb, _, rest = command.text.lower().partition(" ")
        if verb != "~":
            targets = []
            if verb not in ("new", "edit", "batchedit") or not _ABOUT_RATED.match(rest):
                continue
        elif not targets:
            continue
        params = split(rest)
        if verb != "~":
            target, params = params[0].value, params[1:]
            kind, _, pattern = target.partition(".")
            targets = [target]
            if verb == "batchedit":
                named = (name.partition(".") for name in stated)
                targets = [f"{k}.{n}" for k, _, n in named if k == kind and re.search(pattern, n)]
        for target in targets:
            own = stated[target]
            for param in params:
                own = _after(own, target, param.name, param.value, stated)
            stated[target] = own
    return stated


def _after(
    own: set[str], target: str, name: str, value: str, stated: dict[str, set[str]]
) -> set[str]:
    """What is stated of an element once one more property is set."""
    if name in _STATES:
        return own | {_STATES[name]}
    if name in ("like", "linecode", "xfmrcode"):
        kind = target.partition(".")[0] if name == "like" else name
        return stated.get(f"{kind}.{value}", set())
    if name in _CONDUCTORS:
        return {"amps", "seasons"} if name == "geometry" else {"amps"}
    return own


def read_pickups(dss: Any) -> Iterator[Pickup]:
    """A step lasts minutes, so a device operates at the least current that its curve has."""
    least = dict(_least_multiples(dss))
    for kind in PROTECTION:
        for name in members(dss, kind):
            if kind == "relay" and text(dss, "type") != "current":
                continue
            place = name, text(dss, "monitoredobj"), int(text(dss, "monitoredterm"))
            for to_earth in (False, True):
                if 0 < (amps := _pickup_amps(dss, kind, to_earth, least)) < math.inf:
                    yield Pickup(*place, amps, to_earth)


def _least_multiples(dss: Any) -> Iterator[tuple[str, float]]:
    dss.Circuit.SetActiveClass("tcc_curve")
    for name in dss.ActiveClass.AllNames():
        dss.Text.Command(f'? "tcc_curve.{name}.c_array"')
        yield name.lower(), min(numbers(dss.Text.Result()), default=math.inf)


def _pickup_amps(dss: Any, kind: str, to_earth: bool, least: dict[str, float]) -> float:
    """The active device's pickup."""
    if kind == "fuse":
        share = math.inf if to_earth else least.get(text(dss, "fusecurve"), math.inf)
        return share * float(text(dss, "ratedcurrent"))
    side = "ground" if to_earth else "phase"
    shares = [least[c] for end in _TRIP_CURVES[kind] if (c := text(dss, side + end)) in least]
    if not shares:  # OpenDSS then ignores the instantaneous setting too.
        return math.inf
    at_once = float(text(dss, f"{side}inst")) or math.inf
    return min(min(shares) * float(text(dss, f"{side}trip")), at_once)
