"""The part of a packed circuit that no setting of a unit or a control changes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from threading import Lock
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from cosim.engine.batch import packing
from cosim.engine.batch.factor import factorise
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.reading import Reading, live_nodes, size_in_cache
from cosim.model.arrays import Bools
from cosim.model.feeder import Feeder


class Frame:
    """A network's factors, its elements and its gauges. Most designs of a search share one."""

    def __init__(
        self, read: Reading, feeder: Feeder, at_units: frozenset[int], loading: bool, single: bool
    ) -> None:
        """`at_units` are the nodes at which loads and units draw or sense."""
        network, devices = read.network, read.network.devices
        named = {name: e for name, e in network.elements.items() if e.norton is not None}
        sources, levels = list(named.values()), {n: i for i, n in enumerate(read.levels, start=1)}
        measured = [control.element for control in read.controls]
        injected = at_units | {
            int(node) for name in (*named, *measured) for node in network.elements[name].nodes
        }
        gauges = list(packing.list_gauges(network, feeder, loading))
        names = [*devices, *measured, *(gauge.element for gauge in gauges)]
        last = live_nodes(network, names if single else devices)

        varied = [network.elements[name] for name in devices]
        constant = (element for name, element in network.elements.items() if name not in devices)
        factors, place = factorise(constant, network.base_v, injected, last, varied)
        kind: Any = np.complex64 if single else np.complex128
        lower, inverse = factors.lower.astype(kind), factors.inverse.astype(kind)
        self.factors, self.place = factors._replace(lower=lower, inverse=inverse), place
        self._starts, self._below = factors.start.tolist(), factors.row.tolist()
        self.iterated = self.reach(np.zeros(len(inverse), dtype=bool), place[list(injected)])
        self.weight = np.zeros(place[0] + 1, lower.real.dtype)
        judged = [node for node in (*injected, *last) if network.base_v[node]]
        self.weight[place[judged]] = network.base_v[judged] ** -2.0

        self.numbers = numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.elements = packing.pack_elements(network, numbers, place, levels)
        self.gauges = np.array([(numbers[name], *rest) for name, *rest in gauges], layout.GAUGE)
        self.sources = place[np.concatenate([source.nodes for source in sources])]
        self.source_amps = np.concatenate([s.norton for s in sources if s.norton is not None])
        counts = [len(source.nodes) for source in sources]
        self.source_levels = np.repeat([levels.get(name, 0) for name in named], counts)

    def reach(self, marked: Bools, injected: Iterable[int]) -> Bools:
        """Mark the columns that currents at these rows pass through on their way to the root."""
        ahead = list(map(int, injected))
        while ahead:
            if (column := ahead.pop()) < len(marked) and not marked[column]:
                marked[column] = True
                ahead += self._below[self._starts[column] : self._starts[column + 1]]
        return marked


def _key(read: Reading, feeder: Feeder, *rest: Hashable) -> Hashable:
    """Studies that rate or meter one circuit differently share its reading."""
    meters = feeder.grid_meters, feeder.phase_meters, feeder.controls and feeder.pickups
    return read.network, feeder.ratings.elements, meters, rest


_frames: LRUCache[Hashable, Frame] = LRUCache(1, lambda frame: size_in_cache(len(frame.place)))
frame_of = cached(_frames, key=_key, lock=Lock())(Frame)
