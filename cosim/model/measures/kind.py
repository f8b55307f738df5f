"""What each kind of measure must say of itself, and what the kinds share in saying it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from pydantic import Field

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model.equipment import Equipment, PvUnit
from cosim.model.feeder import Feeder
from cosim.model.growth import Growth
from cosim.model.measures.works import Works
from cosim.model.settings import Options, Table, validate

if TYPE_CHECKING:
    from cosim.model.plan import Generator


Values = Mapping[str, Any]
Record = TypeVar("Record")

MOST_IN_PARALLEL = 10
PARALLELS_OFFERED = (1, 2, 3)
SAME_SIZE = 1 + 1e-9
"""Sizes that differ by less than this factor are the same."""


class Prices(Options):
    """The keys of `[costs]` that belong to one kind. Bundled prices are in US dollars.

    "DISCO" is the generic cost database, version 2, of NREL's DISCO. "eDisGo" is that tool's
    default costs, in euros. Every figure without a source is illustrative.
    """

    per_dollar: float | None = Field(
        None,
        gt=0,
        le=1e9,
        description="Units of your currency for one US dollar. It converts the bundled prices of"
        " measures, and not those that you give.",
    )

    def rate(self, key: str) -> float:
        """What turns the prices under a key into the user's currency."""
        return 1.0 if key in self.model_fields_set else self.per_dollar or 1.0

    def price(self, key: str) -> float:
        return float(getattr(self, key)) * self.rate(key)


OwnPrices = TypeVar("OwnPrices", bound=Prices)


@dataclass(frozen=True)
class Site:
    """The feeder that measures are checked against, as it is in year 0."""

    feeder: Feeder
    controls: bool
    growth: Growth | None
    read_equipment: Callable[[], Equipment]
    """Reading takes time, and a measure on added PV has no need of it."""
    pv_matching: Callable[[str], list[PvUnit]]

    @property
    def equipment(self) -> Equipment:
        return self.read_equipment()

    def need_controls(self, what: str) -> None:
        if not self.controls:
            raise refuse(
                f"{what} would do nothing: controls are off", "Set circuit.controls = true."
            )


class Asked(NamedTuple):
    """A measure as it was stated."""

    where: str
    values: Values
    cost: float | None
    year: int


class Quote(NamedTuple):
    values: Values
    """Checked, and completed from the catalogue."""
    price: float
    """It is not used if the measure states its own."""


class Kind(ABC, Generic[OwnPrices]):
    """One kind of measure. Derive from `NetworkKind` or `PvKind`."""

    name: ClassVar[str]
    """As under `kind` in a scenario."""
    noun: ClassVar[str]
    """What the console and the report call one, such as "new capacitor"."""
    plural: ClassVar[str]
    wording: ClassVar[str] = ""
    """A format of its values. Without one, they are listed."""
    symbol: ClassVar[str] = "square"
    """Plotly's name for its mark on the map."""
    prices: ClassVar[type[Prices]]
    """Its keys of `[costs]`. One named `<name>_years` is its life. Without that, it never wears."""

    @abstractmethod
    def quote(self, site: Site, costs: OwnPrices, asked: Asked) -> Quote:
        """Raises `InputError` if the measure can't be built or priced."""

    @abstractmethod
    def buses(self, site: Site, where: str) -> list[str]:
        """Where the map shows it."""

    def sizes(self, site: Site, costs: OwnPrices, where: str) -> Iterable[Values]:
        """What the catalogue offers at a place."""
        raise ValueError(f'the catalogue has no sizes of the kind "{self.name}"')

    def price_keys(self, values: Values) -> list[set[str]]:
        """A measure has a bundled price unless `[costs]` gives some key of each of these sets."""
        return [set(self.prices.model_fields) - {"per_dollar", f"{self.name}_years"}]

    def words(self, values: Values) -> str:
        """The measure in a few plain words. Its values may not have been checked yet."""
        try:
            return self.wording.format(**values) or _listed_values(self.name, values)
        except (KeyError, TypeError, ValueError):
            return _listed_values(self.name, values)

    def place(self, where: str) -> str:
        """Where it is, as the end of a sentence."""
        return f"at {where}"


class NetworkKind(Kind[OwnPrices]):
    """A change to the circuit."""

    adds_buses: ClassVar[bool] = False
    """Such a kind is built last, so that it sees the other elements as they end up."""

    @abstractmethod
    def build(self, works: Works, where: str, values: Values) -> None:
        """Write the commands for values that `quote` has returned."""


class PvKind(Kind[OwnPrices]):
    """A change to PV units, which are named singly or by a pattern."""

    @abstractmethod
    def on_added(self, unit: Generator, values: Values, all_pv_kw: float) -> Generator:
        """A unit that the scenario adds, with the measure."""

    @abstractmethod
    def on_own(self, unit: PvUnit, values: Values, grown: float) -> list[str]:
        """The commands for one of the model's PVSystems, which is `grown` times its first size."""

    def buses(self, site: Site, where: str) -> list[str]:
        return list(dict.fromkeys(site.feeder.bus(u.bus).name for u in site.pv_matching(where)))

    def place(self, where: str) -> str:
        return "on all PV" if where == "*" else f"at {where}"


def refuse(message: str, fix: str, key: str = "") -> InputError:
    return InputError(Problem(message, fix, key=key))


def find(records: Mapping[str, Record], where: str, noun: str) -> Record:
    if where not in records:
        full = f"{noun}.{where}"
        fix = f'Write "{full}".' if full in records else suggest(where, records)
        raise refuse(f'the feeder has no energised {noun} "{where}"', fix, "where")
    return records[where]


def table_of(table: type[Table], asked: Asked) -> Table:
    problems = Problems()
    found = validate(table, asked.values, "", problems)
    problems.raise_any()
    assert found is not None
    return found


def checked(table: type[Table], asked: Asked) -> dict[str, Any]:
    """The values with the table's defaults."""
    return table_of(table, asked).model_dump(exclude_none=True)


def listed(key: str, sizes: Sequence[Record]) -> Sequence[Record]:
    if not sizes:
        raise refuse("the catalogue has nothing for it", f"List sizes under costs.{key}.")
    return sizes


def smallest(
    asked: Asked, key: str, sizes: Sequence[Record], size: str, least: float, needed: str = ""
) -> Record | None:
    """The first entry whose `size` is large enough. None if there is none, but a cost is stated.

    `needed` names a value that must come from the catalogue too.
    """
    found = next((one for one in sizes if getattr(one, size) * SAME_SIZE >= least), None)
    if found is None and (needed or asked.cost is None):
        lacking = f"{needed} and cost" if needed else "cost"
        fix = f"Add one to costs.{key}, or give the measure its {lacking}."
        raise refuse(f"the catalogue has no entry with {size} = {least:,.6g} or more", fix)
    return found


def in_parallel(name: str, values: Values) -> str:
    """The words for more of the same beside an element; empty for any other measure."""
    if not (count := values.get("parallel")):
        return ""
    return f"{count} more {name if count == 1 else name + 's'} of the same kind in parallel"


def _listed_values(name: str, values: Values) -> str:
    others = ", ".join(_shown(key, value) for key, value in values.items() if key != "control")
    title = f"{values['control']} control" if "control" in values else f"a new {name}"
    return f"{title} ({others})" if others else title


def _shown(key: str, value: Any) -> str:
    """Curves are given point by point."""
    try:
        return " and ".join(
            f"{curve.replace('_', '-')}: "
            + ", ".join(f"{100 * share:.4g}% at {v_pu:.6g} pu" for v_pu, share in points)
            for curve, points in value.items()
            if points
        )
    except (AttributeError, TypeError, ValueError):
        return f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}"
