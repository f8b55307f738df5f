"""The limits that a feeder should keep.

Each has a key in `LimitSettings`, a field in `Limits`, and a row in `LIMITS`. The checks, the
planners and the report all read that table.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from cosim.model.arrays import Floats
from cosim.model.feeder import Feeder
from cosim.model.loading import LOADING_KEYS, Ratings
from cosim.model.runs import DayRun, Row
from cosim.model.settings import Options

NoWorse = Literal["no-worse"]
ReverseFlow = Literal["allowed", "forbidden", "forbidden-per-phase"]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
Loading = Annotated[float, Field(gt=0, le=5)]
LoadingWord = Literal["rating", "no-worse", "none"]


class Limit(NamedTuple):
    """A kind of limit: `sign` × (quantity − bound) may not be positive at any step."""

    quantity: Row
    sign: int
    unit: Literal["pu", "kW", "share"]
    """It sets the tolerance, and how a breach weighs against those of other limits."""
    label: str
    figure: str
    """The key of `FIGURES` that the report shows beside it."""
    breach: str
    """A format of the fields of `Violation`."""
    bounds_of: Callable[[Any], Iterable[tuple[Row, float]]] | None = None
    """Turns its setting into quantities with their bounds, if that is not the bound itself."""

    def shown(self, bound: float) -> str:
        return {"pu": "{:.4f} pu", "kW": "{:,.1f} kW", "share": "{:.1%}"}[self.unit].format(bound)

    def pairs(self, setting: Any) -> Iterable[tuple[Row, float]]:
        return self.bounds_of(setting) if self.bounds_of else [(self.quantity, setting)]

    def just_held(self, days: Iterable[DayRun]) -> float:
        """The tightest setting that these days keep, for bounds that are in proportion to it."""
        sign, table = self.sign, np.hstack([run.table for run in days])
        each = [sign * float((sign * table[row]).max()) / scale for row, scale in self.pairs(1.0)]
        return min(each) if self.is_floor else max(each)

    @property
    def is_floor(self) -> bool:
        """Whether a higher setting is a tighter one."""
        return self.sign < 0 and not self.bounds_of


_NO_EXPORT: dict[ReverseFlow, list[tuple[Row, float]]] = {
    "allowed": [],
    "forbidden": [(Row.GRID_KW, 0.0)],
    "forbidden-per-phase": [(row, 0.0) for row in (Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW)],
}
_OVERLOAD = "{where} is loaded to {value:.1%}, above {bound:.1%}"
LIMITS = {
    "v_min_pu": Limit(
        Row.V_MIN_PU, -1, "pu", "Lowest voltage", "v_min_pu",
        "voltage falls to {value:.4f} pu at {where}, {excess:.4f} below {bound:.4g}",
    ),
    "v_max_pu": Limit(
        Row.V_MAX_PU, 1, "pu", "Highest voltage", "v_max_pu",
        "voltage rises to {value:.4f} pu at {where}, {excess:.4f} above {bound:.4g}",
    ),
    "reverse_flow": Limit(
        Row.GRID_KW, -1, "kW", "Reverse flow", "reverse_kwh",
        "{excess:,.2f} kW flows back at {where}", _NO_EXPORT.__getitem__,
    ),
    "import_kw": Limit(
        Row.GRID_KW, 1, "kW", "Peak import", "peak_import_kw",
        "import reaches {value:,.1f} kW, {excess:,.1f} above {bound:,.1f}",
    ),
    "line_loading": Limit(Row.LINE_LOADING, 1, "share", "Line loading", "line_loading", _OVERLOAD),
    "transformer_loading": Limit(
        Row.TRANSFORMER_LOADING, 1, "share", "Transformer loading", "transformer_loading", _OVERLOAD
    ),
}  # fmt: skip
PLACES = {
    Row.GRID_KW: "the grid connection",
    Row.PHASE_A_KW: "phase a of the feeder head",
    Row.PHASE_B_KW: "phase b of the feeder head",
    Row.PHASE_C_KW: "phase c of the feeder head",
    Row.LOSS_KW: "the network",
}
"""The flows that a limit may bound and that have slopes, each with where it is."""


class Bound(NamedTuple):
    """One side of one quantity. `Limits.bounds` describes the fields."""

    limit: str
    quantity: str
    sign: int
    value: float
    unit: str
    where: str


class LimitSettings(Options):
    """What a plan must keep to. `"no-worse"` is the worst value of any day without storage."""

    v_min_pu: Voltage | NoWorse = Field(0.95, description="Lowest voltage.")
    v_max_pu: Voltage | NoWorse = Field(1.05, description="Highest voltage.")
    reverse_flow: ReverseFlow = Field(
        "allowed",
        description='Whether the feeder may export to the grid. "forbidden" applies to the'
        ' total, and "forbidden-per-phase" to each phase.',
    )
    import_kw: Annotated[float, Field(gt=0)] | NoWorse | None = Field(
        None, description="Highest grid import."
    )
    line_loading: Loading | LoadingWord | None = Field(
        None, description="Highest phase current in any line ÷ its `normamps`."
    )
    transformer_loading: Loading | LoadingWord | None = Field(
        None, description="Highest current in any phase of a transformer ÷ its rated current."
    )
    rating_against: Literal["renewables", "base"] = Field(
        "renewables",
        description='The case whose overloads may remain under `"rating"`, as long as the'
        ' plan makes them no worse. With "base", the plan must relieve any'
        " overload that the added PV and wind cause.",
    )

    @property
    def on_loading(self) -> bool:
        """Whether any loading is limited."""
        return any(getattr(self, key) not in (None, "none") for key in LOADING_KEYS)


@dataclass(frozen=True)
class Limits:
    """The limits that a plan must keep, as numbers. An absent limit is infinite."""

    v_min_pu: float = 0.95
    """The lowest voltage allowed. [pu]"""
    v_max_pu: float = 1.05
    """The highest voltage allowed. [pu]"""
    reverse_flow: ReverseFlow = "allowed"
    """Export to the grid is "allowed", "forbidden" or "forbidden-per-phase"."""
    import_kw: float = math.inf
    """The highest import allowed. [kW]"""
    line_loading: float = math.inf
    """The highest loading allowed on any line, as a share of its rating."""
    transformer_loading: float = math.inf
    """The highest loading allowed on any transformer, as a share of its rating."""
    rated: tuple[str, ...] = ()
    """The names of the loading limits that are set to `"rating"`.

    These hold element by element, so `allowed_loading` gives their bounds.
    """
    # The next two fields are for cosim alone, and no part of the public API.
    already_over: Mapping[str, Mapping[str, float]] = field(
        default_factory=dict, repr=False, compare=False
    )
    """The peak loading of each element that is overloaded without the plan, by day and name."""
    settled: bool = field(default=False, repr=False, compare=False)
    """Whether `already_over` comes from another case or year, so that `against` leaves it alone."""
    unused: Mapping[str, Mapping[str, float]] = field(
        default_factory=dict, repr=False, compare=False
    )
    """The share of an element's rating that a planner must keep in reserve, by day and name."""

    @cached_property
    def bounds(self) -> list[Bound]:
        """The limits that are in force, for a strategy that treats them all alike.

        Each record says that `sign` × (`quantity` − `value`) may not be positive. `limit` is its
        key, `quantity` a key of `Linearisation.quantities`, and `unit` is "pu", "kW" or "share". A
        flow also has a `where`. Under `"rating"`, the value is one.
        """
        found = []
        for key, limit in LIMITS.items():
            setting = 1.0 if key in self.rated else getattr(self, key)
            found += [
                Bound(key, row.name.lower(), limit.sign, value, limit.unit, PLACES.get(row, ""))
                for row, value in limit.pairs(setting)
                if math.isfinite(value)
            ]
        return found

    def allowed_loading(self, ratings: Ratings, day: str) -> Floats:
        """Find the most that each rated element may carry on one day.

        Parameters
        ----------
        ratings : Ratings
            The feeder's `ratings`.
        day : str
            The day's name.

        Returns
        -------
        array
            One share of its rating for each of `ratings.elements`.
        """
        allowed = np.ones(len(ratings.elements))
        for name, peak in self.already_over.get(day, {}).items():
            allowed[ratings.index[name]] = peak
        for name, share in self.unused.get(day, {}).items():
            allowed[ratings.index[name]] -= share
        for key in set(LOADING_KEYS) - set(self.rated):
            allowed[ratings.under[key]] = getattr(self, key)
        return allowed

    def against(self, ratings: Ratings, without: Mapping[str, DayRun]) -> Limits:
        """Record which elements are overloaded without the plan, so that `"rating"` allows that.

        Parameters
        ----------
        ratings : Ratings
            The feeder's `ratings`.
        without : mapping of DayRun
            The days solved without the plan, by name.

        Returns
        -------
        Limits
            A copy whose `already_over` covers these days too.
        """
        if not self.rated or self.settled:
            return self
        over = {day: run.loading.overloaded(ratings) for day, run in without.items() if run.loading}
        return replace(self, already_over={**self.already_over, **over})

    def for_ratings(self, old: Ratings, new: Ratings) -> Limits:
        """Adapt the limits to larger elements, so that each may still carry what it did.

        Parameters
        ----------
        old, new : Ratings
            The feeder's `ratings` before and after the change.

        Returns
        -------
        Limits
            A copy whose `already_over` is in shares of the new ratings.
        """
        if new is old:
            return self

        def share(name: str) -> float:
            was, now = (ratings.elements[ratings.index[name]] for ratings in (old, new))
            return was.kva[0] / now.kva[0] if was.kva else was.amps / now.amps

        over = {
            day: {
                name: peak * share(name) for name, peak in peaks.items() if peak * share(name) > 1
            }
            for day, peaks in self.already_over.items()
        }
        return replace(self, already_over=over)

    def ceiling_kw(self, head_kva: float, grid_kvar: Floats) -> Floats:
        """Find the highest import that the import and transformer limits allow.

        It is the lower of `import_kw` and √((`transformer_loading` × head_kva)² − grid_kvar²).
        That takes the phases to be even and at their rated voltage, which `most_import_kw` doesn't.

        Parameters
        ----------
        head_kva : float
            The nameplate of the substation transformer, or 0 if there is none. [kVA]
        grid_kvar : array
            The reactive import at each step. [kvar]

        Returns
        -------
        array
            One value for each step, which is infinite if neither limit applies. [kW]
        """
        most_kva = self.transformer_loading * head_kva if head_kva else math.inf
        return np.minimum(self.import_kw, _active_kw(most_kva, grid_kvar))

    def most_import_kw(self, feeder: Feeder, run: DayRun) -> Floats:
        """Find the import at which a solved day would reach the import or transformer limit.

        The change is taken to be spread evenly over the phases, so the worst phase decides.

        Parameters
        ----------
        feeder : Feeder
            The study's `feeder`.
        run : DayRun
            The day, solved without that change.

        Returns
        -------
        array
            One value for each step, which is infinite if neither limit applies. [kW]
        """
        most_kva = self.transformer_loading * feeder.head_kva if feeder.head_kva else math.inf
        own_kw = run.phase_kw[[n - 1 for n in feeder.buses[feeder.head_bus].phases if n <= 3]]
        uneven_kw = len(own_kw) * own_kw.max(axis=0, initial=-1e300) - own_kw.sum(axis=0)
        # Where the head is the most loaded transformer, its current shows voltage and kvar too.
        loading, head = run.table[Row.TRANSFORMER_LOADING], feeder.phase_meters[0].element
        is_head = run.table[Row.TRANSFORMER_AT] == feeder.ratings.index.get(head, -1)
        shown_kw = _active_kw(loading * feeder.head_kva, run.grid_kvar) - run.grid_kw
        uneven_kw = np.where(is_head & (loading > 0) & (run.grid_kw > 0), shown_kw, uneven_kw)
        room_kw = _active_kw(most_kva, run.grid_kvar) - uneven_kw - run.grid_kw
        # A current passes less power at a low voltage, and the head's is at most the highest.
        most_kw = run.grid_kw + room_kw * np.where(run.v_max_pu > 0, run.v_max_pu, 1).clip(max=1)
        return np.asarray(np.minimum(self.import_kw, most_kw))


def _active_kw(kva: Floats | float, kvar: Floats) -> Floats:
    return np.sqrt(np.maximum(kva**2 - kvar**2, 0))


def resolve_limits(
    settings: LimitSettings, without_storage: Mapping[str, DayRun], ratings: Ratings
) -> Limits:
    """The settings as numbers. `"no-worse"` is the worst value of the days that are given."""

    def resolved(limit: Limit, setting: Any) -> Any:
        if setting == "no-worse":
            return limit.just_held(without_storage.values())
        return math.inf if setting in (None, "none", "rating") else setting

    values = {key: resolved(limit, getattr(settings, key)) for key, limit in LIMITS.items()}
    rated = tuple(key for key in LOADING_KEYS if getattr(settings, key) == "rating")
    return Limits(**values, rated=rated).against(ratings, without_storage)
