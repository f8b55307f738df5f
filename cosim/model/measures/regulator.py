"""A new line regulator."""

from __future__ import annotations

from collections.abc import Iterable

from pydantic import Field

from cosim.model.dss_text import array, quoted
from cosim.model.equipment import Line
from cosim.model.loading import Rating
from cosim.model.measures.kind import (
    Asked,
    NetworkKind,
    Prices,
    Quote,
    Site,
    Values,
    checked,
    find,
    refuse,
    smallest,
)
from cosim.model.measures.works import RELAY_V, Works, plain_name, unused_name
from cosim.model.settings import Options

_STANDARD_AMPS = 668.0
"""A standard size. A new regulator is rated for this or for its line, whichever is more."""
_IMPEDANCE = "xhl=0.1 %loadloss=0.01"
"""On the power that passes through, which is ten times what the windings of a real one carry."""
_KV_DIGITS = 9


class RegulatorValues(Options):
    """A new regulator at the far end of a line: one unit on each phase, ±10 % in 32 steps."""

    v_pu: float = Field(1.0, ge=0.8, le=1.2, description="The voltage that it holds.")
    band_pu: float = Field(0.0167, ge=0.007, le=0.2, description="The whole width of its band.")


class RegulatorSize(Options):
    """An entry of `regulators`."""

    kv: float = Field(gt=0, description="The highest line-to-line voltage that it is made for.")
    cost: float = Field(ge=0, description="Its installed cost.")


# DISCO prices those for 12.47 and 25 kV. The one for low voltage is illustrative.
_REGULATORS = tuple(
    RegulatorSize(kv=kv, cost=cost) for kv, cost in {1: 30_000, 15: 150_000, 26: 220_000}.items()
)


class RegulatorPrices(Prices):
    regulators: tuple[RegulatorSize, ...] | None = Field(
        None, description="New line regulators; by default the bundled ones."
    )
    regulator_years: float = Field(30, ge=1, description="The life of a regulator.")

    def regulator_sizes(self) -> tuple[RegulatorSize, ...]:
        sizes = _REGULATORS if self.regulators is None else self.regulators
        return tuple(sorted(sizes, key=lambda size: size.kv))


class NewRegulator(NetworkKind[RegulatorPrices]):
    name, noun, plural = "regulator", "new regulator", "new regulators"
    wording = "a new regulator set to {v_pu:.4g} pu"
    symbol = "hourglass"
    prices = RegulatorPrices
    adds_buses = True

    def buses(self, site: Site, where: str) -> list[str]:
        return [site.equipment.lines[where].far]

    def sizes(self, site: Site, costs: RegulatorPrices, where: str) -> Iterable[Values]:
        return [{}]

    def quote(self, site: Site, costs: RegulatorPrices, asked: Asked) -> Quote:
        line = find(site.equipment.lines, asked.where, "line")
        site.need_controls("a regulator")
        _refuse_misfit(site, line)
        size = smallest(asked, "regulators", costs.regulator_sizes(), "kv", line.kv)
        price = size.cost * costs.rate("regulators") if size else 0.0
        return Quote(checked(RegulatorValues, asked), price)

    def build(self, works: Works, where: str, values: Values) -> None:
        line = works.equipment.lines[where]
        far, name = works.buses[line.far], where.partition(".")[2]
        inlet = unused_name(f"cosim_{plain_name(name)}_in", {*works.buses, *works.given.dead_buses})
        nodes = ".".join(map(str, line.far_nodes))
        works.edit(where, f"bus{line.far_terminal}={inlet}.{nodes}")
        rating = works.ratings.get(where)
        kv = round(abs(far.phasors_v[0]) / 1000, _KV_DIGITS)  # `far.kv` has too few digits.
        kva = kv * max(_STANDARD_AMPS, rating.amps if rating else 0.0)
        for node in line.far_nodes:
            unit = works.new(
                "transformer",
                f"{name}_{node}",
                f"phases=1 windings=2 buses=[{inlet}.{node} {quoted(f'{far.name}.{node}')}]",
                f"kvs={array([kv, kv])} kvas={array([kva, kva])} {_IMPEDANCE}",
            )
            control = works.new(
                "regcontrol",
                f"{name}_{node}",
                f"transformer={unit} winding=2 ptratio={1000 * kv / RELAY_V!r}",
            )
            vreg, band = (values[key] * RELAY_V for key in ("v_pu", "band_pu"))
            works.tune(f"regcontrol.{control}", {"vreg": vreg, "band": band})
            element = f"transformer.{unit}"
            windings = (kva, kva), (kv, kv), (False, False)
            works.ratings[element] = Rating(element, (inlet, far.name), 1, 0.0, *windings)
        works.run("makebuslist", f"setkvbase bus={inlet} kvll={far.kv!r}")

        phases = tuple(sorted(line.far_nodes))
        phasors = tuple(far.phasors_v[far.phases.index(phase)] for phase in phases)
        works.buses[inlet] = far._replace(
            name=inlet, phases=phases, phasors_v=phasors, parent=line.near
        )
        works.buses[far.name] = far._replace(parent=inlet)
        works.edges = [edge for edge in works.edges if set(edge) != {line.near, far.name}]
        works.edges += [(line.near, inlet), (inlet, far.name)]
        if rating:
            ends = tuple(inlet if bus == far.name else bus for bus in rating.buses)
            works.ratings[where] = rating._replace(buses=ends)


def _refuse_misfit(site: Site, line: Line) -> None:
    far, ends = site.feeder.buses[line.far], {line.near, line.far}
    is_split_phase = len(far.phases) == 2 and not far.three_wire
    between_phases = far.line_to_line and not is_split_phase
    if between_phases or far.neutral or not set(line.far_nodes) <= set(far.phases):
        message = f'a new regulator is wired to node 0, which is not the neutral of "{far.name}"'
        raise refuse(message, "Write the regulator into the model.", "where")
    others = site.equipment.lines.values()
    beside = (one for one in others if one is not line and {one.near, one.far} == ends)
    if far.parent != line.near or any(set(one.far_nodes) & set(line.far_nodes) for one in beside):
        message = f"{line.name} is part of a loop, around which a regulator would drive current"
        raise refuse(message, "Choose a line that alone feeds its far bus.", "where")
