"""The kinds of measure that the search knows, and the moves that are worth trying from a design.

A new kind takes one row in `KINDS`. If `Assets.upgrades` lists its sizes, that row is like
`Kind.sized("reactor", equipment.at_buses)`, or the same with `at_lines` or `at_transformers`.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from cosim_strategies.least_cost.designs import Change, Design, Move, dearest_first, of_kind
from cosim_strategies.least_cost.moves import equipment, settings
from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble


class Kind(NamedTuple):
    name: str
    """As in `Measure.kind`."""
    moves: Callable[[Catalogue, Trouble], Iterable[Move]]
    """What to try against some trouble, the likeliest first."""
    smaller: Callable[[Catalogue, Change], Design] = lambda catalogue, change: ()
    """What to try in place of a change that may be more than is needed."""
    order: float = math.inf
    """Where its moves come in a round, which decides between equally good ones."""
    share: int = 1
    """Its trials in a round, as a multiple of `Tuning.moves`."""
    least_trials: int = 3
    """In a round, however large the feeder is."""
    is_setting: bool = False
    """Settings cost little, so they are tried before any equipment, and also without it."""
    can_be_put_off: bool = True
    """Whether a battery is tried that delays its purchase."""
    on_pv: bool = False
    """Whether its place is a PV unit, or "*" for them all."""
    is_wire: bool = False
    """Whether it enlarges a branch, whose limit is `limits.<name>_loading`."""
    is_fitted: bool = False
    """Whether it is set so finely that it leaves no margin for days that were not studied."""

    @classmethod
    def sized(cls, name: str, sites: equipment.Sites) -> Kind:
        """Equipment with no moves of its own: the catalogue's sizes are tried near each trouble."""
        moves = partial(equipment.offered_sizes, name, sites)
        return cls(name, moves, equipment.smaller_sizes, share=2, least_trials=8)


_setting = partial(Kind, is_setting=True, can_be_put_off=False)
_wire = partial(Kind, smaller=equipment.smaller_sizes, share=2, is_wire=True)
_ALL = (
    _setting(
        "inverter", settings.inverters, settings.milder_inverters, order=2, share=2, on_pv=True
    ),
    _setting("curtailment", settings.caps, order=3, share=4, on_pv=True, is_fitted=True),
    _setting("setting", settings.controls, order=1, share=3, is_fitted=True),
    # These two must be tried along each troubled branch, or wires are bought in their place.
    Kind(
        "capacitor", equipment.capacitors, equipment.smaller_banks, order=4, share=2, least_trials=8
    ),
    Kind("regulator", equipment.regulators, order=5, least_trials=6),
    _wire("line", equipment.lines, order=7),
    _wire("transformer", equipment.transformers, order=6),
)
KINDS = {kind.name: kind for kind in _ALL}
"""In the order in which `plan.measures` lists them."""
SETTINGS = tuple(kind.name for kind in _ALL if kind.is_setting)
ON_PV = tuple(kind.name for kind in _ALL if kind.on_pv)


def moves_for(catalogue: Catalogue, trouble: Trouble, names: Collection[str]) -> list[Move]:
    kinds = sorted((KINDS[name] for name in KINDS if name in names), key=lambda kind: kind.order)
    found = (move for kind in kinds for move in kind.moves(catalogue, trouble))
    design = trouble.design
    return [m for m in dict.fromkeys(found) if catalogue.allows(m) and m.applied(design) != design]


def cutbacks(catalogue: Catalogue, design: Design) -> Iterator[Move]:
    """Each change dropped, the dearest first, and then each made a size smaller."""
    seen: Counter[tuple[str, int]] = Counter()
    changes = dearest_first(design)
    for kind in ON_PV:
        named = tuple(c for c in of_kind(design, kind) if c.where != "*")
        yield from [Move(drop=named)] if len(named) > 1 else ()
    for change in changes:
        root = catalogue.tree.root_of(change)
        seen[change.kind, root] += 1
        yield Move(drop=(change,), root=root, batch=f"drop {change.kind} {seen[change.kind, root]}")
    for change in changes:
        for number, smaller in enumerate(KINDS[change.kind].smaller(catalogue, change)):
            root = catalogue.tree.root_of(change)
            yield Move((smaller,), root=root, batch=f"smaller {change.kind} {number}")
