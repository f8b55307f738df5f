"""How the circuit hangs together: which nodes a source feeds, the way to it, and where to meter."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

from cosim.engine.elements import (
    DEAD_PU,
    Branch,
    Node,
    Terminal,
    Winding,
    active_terminals,
    is_control,
    node_index,
    open_poles,
)
from cosim.engine.session import each, element_names
from cosim.errors import InputError, Problem, suggest
from cosim.model.feeder import Meter

Volts = Mapping[str, Mapping[int, complex]]
Vertex = TypeVar("Vertex")

# Series elements that OpenDSS doesn't list among its power delivery elements.
_OTHER_SERIES = ("upfc.", "gicline.")


def reach(start: Iterable[Vertex], neighbours: Callable[[Vertex], Iterable[Vertex]]) -> set[Vertex]:
    reached = set(start)
    waiting = list(reached)
    while waiting:
        for other in neighbours(waiting.pop()):
            if other not in reached:
                reached.add(other)
                waiting.append(other)
    return reached


class Connectivity:
    """The enabled elements of a circuit whose admittance matrix is built, node by node."""

    def __init__(
        self, dss: Any, branches: Sequence[Branch], sources: Mapping[str, Winding]
    ) -> None:
        self.branches, self.sources = branches, sources
        self.terminals = {branch.name: branch.terminals for branch in branches}
        self._open = {branch.Name().lower(): open_poles(dss) for branch in each(dss.PDElements)}
        self.others: list[str] = []
        """All that is not a branch: sources, consumers, controls and meters."""
        for name in element_names(dss):
            if name not in self.terminals:
                dss.Circuit.SetActiveElement(name)
                if dss.CktElement.Enabled():
                    self.others.append(name)
                    # A control has a bus, and no conductors of its own.
                    wired = not is_control(name)
                    self.terminals[name] = active_terminals(dss) if wired else ()
                    self._open[name] = open_poles(dss) if wired else frozenset()
        self.connected = self._connected(dss)

    def nodes(self, element: str) -> Iterator[Node]:
        """Those of an element's closed conductors, without earth."""
        opened = self._open[element]
        for side, (bus, nodes) in enumerate(self.terminals[element], start=1):
            for conductor, node in enumerate(nodes, start=1):
                if node and (side, conductor) not in opened:
                    yield bus, node

    def afloat(self) -> list[str]:
        """The elements that no source is connected to, not even through a neutral."""
        return [
            name
            for name, terminals in self.terminals.items()
            if terminals and name not in self.sources
            if self.connected.isdisjoint(self.nodes(name))
        ]

    @cached_property
    def conductors(self) -> dict[Node, list[Node]]:
        """The nodes at the far ends of each node's closed conductors; transformers have none."""
        names = [b.name for b in self.branches if not (b.windings or b.shunt)]
        names += [name for name in self.others if name.startswith(_OTHER_SERIES)]
        found = defaultdict(list)
        for name in names:
            if len(self.terminals[name]) == 2:
                near, far = self.terminals[name]
                opened = {conductor for _, conductor in self._open[name]}
                for conductor, (a, b) in enumerate(zip(near.nodes, far.nodes, strict=True), 1):
                    if a and b and conductor not in opened:
                        found[near.bus, a].append((far.bus, b))
                        found[far.bus, b].append((near.bus, a))
        return dict(found)

    def supplied(self, volts: Volts) -> set[Node]:
        """The nodes that a source feeds. An open phase may hold an induced voltage all the same."""
        coupled: dict[Node, list[Node]] = defaultdict(list)
        for branch in self.branches:
            closed = set(self.nodes(branch.name)) if branch.windings else set()
            for core in _cores(branch.windings):
                fed = [(end.bus, n) for end in core for n in end.nodes if (end.bus, n) in closed]
                for node in fed:
                    if is_hot(volts, node):
                        coupled[node] += fed
        start = (node for name in self.sources for node in self.nodes(name))
        return reach(start, lambda node: [*self.conductors.get(node, ()), *coupled.get(node, ())])

    def _connected(self, dss: Any) -> set[Node]:
        index = node_index(dss)
        values, rows, starts = (part.tolist() for part in dss.YMatrix.getYsparse())

        def coupled(row: int) -> Iterator[int]:
            return (rows[at] + 1 for at in range(starts[row - 1], starts[row]) if values[at])

        reached = reach((index[n] for name in self.sources for n in self.nodes(name)), coupled)
        return {node for node, row in index.items() if row in reached}


def is_hot(volts: Volts, node: Node) -> bool:
    """Whether a node is at its bus's voltage, as a neutral is not."""
    at_bus = volts.get(node[0], {})
    return abs(at_bus.get(node[1], 0)) > DEAD_PU * max(map(abs, at_bus.values()), default=0)


def _cores(windings: Collection[Winding]) -> list[list[Terminal]]:
    """The winding ends that feed one another. Wye windings keep their phases apart."""
    ends = [winding.terminal for winding in windings]
    phases = max((winding.phases for winding in windings), default=0)
    if phases == 1 or any(winding.delta for winding in windings):
        return [ends]
    return [[Terminal(bus, nodes[i : i + 1]) for bus, nodes in ends] for i in range(phases)]


def edges(branches: Sequence[Branch]) -> dict[tuple[str, str], float]:
    """The length of each closed connection between two buses."""
    return {
        (branch.terminals[0].bus, far.bus): branch.length_km
        for branch in branches
        for far in branch.terminals[1:]
        if branch.closed and far.bus != branch.terminals[0].bus
    }


def walk(
    connections: Mapping[tuple[str, str], float], roots: Collection[str]
) -> dict[str, tuple[str, float]]:
    """The parent and the distance in km of each bus reached from the roots, nearest first."""
    neighbours = defaultdict(list)
    for (near, far), length_km in connections.items():
        neighbours[near].append((far, length_km))
        neighbours[far].append((near, length_km))
    reached = dict.fromkeys(roots, ("", 0.0))
    queue = deque(reached)
    while queue:
        bus = queue.popleft()
        for other, length_km in neighbours[bus]:
            if other not in reached:
                reached[other] = bus, reached[bus][1] + length_km
                queue.append(other)
    return reached


def source_meters(sources: Mapping[str, Winding]) -> tuple[Meter, ...]:
    return tuple(Meter(name, 1, -1.0) for name in sources)


def chosen_meter(
    element: str, branches: Sequence[Branch], tree: Mapping[str, tuple[str, float]]
) -> tuple[Meter, Branch]:
    """A meter on the source side of the line or transformer that the user named."""
    series = {b.name: b for b in branches if not b.shunt and b.terminals[0].bus in tree}
    name = element.strip().lower()
    if name not in series:
        message = f'the feeder has no energised line or transformer "{element}"'
        raise InputError(Problem(message, suggest(name, series), key="grid_element"))
    branch = series[name]
    near, far = (terminal.bus for terminal in branch.terminals[:2])
    return Meter(name, 2 if tree[near][0] == far else 1, 1.0), branch


def substation(
    sources: Mapping[str, Winding], branches: Sequence[Branch], loaded: Collection[str]
) -> tuple[Branch, int] | None:
    """The three-phase transformer that all power passes, if any, and its source-side terminal."""
    if len(sources) != 1:
        return None
    at_bus = defaultdict(list)
    for branch in branches:
        for terminal in branch.terminals if branch.closed and not branch.shunt else ():
            at_bus[terminal.bus].append(branch)
    bus, passed = next(iter(sources.values())).terminal.bus, set()
    while bus not in loaded:
        onward = [branch for branch in at_bus[bus] if branch.name not in passed]
        if len(onward) != 1 or len(onward[0].terminals) != 2:
            break
        branch = onward[0]
        side = 0 if branch.terminals[0].bus == bus else 1
        if branch.windings:
            first, second = branch.windings
            return (branch, side + 1) if first.phases == 3 and first.kv != second.kv else None
        passed.add(branch.name)
        bus = branch.terminals[1 - side].bus
    return None
