"""How every step of a solved day would change with injected power, for all the steps at once.

On a small network, factoring each step's Jacobian costs far more in calls than in arithmetic. Here
one impedance matrix Z serves the whole day: dV = Z·(what the sites inject − what the loads and
inverters draw more at dV), which is iterated. Taps and capacitors are a correction of low rank.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from cosim.engine.injections import Injection
from cosim.engine.network import DayStates, Network
from cosim.engine.slopes.matrices import (
    LEAK_SIEMENS,
    TINY_V,
    Ports,
    admittance_matrix,
    fixed_matrices,
)
from cosim.model.arrays import Complexes, Floats
from cosim.model.feeder import Leg
from cosim.model.study import Model

_MOST_NODES = 700
_MOST_VALUES = 4_000_000
"""Nodes × steps × 2·sites. Beyond either, the sparse Jacobian of each step is the better way."""
_TOLERANCE = 2e-3
"""The last correction, as a share of the change. The error that it leaves is several times less."""
_MOST_ITERATIONS = 30
_TINY = 1e-300
_LEAST_SHARE = 0.02
"""The least of a correction that is taken, so that the iteration never stalls."""


class Unsettled(Exception):
    """The iteration doesn't converge on this day."""


def suits(network: Network, steps: int, sites: int) -> bool:
    nodes = len(network.base_v)
    return sites > 0 and nodes <= _MOST_NODES and nodes * steps * 2 * sites <= _MOST_VALUES


@lru_cache(maxsize=4)
def _impedance(network: Network) -> Complexes:
    """At the compiled taps. The rows and columns of earth and of dead nodes are zero."""
    size, live = len(network.base_v), np.ix_(*[np.flatnonzero(network.base_v)] * 2)
    admittance = admittance_matrix(network).toarray()
    impedance = np.zeros((size, size), dtype=complex)
    impedance[live] = np.linalg.inv(admittance[live] + LEAK_SIEMENS * np.eye(len(admittance[live])))
    return impedance


class DaySlopes:
    """Call `solve` first. The first two axes are node and step."""

    changes: Complexes
    """Of `volts`, per kW at each site and then per kvar."""

    def __init__(self, states: DayStates) -> None:
        self._states, self.network, self.volts = states, states.network, states.volts
        self.scales = states.scales()

    def solve(
        self,
        model: Model,
        profiles: Mapping[str, Floats],
        units: Sequence[Injection],
        sites: Sequence[tuple[Leg, ...]],
    ) -> None:
        network = self.network
        self._prepare_devices()
        ports = Ports.of(network, units).for_all_steps()
        across = ports.across(self.volts) + TINY_V
        drawn_va, slopes_kva = self._states.powers(model, profiles, units)
        plain, mirrored = (part[:, :, None] for part in ports.response(across, drawn_va))
        impedance = _impedance(network)
        to_ports = impedance[:, ports.node] - impedance[:, ports.other]
        reactions = self._reactions(units, slopes_kva, across, ports.base_v)

        first = changes = self._at_present_taps(self._from_sites(sites))
        share, before = np.ones(first.shape[1:]), None
        weight = np.where(network.base_v, network.base_v, np.inf) ** -2
        enough = _TOLERANCE**2 * _dot(first, first, weight)
        for _ in range(_MOST_ITERATIONS):
            moved = ports.across(changes)
            amps = plain * moved + mirrored * moved.conj()
            for own, sensing, per_pu in reactions:
                amps[own] += per_pu * (sensing * moved[own]).real.sum(axis=0)
            residual = first - self._at_present_taps(np.tensordot(to_ports, amps, 1)) - changes
            if reactions and before is not None:  # Aitken's rule, since steep curves overshoot.
                turn = residual - before
                share *= -_dot(before, turn, weight) / (_dot(turn, turn, weight) + _TINY)
                share = np.clip(share, _LEAST_SHARE, 1.0)
            changes, before = changes + (share * residual if reactions else residual), residual
            if (_dot(residual, residual, weight) <= enough).all():
                self.changes = changes
                return
        raise Unsettled

    def amps(self, name: str, volts: Complexes) -> Complexes:
        """What voltages on an element's conductors drive into them, leaving out its source."""
        admittance = self.network.elements[name].admittance
        if name not in self.scales:
            return np.tensordot(admittance, volts, 1)
        scale = self.scales[name][:, :, None]
        return np.asarray(scale * np.tensordot(admittance, scale * volts, 1))

    def power_w(self, name: str, weights: Floats) -> Floats:
        """The slopes of Σ weight × the power into each conductor: steps × 2·sites."""
        element = self.network.elements[name]
        volts, moves = self.volts[element.nodes, :, None], self.changes[element.nodes]
        amps = self.amps(name, volts)
        amps = amps if element.norton is None else amps - element.norton[:, None, None]
        change = moves * amps.conj() + volts * self.amps(name, moves).conj()
        return np.tensordot(weights, change.real, 1)

    def loss_kw(self) -> Floats:
        gradient = fixed_matrices(self.network)[1] @ self.volts
        watts = 2 * np.einsum("nt,ntc->tc", gradient.conj(), self.changes).real
        for name in dict.fromkeys(name for name, _ in self.network.regulated):
            watts += self.power_w(name, np.ones(len(self.scales[name])))
        return np.asarray(watts / 1000)

    def _prepare_devices(self) -> None:
        """By Woodbury's identity, Z(step) = Z − Z[:, d]·(1 + Δ·Z[d, d])⁻¹·Δ·Z[d, :]."""
        network, scales = self.network, self.scales
        if not scales:
            return
        nodes = self._devices = np.concatenate([network.elements[name].nodes for name in scales])
        by_step = np.vstack(list(scales.values())).T
        states, state_of = np.unique(by_step, axis=0, return_inverse=True)
        compiled_y, first = np.zeros((len(nodes), len(nodes)), dtype=complex), 0
        for name in scales:
            own = slice(first, first := first + len(scales[name]))
            compiled_y[own, own] = network.elements[name].admittance
        delta = compiled_y * (states[:, :, None] * states[:, None, :] - 1)
        matrix = np.eye(len(nodes)) + delta @ _impedance(network)[np.ix_(nodes, nodes)]
        self._correction = np.linalg.solve(matrix, delta)[state_of.ravel()]

    def _at_present_taps(self, volts: Complexes) -> Complexes:
        if not self.scales:
            return volts
        amps = (self._correction @ volts[self._devices].swapaxes(0, 1)).swapaxes(0, 1)
        return volts - np.tensordot(_impedance(self.network)[:, self._devices], amps, 1)

    def _from_sites(self, sites: Sequence[tuple[Leg, ...]]) -> Complexes:
        impedance, per_kw = _impedance(self.network), []
        for legs in sites:
            node, other = np.array([self.network.rows(leg) for leg in legs]).T
            amps = 1000 / len(legs) / (self.volts[node] - self.volts[other]).conj()
            per_kw.append((impedance[:, node] - impedance[:, other]) @ amps)
        return np.stack([*per_kw, *(-1j * volts for volts in per_kw)], axis=-1)

    def _reactions(
        self, units: Sequence[Injection], slopes_kva: Complexes, across: Complexes, base_v: Floats
    ) -> list[tuple[slice, Complexes, Complexes]]:
        """For each inverter that answers its voltage: its ports, their pu per volt, amps per pu."""
        first, slopes, found = len(self.network.loads), iter(slopes_kva), []
        for unit in units:
            own = slice(first, first := first + len(unit.legs))
            if unit.control and (slope := next(slopes)).any():
                sensing = across[own].conj() / np.abs(across[own]) / base_v[own] / len(unit.legs)
                per_pu = (-1000 * slope / len(unit.legs) / across[own]).conj()
                found.append((own, sensing[:, :, None], per_pu[:, :, None]))
        return found


def _dot(a: Complexes, b: Complexes, weight: Floats) -> Floats:
    """Over the nodes, in per unit."""
    products = a.view(np.float64) * b.view(np.float64)
    return np.asarray(np.tensordot(weight, products, 1).reshape(*a.shape[1:], 2).sum(-1))
