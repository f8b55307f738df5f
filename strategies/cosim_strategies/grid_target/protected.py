"""The elements whose loading a battery watches."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

import cosim
from cosim_strategies.common import Floats

_LOAD_SHARES = (0.5, 1.0)
"""Of the nominal load. A profile may peak anywhere about there."""
_known: WeakKeyDictionary[cosim.Study, dict[object, list[str]]] = WeakKeyDictionary()


def rated_kva(study: cosim.Study, number: int) -> float:
    """Of one of the feeder's rated elements, with even phases at their nominal voltage."""
    element = study.feeder.ratings.elements[number]
    if element.kva:
        return element.kva[0]
    return element.amps * element.phases * study.feeder.buses[element.buses[0]].kv / math.sqrt(3)


def protected(forecast: cosim.Forecast) -> list[str]:
    """On each battery's way to the grid, those with the least room beside the load or the PV."""
    study, sites = forecast.study, tuple(battery.bus for battery in forecast.batteries)
    # Without a day, no element is allowed more because it is overloaded already.
    allowed = forecast.limits.allowed_loading(study.feeder.ratings, "")
    key, known = (sites, allowed.tobytes()), _known.setdefault(study, {})
    if key not in known:
        known[key] = _tightest(forecast, allowed)
    return known[key]


def _tightest(forecast: cosim.Forecast, allowed: Floats) -> list[str]:
    feeder, found = forecast.study.feeder, list[str]()
    elements, flows_kva = feeder.ratings.elements, _flows_kva(forecast)
    feeding: dict[str, list[int]] = {}
    for number in np.flatnonzero(np.isfinite(allowed)).tolist():
        ends = [feeder.buses[name] for name in elements[number].buses if name in feeder.buses]
        for bus in (bus for bus in ends if bus.parent in elements[number].buses):
            feeding.setdefault(bus.name, []).append(number)
    for battery in forecast.batteries:
        name, rooms_kva, numbers = feeder.bus(battery.bus).name, [], []
        while name in feeder.buses:
            if own := sorted(set(feeding.get(name, ()))):  # A bank of single phases is several.
                most_kva = sum(allowed[n] * rated_kva(forecast.study, n) for n in own)
                rooms_kva.append(most_kva - flows_kva[name])
                numbers.append(own)
            name = feeder.buses[name].parent
        for place in np.argmin(rooms_kva, axis=0) if numbers else ():
            found += [elements[number].name for number in numbers[place]]
    return list(dict.fromkeys(found))


def _flows_kva(forecast: cosim.Forecast) -> dict[str, Floats]:
    """Into each bus and all that it feeds: at each of `_LOAD_SHARES`, and from the PV alone."""
    feeder = forecast.study.feeder
    flows = {name: np.zeros(len(_LOAD_SHARES) + 1) for name in feeder.buses}
    for load in feeder.loads:
        flows[feeder.bus(load.bus).name][:-1] += np.multiply(_LOAD_SHARES, abs(load.kw))
    for unit in forecast.generators:
        flows[feeder.bus(unit.bus).name][-1] += unit.kw
    for name in reversed(feeder.depth_first):
        if (parent := feeder.buses[name].parent) in flows:
            flows[parent] += flows[name]
    return flows
