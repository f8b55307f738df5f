"""Which shape each element follows, by OpenDSS's rules, and how cosim takes over playing it.

The shapes are read into series, since OpenDSS neither averages nor aligns them.
"""

from __future__ import annotations

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.elements import VALUES_OF
from cosim.engine.session import members, numbers, option, text
from cosim.model.arrays import Floats
from cosim.model.dss_text import quoted
from cosim.model.feeder import Signal
from cosim.model.series import MINUTES_PER_DAY, Series
from cosim.model.study import Script
from cosim.words import some

# The shape that each mode of the model looks for first, then those that stand in for it.
_PREFERRED = {
    "": ("daily", "yearly"),
    "daily": ("daily", "yearly"),
    "yearly": ("yearly", "daily"),
    "duty": ("duty", "daily", "yearly"),
}
_FLEET_RATES = {"%reserve": "%reserve", "%ratecharge": "%charge", "%ratekw": "%discharge"}
"""A storage controller's properties, and those of its units that it sets from them."""
_PROBE = "cosim_probe"
_BOTH = (
    "These have a daily and a yearly shape, and follow the daily one: {}. To follow the other, add"
    ' "set mode=yearly" to circuit.commands.'
)
_DUTY = (
    "These have only a duty shape, which they don't follow: {}. To follow it, add"
    ' "set mode=duty" to circuit.commands.'
)
_STANDS_IN = (
    "These have no shape for the mode that the model sets, so OpenDSS would hold them flat. Here"
    " they follow the shape that they have: {}."
)
_CUT = "These shapes run past the end of a day or a year, and the rest is not played: {}."

_COMMON_YEAR, _LEAP_YEAR = dt.date(2015, 1, 1), dt.date(2016, 1, 1)
_ROUNDING_DAYS = 1e-3
"""Intervals such as 0.01667 hours make a span miss its whole number of days by up to this share."""


class ShapePoints(NamedTuple):
    """A shape as OpenDSS holds it."""

    values: Floats
    reactive: Floats | None
    interval_hours: float
    hours: Floats | None
    """The time of each point, when they are unevenly spaced."""
    actual: bool = False
    held: bool = False
    """Uneven points are held until the next, not joined by straight lines."""

    @property
    def span_days(self) -> float:
        if self.hours is not None:
            return float(self.hours[-1]) / 24 or 1.0
        return len(self.values) / self.per_day

    @property
    def per_day(self) -> float:
        count = 24 / self.interval_hours
        return round(count) if abs(count - round(count)) < _ROUNDING_DAYS * count else count


class Choice(NamedTuple):
    """The shape that an element follows."""

    name: str
    points: ShapePoints
    yearly: bool


class ShapeBindings:
    """Collects the shapes in use, and the commands that hand them over."""

    def __init__(self, dss: Any, script: Script) -> None:
        self._dss = dss
        self.mode = _shape_mode(dss, script)
        self.shapes: dict[str, tuple[Series, Series | None]] = {}
        self.from_first_day: set[str] = set()
        """The shapes of which a day without a date plays the first day, not the mean one."""
        self.signals: dict[tuple[str, str], Signal] = {}
        self._points: dict[tuple[str, str], ShapePoints | None] = {}
        self._keys: dict[tuple[Any, ...], str] = {}
        self.commands: list[str] = []
        self._actual: list[str] = []
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)

    @property
    def setup(self) -> list[str]:
        """What readies the circuit for a day's shapes. It is no repair, and serves no snapshot."""
        # Given a shape that is actual already, a generator would take its kW from it.
        return [*self.commands, *(f"edit {shape} useactual=yes" for shape in self._actual)]

    def warnings(self) -> list[str]:
        return [note.format(some(list(names))) for note, names in self._notes.items()]

    def choose(self, element: str, kind: str = "loadshape") -> Choice | None:
        """The element's shape of a class, among its daily, yearly and duty ones."""
        self._dss.Circuit.SetActiveElement(element)
        prefix = "t" if kind == "tshape" else ""
        names = {slot: text(self._dss, prefix + slot) for slot in _PREFERRED["duty"]}
        slot = next((slot for slot in _PREFERRED[self.mode] if names[slot]), "")
        if not slot:
            if names["duty"]:
                self._notes[_DUTY][element] = None
            return None
        if not self.mode and names["yearly"] not in ("", names[slot]):
            self._notes[_BOTH][element] = None
        falls_back = self.mode == "duty" or not element.startswith("generator.")
        if self.mode not in ("", slot) and (slot == "yearly" or not falls_back):
            self._notes[_STANDS_IN][element] = None
        return self._named(kind, names[slot], slot == "yearly")

    def key(self, choice: Choice | None) -> str:
        """The key in `shapes` of a shape as it stands; empty for none."""
        if choice is None:
            return ""
        points = choice.points
        return self._keep(choice, "", lambda: (points.values, points.reactive))

    def actual_load(self, element: str, choice: Choice) -> tuple[str, float, float]:
        """A load's `useactual` shape as multipliers: its key, and the kW and kvar they multiply."""
        kw, kvar = choice.points.values, choice.points.reactive
        ratio, peak_kw = self._stated_kvar_per_kw(element), _peak(kw)
        if kvar is None:
            return (
                self._keep(choice, "peak", lambda: (kw / peak_kw, None)),
                peak_kw,
                ratio * peak_kw,
            )
        drawn = np.where(kvar != 0, kvar, ratio * kw)
        peak_kvar, variant = _peak(drawn), "peak" if kvar.all() else f"peak {ratio}"
        key = self._keep(choice, variant, lambda: (kw / peak_kw, drawn / peak_kvar))
        return key, peak_kw, peak_kvar

    def play(self, element: str, kind: str = "loadshape") -> str:
        """Have cosim play the element's own shape, whatever the scenario. Returns its key."""
        choice = self.choose(element, kind)
        slot = "tdaily" if kind == "tshape" else "daily"
        role = "temperature" if kind == "tshape" else element.partition(".")[0]
        return self._attach(f"edit {quoted(element)} {slot}", kind, role, choice)

    def play_controls(self) -> None:
        """Take over the shapes that controls and dispatch modes read."""
        dss = self._dss
        rates = {
            name: [text(dss, n) for n in _FLEET_RATES] for name in members(dss, "storagecontroller")
        }
        if [controller for controller in rates if self.play(controller)]:
            # An edit makes a controller write its rates over those that a unit was given later.
            # Other units are left alone, since an edit would put the controller's reserve in force.
            for unit in members(dss, "storage"):
                own = {name: text(dss, name) for name in _FLEET_RATES.values()}
                if list(own.values()) not in rates.values():
                    values = " ".join(f"{name}={value}" for name, value in own.items())
                    self.commands.append(f"edit {quoted(unit)} {values}")
        signalled = {name: text(dss, "controlsignal") for name in members(dss, "capcontrol")}
        for control, name in signalled.items():
            choice = self._named("loadshape", name, self.mode == "yearly")
            self._attach(f"edit {quoted(control)} controlsignal", "loadshape", "capcontrol", choice)
        modes = {text(dss, "dispmode") for k in ("generator", "storage") for _ in members(dss, k)}
        if "price" in modes:
            choice = self._named("priceshape", option(dss, "pricecurve"), self.mode == "yearly")
            self._attach("set pricecurve", "priceshape", "pricecurve", choice)
        if "loadlevel" in modes:
            self._play_load_level()

    def _play_load_level(self) -> None:
        yearly = self.mode == "yearly"
        name = option(self._dss, "defaultyearly" if yearly else "defaultdaily")
        choice = self._named("loadshape", name, yearly)
        if choice and yearly and (scale := self._dss.Solution.LoadMult()) not in (0, 1):
            # Only in daily mode, which cosim runs in, does the level include `loadmult`.
            points = choice.points._replace(values=choice.points.values / scale)
            choice = Choice(f"{name}/loadmult", points, yearly)
        self._attach("set defaultdaily", "loadshape", "loadlevel", choice)

    def _named(self, kind: str, name: str, yearly: bool) -> Choice | None:
        if name and (kind, name) not in self._points:
            self._points[kind, name] = _read_points(self._dss, kind, name)
        points = self._points.get((kind, name))
        return None if points is None else Choice(name, points, yearly)

    def _keep(
        self, choice: Choice, variant: str, arrays: Callable[[], tuple[Floats, Floats | None]]
    ) -> str:
        name, points, yearly = choice
        identity = name, id(points), yearly, variant
        if identity not in self._keys:
            # One shape can be played in several ways, and each needs a key.
            key = self._keys[identity] = _free(name, self.shapes)
            active, reactive = (
                None if values is None else _as_series(points, values, yearly)
                for values in arrays()
            )
            assert active is not None
            self.shapes[key] = active, reactive
            if not yearly or points.span_days < 2:
                self.from_first_day.add(key)
            if points.span_days > len(active.values) + 1e-9 and np.ptp(points.values):
                self._notes[_CUT][name] = None
        return self._keys[identity]

    def _attach(self, assignment: str, kind: str, role: str, choice: Choice | None) -> str:
        if choice is None:
            return ""
        key, points = self.key(choice), choice.points
        if (role, key) not in self.signals:
            self._dss.Circuit.SetActiveClass(kind)
            name = _free(f"cosim_signal{len(self.signals)}", self._dss.ActiveClass.AllNames())
            target = f"{kind}.{name}"
            self.signals[role, key] = Signal(target, role, key, points.actual)
            # It is new and empty until a day fills it: a TShape that grows corrupts the heap.
            self.commands.append(f"new {target}")
            if points.actual:
                self._actual.append(target)
        self.commands.append(f"{assignment}={self.signals[role, key].target.partition('.')[2]}")
        return key

    def _stated_kvar_per_kw(self, load: str) -> float:
        """With an actual shape a load draws kvar only if `pf` was written. No property tells."""
        send, loads = self._dss.Text.Command, self._dss.Loads
        loads.Name(load.partition(".")[2])
        rating = f"kw={loads.kW()!r} kvar={loads.kvar()!r}"
        send(f"new loadshape.{_PROBE} npts=1 interval=24 mult=[1] useactual=yes")
        send(f"edit {quoted(load)} daily={_PROBE}")
        ratio = float(loads.kvar())
        send(f"edit {quoted(load)} {rating}")
        return ratio


def _shape_mode(dss: Any, script: Script) -> str:
    """Which shapes the last time-series mode of the model reads; empty if it sets none."""
    asked = [command.text.removeprefix("set mode=") for _, command in script.solves]
    slots = {"daily": "daily", "peakday": "daily", "yearly": "yearly", "dutycycle": "duty"}
    slots["time"] = option(dss, "loadshapeclass")
    return next((slots[m] for m in reversed(asked) if m in slots and slots[m] in _PREFERRED), "")


def _peak(values: Floats) -> float:
    return float(values[np.abs(values).argmax()]) or 1.0


def _free(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _read_points(dss: Any, kind: str, name: str) -> ShapePoints | None:
    """None for a shape without points, which OpenDSS plays as a flat one."""
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)
    count, interval_hours = int(text(dss, "npts")), float(text(dss, "interval"))
    hours = None if interval_hours else np.array(numbers(text(dss, "hour")))
    if kind != "loadshape":
        points = ShapePoints(
            np.array(numbers(text(dss, VALUES_OF[kind]))), None, interval_hours, hours
        )
    else:
        shape = dss.LoadShape
        shape.Name(name)
        reactive = np.array(shape.QMult())
        # An absent array reads as one zero.
        given = len(reactive) == count and (count > 1 or bool(numbers(text(dss, "qmult"))))
        held = text(dss, "interpolation") == "edge"
        values, actual = np.array(shape.PMult()), bool(shape.UseActual())
        points = ShapePoints(
            values, reactive if given else None, interval_hours, hours, actual, held
        )
    whole = count and len(points.values) == count and (hours is None or len(hours) == count)
    return points if whole else None


def _days_played(points: ShapePoints, yearly: bool) -> int:
    """How many days a shape gives before they repeat. As in OpenDSS, a short one starts again."""
    span = points.span_days
    if span < 2 and not yearly:
        return 1
    if span >= 365:
        return 366 if math.floor(span) == 366 else 365
    if span <= 1 and abs(1 / span - round(1 / span)) < _ROUNDING_DAYS:
        return 1
    return round(span) if span > 1 and abs(span - round(span)) < 1e-9 else 366


def _as_series(points: ShapePoints, values: Floats, yearly: bool) -> Series:
    """`values` at the times of `points`. A whole year is looked up by month and day."""
    days = 1 if np.ptp(values) == 0 else _days_played(points, yearly)
    if points.hours is None and points.per_day == round(points.per_day):
        rows = np.resize(values, (days, round(points.per_day)))
    else:
        hours = (np.arange(days * MINUTES_PER_DAY) + 0.5) / 60 % (24 * points.span_days)
        rows = _sampled(points, values, hours).reshape(days, MINUTES_PER_DAY)
    if days == 1 or points.span_days < 365:
        return Series(rows)
    return Series(rows, _LEAP_YEAR if days == 366 else _COMMON_YEAR, any_year=True)


def _sampled(points: ShapePoints, values: Floats, hours: Floats) -> Floats:
    if points.hours is None:
        return values.take((hours / points.interval_hours).astype(np.int64), mode="clip")
    if points.held:
        return values[np.maximum(np.searchsorted(points.hours, hours, side="right") - 1, 0)]
    return np.asarray(np.interp(hours, points.hours, values))
