"""How a solved step would change with injected power, from the power flow's Jacobian.

A quantity is given by its gradient c, with d(quantity) = Re(cᴴ·dV). One solve with the transposed
Jacobian then gives its slope for an injection at every site at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.engine.injections import Injection
from cosim.engine.network import DayStates, Network, unit_ports
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Leg
from cosim.model.study import Model

Gradient = tuple[Ints, Complexes]
"""Nodes, and the gradient's entry at each."""

# OpenDSS's load models as the exponent of voltage in their power; the others count as constant.
EXPONENTS = {2: 2.0, 4: 1.0, 5: 1.0, 8: 1.0}
_NODES_PER_REFACTOR = 1500
"""A large network keeps its factors for a few steps: factoring costs more than all the rest."""
TINY_V = 1e-9
"""Added to the voltage across a port, so that a dead one can still be divided by."""


def _incidence(pairs: Sequence[tuple[int, int]], size: int) -> Any:
    nodes = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    where = np.repeat(np.arange(len(nodes)), 2), nodes.ravel()
    return sparse.csr_array((np.tile([1.0, -1.0], len(nodes)), where), shape=(len(nodes), size))


def stamp(network: Network, blocks: Mapping[str, Complexes]) -> Any:
    nodes, size = [network.elements[name].nodes for name in blocks], len(network.base_v)
    none = [np.zeros(0, dtype=np.int64)]
    rows = np.concatenate([np.repeat(own, len(own)) for own in nodes] + none)
    columns = np.concatenate([np.tile(own, len(own)) for own in nodes] + none)
    values = np.concatenate([block.ravel() for block in blocks.values()] + none)
    return sparse.csr_array((values, (rows, columns)), shape=(size, size), dtype=complex)


@lru_cache(maxsize=2)
def fixed_matrices(network: Network) -> tuple[Any, Any]:
    """The admittance that no control changes, and the conductance that makes its losses."""
    devices = {*(name for name, _ in network.regulated), *network.switched}
    fixed = {name: e for name, e in network.elements.items() if name not in devices}
    lossy = {name: e.admittance for name, e in fixed.items() if e.norton is None}
    return stamp(network, {n: e.admittance for n, e in fixed.items()}), stamp(network, lossy).real


def port_response(
    across: Complexes, drawn_va: Complexes, base_v: Floats, band_pu: Floats, exponents: Floats
) -> tuple[Complexes, Complexes]:
    """A port draws I = y·u with y ∝ |u|ⁿ⁻², so dI = y·(n/2)·du + y·(n/2 − 1)·(u/ū)·dū."""
    v_pu = np.abs(across) / base_v
    held = np.clip(v_pu, *band_pu)
    y = drawn_va.conj() / base_v**2 * held ** (exponents - 2)
    half = np.where(held == v_pu, exponents, 2) / 2
    return y * half, y * (half - 1) * across / across.conj()


def _factor(matrix: Any) -> Any:
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


@lru_cache(maxsize=8)
def loss_curvature(network: Network, sites: tuple[tuple[Leg, ...], ...]) -> NDArray[np.float32]:
    """kW of loss per kW² for each pair of sites: the resistance they share ÷ voltage squared."""
    live = np.flatnonzero(network.base_v)
    matrix = stamp(network, {name: e.admittance for name, e in network.elements.items()})
    factors = _factor(matrix[live][:, live] + 1e-9 * sparse.eye_array(len(live)))
    legs = [leg for site in sites for leg in site]
    amps = [1000 / len(site) / leg.phasor_v.conjugate() for site in sites for leg in site]
    owner = np.repeat(np.arange(len(sites)), list(map(len, sites)))
    shares = sparse.csr_array((amps, (owner, np.arange(len(legs)))))
    currents = (shares @ _incidence(list(map(network.rows, legs)), len(network.base_v)))[:, live]
    blocks = (currents[first : first + 64].toarray().T for first in range(0, len(sites), 64))
    watts = np.hstack(
        [(currents.conj() @ factors.solve(b)).real.astype(np.float32) for b in blocks]
    )
    return np.asarray((watts + watts.T) / 2000)


class Slopes:
    """Call `update` with each step in turn, then `of` with gradients from the other methods."""

    def __init__(
        self,
        model: Model,
        states: DayStates,
        profiles: Mapping[str, Floats],
        units: Sequence[Injection],
        sites: Sequence[tuple[Leg, ...]],
    ) -> None:
        self._network = network = states.network
        self._live, size = np.flatnonzero(network.base_v), len(network.base_v)
        self._by_step, self._scales = states.volts, states.scales()
        self._drawn_va, self._slopes_kva = states.powers(model, profiles, units)
        ports = network.loads + [port for unit in units for port in unit_ports(network, unit)]
        controlled = [unit for unit in units if unit.control]
        self._sensed = [leg for unit in controlled for leg in unit.legs]
        self._sensing = _incidence(list(map(network.rows, self._sensed)), size)
        counts = np.array([len(unit.legs) for unit in controlled], dtype=np.int64)
        inverter = np.repeat(np.arange(len(counts)), counts)
        self._by_inverter = sparse.csr_array(
            (1 / counts[inverter], (inverter, np.arange(len(inverter)))),
            shape=(len(counts), len(inverter)),
        )
        self._ports = _incidence([(port.node, port.other) for port in ports], size)
        self._base_v = np.array([port.base_v for port in ports])
        self._band_pu = np.array([port.band_pu[1:] for port in ports]).reshape(-1, 2).T
        self._exponents = np.array([EXPONENTS.get(port.model, 0.0) for port in ports])
        legs = [leg for site in sites for leg in site]
        self._legs = _incidence(list(map(network.rows, legs)), size)
        owner = np.repeat(np.arange(len(sites)), list(map(len, sites)))
        shares = [1000 / len(site) for site in sites for _ in site]
        self._by_site = sparse.csr_array(
            (shares, (owner, np.arange(len(legs)))), shape=(len(sites), len(legs))
        )

    def update(self, step: int) -> None:
        self.volts, elements = self._by_step[:, step].copy(), self._network.elements
        self.varying = {
            name: elements[name].admittance * np.outer(scale[:, step], scale[:, step])
            for name, scale in self._scales.items()
        }
        if step % (1 + len(self._live) // _NODES_PER_REFACTOR) == 0:
            self._refactor(step)
        self._changes: Complexes | None = None

    def _refactor(self, step: int) -> None:
        across = self._ports @ self.volts + TINY_V
        own = self._base_v, self._band_pu, self._exponents
        straight, crossed = port_response(across, self._drawn_va[:, step], *own)

        def ports(values: Complexes) -> Any:
            return self._ports.T @ (self._ports * values[:, None])

        plain = fixed_matrices(self._network)[0] + ports(straight)
        plain = plain + stamp(self._network, self.varying) if self.varying else plain
        mirrored = ports(crossed)
        live = self._live
        total, difference = (plain + mirrored)[live][:, live], (plain - mirrored)[live][:, live]
        blocks = [[total.real, -difference.imag], [total.imag, difference.real]]
        jacobian = sparse.block_array(blocks)
        if (slopes_kva := self._slopes_kva[:, step]).any():
            jacobian = jacobian + self._reaction(slopes_kva)
        self._factors = _factor(jacobian.T)

    def _reaction(self, slopes_kva: Complexes) -> Any:
        """The current that inverters draw as their curves answer a change of voltage."""
        across, live = self._sensing @ self.volts, self._live
        base_v = np.abs([leg.phasor_v for leg in self._sensed])
        directions = across.conj() / np.abs(across) / base_v
        sensed = (self._by_inverter @ (self._sensing * directions[:, None]))[:, live]
        per_va = (self._by_inverter @ (self._sensing * (1 / across.conj())[:, None]))[:, live]
        amps = sparse.csr_array(per_va * (-1000 * slopes_kva.conj())[:, None]).T
        return sparse.vstack([amps.real, amps.imag]) @ sparse.hstack([sensed.real, -sensed.imag])

    def of(self, gradients: Sequence[Gradient]) -> tuple[Floats, Floats]:
        """Each quantity's change per kW, and per kvar, injected at each site."""
        if len(gradients) > 2 * self._by_site.shape[0] > 0:  # Fewer solves that way round.
            changes = self.voltage_changes()
            both = np.array([(values.conj() @ changes[nodes]).real for nodes, values in gradients])
            per_kw, per_kvar = np.hsplit(both, 2)
            return per_kw, per_kvar
        columns = np.zeros((len(self.volts), len(gradients)), dtype=complex)
        for index, (nodes, values) in enumerate(gradients):
            np.add.at(columns[:, index], nodes, values)
        live = self._live
        solved = self._factors.solve(np.vstack([columns[live].real, columns[live].imag]))
        columns[:], columns[live] = 0, solved[: len(live)] + 1j * solved[len(live) :]
        slopes = self._by_site @ ((self._legs @ columns) / (self._legs @ self.volts)[:, None])
        return slopes.real.T, -slopes.imag.T

    def voltage_changes(self) -> Complexes:
        """The change of each node's voltage per kW at each site, then per kvar: nodes × 2·sites."""
        if self._changes is None:
            live = self._live
            per_volt = self._legs * (1 / (self._legs @ self.volts))[:, None]
            amps = (self._by_site @ per_volt).toarray().T[live].conj()
            amps = np.hstack([amps, -1j * amps])
            solved = self._factors.solve(np.vstack([amps.real, amps.imag]), trans="T")
            self._changes = np.zeros((len(self.volts), amps.shape[1]), dtype=complex)
            self._changes[live] = solved[: len(live)] + 1j * solved[len(live) :]
        return self._changes

    def flow(self, name: str) -> tuple[Ints, Complexes, Complexes]:
        """An element's nodes, its present admittance, and the currents into it."""
        element = self._network.elements[name]
        admittance = self.varying.get(name, element.admittance)
        amps = admittance @ self.volts[element.nodes]
        return element.nodes, admittance, amps if element.norton is None else amps - element.norton

    def power(self, name: str, weights: Complexes | Floats) -> Gradient:
        """Of Re(Σ weight × the complex power into each conductor), in watts."""
        nodes, admittance, amps = self.flow(name)
        return nodes, weights.conj() * amps + (weights * self.volts[nodes]) @ admittance.conj()

    def loss_kw(self) -> Gradient:
        gradient = fixed_matrices(self._network)[1] @ self.volts
        for name, _ in self._network.regulated:
            nodes = self._network.elements[name].nodes
            np.add.at(gradient, nodes, self.varying[name].real @ self.volts[nodes])
        return np.arange(len(gradient)), gradient / 500

    def voltage_pu(self, node: int, other: int, base_v: float) -> Gradient:
        across = self.volts[node] - self.volts[other]
        return np.array([node, other]), np.array([1, -1]) * across / abs(across) / base_v
