"""The order in which to eliminate nodes, so that an iteration has the least to do."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

# A node that no current reaches drops out of the iteration if it goes before its neighbours.
# That pays up to the case of a three-phase bus in a chain, which trades 8 entries for 9.
_PASSIVE_GROWTH = 1
_MOST_COUNTED = 16
"""A node with more neighbours goes late in any case, so its fill is not counted exactly."""
_ORDERS_KEPT = 4
"""Growth and most measures change a network's admittances, but not what is joined to what."""


def elimination_order(
    graph: Mapping[int, Iterable[int]], injected: Collection[int], last: Collection[int]
) -> list[int]:
    """All nodes but `last`: the passive ones that are cheap to drop, and the rest by least fill."""
    links = tuple((node, tuple(others)) for node, others in graph.items())
    return list(_order(links, frozenset(injected), frozenset(last)))


@lru_cache(_ORDERS_KEPT)
def _order(
    links: tuple[tuple[int, tuple[int, ...]], ...], injected: frozenset[int], kept: frozenset[int]
) -> list[int]:
    linked = {node: set(others) for node, others in links}
    reached, level = set(injected), dict.fromkeys(linked, 0)

    def priority(node: int) -> tuple[int, ...]:
        near = linked[node]
        count = len(near)
        joined = sum([len(near & linked[one]) for one in near]) if count <= _MOST_COUNTED else 0
        fill = (count * (count - 1) - joined) // 2
        cheap = node not in reached and fill - count <= _PASSIVE_GROWTH
        # A low level first keeps the way short from a passive node, where a plan may put a unit.
        return (0, fill > 0, level[node], fill, node) if cheap else (1, fill, count, node)

    queue = [priority(node) for node in linked if node not in kept]
    heapq.heapify(queue)
    places: dict[int, tuple[bool, int, int]] = {}
    while queue:
        node = (entry := heapq.heappop(queue))[-1]
        if node in places:
            continue
        if entry != (present := priority(node)):
            heapq.heappush(queue, present)
            continue
        near = linked.pop(node)
        places[node] = node in reached, level[node], len(near)
        if node in reached:
            reached |= near
        for one in near:
            linked[one] |= near
            linked[one] -= {one, node}
            level[one] = max(level[one], level[node] + 1)
        for one in near - kept:
            heapq.heappush(queue, priority(one))
    # Nodes of one level don't depend on each other, so the processor can work on several at once.
    return sorted(places, key=places.__getitem__)
