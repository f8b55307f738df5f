"""A circuit read from OpenDSS, factored and packed for the batch solver."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.engine.batch import packing
from cosim.engine.batch.frame import frame_of
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.packing import InverterDay
from cosim.engine.batch.reading import read_circuit, uncontrolled
from cosim.engine.convergence import TOLERANCE_PU
from cosim.engine.injections import Injection
from cosim.engine.network import CONSTANT_POWER, Port, unit_ports
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.day_profiles import stacked
from cosim.model.response import stack
from cosim.model.study import Model

_SINGLE_TOLERANCE_PU = 3e-6
"""In single precision, rounding alone can move a voltage by OpenDSS's tolerance."""
Mornings = dict[int, list[Floats]]
"""By a number of steps, what a lane holds after them if its own units were idle."""


class SharedDay(NamedTuple):
    """What all candidates have in common on one day."""

    multipliers: Floats
    """Steps × the rows that ports and sources follow."""
    fixed: Sequence[Injection]
    inverters: InverterDay
    """The model's own, then those of `fixed`."""
    packed: layout.InverterTable
    mornings: Mornings
    """Filled in as candidates are solved."""


class Assembly:
    """A circuit with the units that all candidates share."""

    def __init__(
        self,
        model: Model,
        fixed: Sequence[Injection],
        watched: Ints | None = None,
        loading: bool = False,
        follows: Sequence[Hashable] = (),
        single: bool = False,
    ) -> None:
        """`loading` reads the loadings. `single` works in single precision, which can't give them.

        `follows` names the profile of each of `fixed`, so that units on the same one can share it.
        """
        pairs = zip(fixed, follows or range(len(fixed)), strict=True)
        self._follows = [profile for unit, profile in pairs if not unit.control]
        self.real: DTypeLike = np.float32 if single else np.float64
        feeder, self.model = model.feeder, model
        read = read_circuit(model)
        network, controls, self.own, self._levels, limits, self.compiled_taps, self.tap_steps = read
        self.network = network
        ports, followed = self._list_ports(fixed)
        self.uncontrolled_model = uncontrolled(model.unbuilt, self.own)
        """The model on which to measure what `producers` draw, which no network changes."""
        self._own_wired = packing.wire_own(network, self.own)
        self._wired = wired = self._own_wired + [
            packing.wire_added(network, u) for u in fixed if u.control
        ]
        all_ports = [*ports, *(port for one in wired for port in one.ports)]
        at_units = {node for port in all_ports for node in (port.node, port.other)}
        at_units |= {node for one in wired for sensor in one.sensors for node in sensor[:2]}
        frame = frame_of(read, feeder, frozenset(at_units), loading, single)
        self.factors, self.elements = frame.factors, frame.elements
        self.iterated, self.reach = frame.iterated, frame.reach
        self.place = place = frame.place
        no_offers = np.zeros((0, len(wired), layout.OFFER_COLUMNS))
        self._packed = packing.pack_inverters(InverterDay(wired, no_offers), place)
        self._added_laws = stack([one.law for one in wired[len(self._own_wired) :]])

        points, tuning = feeder.points, model.built.tuning if model.built else {}
        self.shared = layout.Shared(
            *packing.pack_ports(ports, followed, place, self.real),
            single and all(port.model == CONSTANT_POWER for port in network.loads),
            frame.sources,
            frame.source_amps,
            frame.source_levels,
            np.array([0, *range(self._first_level, self._first_level + len(self._levels))]),
            frame.weight,
            frame.gauges,
            *packing.pack_controls(controls, tuning, frame.numbers, place),
            packing.pack_points(points, np.arange(len(points.names)), place, self.real),
            packing.pack_points(
                points, np.zeros(0, int) if watched is None else watched, place, self.real
            ),
            _SINGLE_TOLERANCE_PU if single else TOLERANCE_PU,
            *limits,
        )

    def _list_ports(self, fixed: Sequence[Injection]) -> tuple[list[Port], list[tuple[int, int]]]:
        """Profile rows are: one, the named ones, then for sources, fixed units and producers."""
        drives = {drive.element: drive[1:] for drive in self.model.drives}
        self._named = list(dict.fromkeys(name for names in drives.values() for name in names))
        row = {name: index for index, name in enumerate(self._named, start=1)}
        ports, followed = list(self.network.loads), []
        for port in ports:
            active, reactive = (row.get(name, 0) for name in drives.get(port.element, ("", "")))
            followed.append((active, 0 if port.model in (6, 7) else reactive))
        self._first_level = 1 + len(row)
        first, fixed = self._first_level + len(self._levels), [u for u in fixed if not u.control]
        series = {name: index for index, name in enumerate(dict.fromkeys(self._follows))}
        for profile, unit in zip(self._follows, fixed, strict=True):
            ports += unit_ports(self.network, unit)
            followed += [(first + series[profile], 0)] * len(unit.legs)
        first += len(series)
        self.producers = list(dict.fromkeys(port.element for port in self.network.producers))
        number = {name: first + 2 * index for index, name in enumerate(self.producers)}
        controlled = {own.element for own in self.own}
        producers = [port for port in self.network.producers if port.element not in controlled]
        followed += [(number[port.element], number[port.element] + 1) for port in producers]
        return ports + producers, followed

    def profiles(
        self, named: Mapping[str, Floats], fixed: Sequence[Injection], drawn_va: Complexes
    ) -> SharedDay:
        """A day for `solve`. `drawn_va` is the nominal power of `producers`, one row each."""
        columns = [stacked(named, ["", *self._named], self.model.steps).T]
        columns += [named[profile] * per_unit for profile, per_unit in self._levels.values()]
        plain = [unit.kw for unit in fixed if not unit.control]
        columns += dict(zip(self._follows, plain, strict=True)).values()
        columns += [part for power in drawn_va for part in (power.real, power.imag)]
        steps, by_name = self.model.steps, dict(zip(self.producers, drawn_va, strict=True))
        own_va = [by_name[own.element] for own in self.own]
        offers = packing.added_offers(self._added_laws, fixed, steps)
        if self.own:
            offers = np.hstack([packing.own_offers(self._own_wired, own_va, steps), offers])
        packed = self._packed._replace(offers=offers[..., None])
        inverters = InverterDay(self._wired, offers)
        return SharedDay(np.column_stack(columns), fixed, inverters, packed, mornings={})
