"""A solved day as the slopes need it, from either solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.engine.circuit import Circuit
from cosim.engine.injections import Injection, offers
from cosim.engine.network import Network, is_closed
from cosim.model.arrays import Complexes, Floats
from cosim.model.response import ALL, respond, stack
from cosim.model.study import Model

_NUDGE_PU = 1e-5


@dataclass(frozen=True, eq=False)
class DayStates:
    network: Network
    volts: Complexes
    """Nodes × steps."""
    settings: Floats
    """Devices × steps: compiled tap ÷ present tap, then one for a closed capacitor or zero."""

    @classmethod
    def blank(cls, network: Network, steps: int) -> DayStates:
        """For `record` to fill in after each step that OpenDSS solves."""
        devices = len(network.regulated) + len(network.switched)
        volts = np.zeros((len(network.base_v), steps), dtype=complex)
        return cls(network, volts, np.ones((devices, steps)))

    def record(self, circuit: Circuit, step: int, _v_pu: Floats) -> None:
        self.volts[:, step] = circuit.gauges.volts
        taps = zip(self.network.regulated.values(), circuit.gauges.taps(), strict=False)
        closed = [is_closed(circuit.dss, name) for name in self.network.switched]
        self.settings[:, step] = [*(compiled / tap for compiled, tap in taps), *closed]

    def scales(self) -> dict[str, Floats]:
        """Conductors × steps, for what controls change: Y = scale·Y(compiled)·scale."""
        network, found = self.network, dict[str, Floats]()
        ratios, states = np.split(self.settings, [len(network.regulated)])
        for (name, winding), ratio in zip(network.regulated, ratios, strict=True):
            own = np.where(network.tapped(name, winding)[:, None], ratio, 1.0)
            found[name] = found.get(name, 1.0) * own
        for name, closed in zip(network.switched, states, strict=True):
            found[name] = np.outer(np.ones(len(network.elements[name].nodes)), closed)
        return found

    def powers(
        self, model: Model, profiles: Mapping[str, Floats], units: Sequence[Injection]
    ) -> tuple[Complexes, Complexes]:
        """By step: the VA that each port of the loads and then of the units is set to draw, and
        how the kVA of each unit that has a control changes per pu of its voltage.
        """
        drives, flat = {d.element: d[1:] for d in model.drives}, np.ones(model.steps)
        loads = self.network.loads
        named = [drives.get(port.element, ("", "")) for port in loads]
        followed = np.array([[profiles.get(name, flat) for name in own] for own in named])
        nominal = np.array([(port.watts, 1j * port.vars) for port in loads]).reshape(-1, 2, 1)
        drawn = list((nominal * followed.reshape(-1, 2, model.steps)).sum(axis=1))
        below, settled, above = self._answers([unit for unit in units if unit.control])
        settled_kva = iter(settled)
        for unit in units:
            kva = unit.kw + 1j * (0 if unit.kvar is None else unit.kvar)
            kva = next(settled_kva) if unit.control else kva
            drawn += [-1000 * kva * unit.shape_scale / len(unit.legs)] * len(unit.legs)
        drawn_va = np.array(drawn, dtype=complex).reshape(-1, model.steps)
        return drawn_va, (above - below) / (2 * _NUDGE_PU)

    def _answers(self, units: Sequence[Injection]) -> Complexes:
        """The kVA of inverters just below their voltage, at it and just above: by unit and step."""
        if not units:
            return np.zeros((3, 0, self.volts.shape[1]), dtype=complex)
        legs = [leg for unit in units for leg in unit.legs]
        node, other = np.array([self.network.rows(leg) for leg in legs]).T
        legs_pu = np.abs((self.volts[node] - self.volts[other]).T / [leg.phasor_v for leg in legs])
        counts = np.array([len(unit.legs) for unit in units])
        v_pu = np.add.reduceat(legs_pu, counts.cumsum() - counts, axis=1) / counts
        laws = stack([unit.control.law for unit in units if unit.control])
        nudged_pu = np.add.outer([-_NUDGE_PU, 0, _NUDGE_PU], v_pu)
        kw, kvar = respond(laws, ALL, nudged_pu, *offers(laws, units)[1])
        return np.asarray(kw + 1j * kvar).swapaxes(1, 2)
