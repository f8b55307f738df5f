"""The study's days: listed or picked, and then cut out of its profiles."""

from __future__ import annotations

import datetime as dt
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model.arrays import Floats
from cosim.model.arrivals import NewLoad
from cosim.model.day_profiles import METERED
from cosim.model.feeder import Feeder
from cosim.model.measured import HEAD, SHARED, as_totals
from cosim.model.plan import Generator
from cosim.model.series import MINUTES_PER_DAY, Series
from cosim.model.settings import validate
from cosim.model.study import Day, Drive, totals_kw
from cosim.scenario.bundled import bundled_profiles
from cosim.scenario.conversion import Converted
from cosim.scenario.dates import covered_dates, refuse_uncovered
from cosim.scenario.day_selection import WEATHER, DaySelection, select_days, weather_of
from cosim.scenario.dirty_data import demand_warnings, multiplier_warnings
from cosim.scenario.document import Data
from cosim.scenario.measured.loads import MeasuredLoads
from cosim.scenario.plausibility import unit_warning
from cosim.scenario.profiles import BUILTIN, ProfileReader, stand_in
from cosim.scenario.schema import MAX_DAYS, DayTable, Deviation, LoadGroup, TimeTable
from cosim.scenario.shape_bindings import bind_shapes, first_days
from cosim.scenario.tables import Tables

Actual = Mapping[str, Series | Deviation]
_SHOWN = {METERED: "meters", **dict.fromkeys((*HEAD, SHARED), "feeder_head")}


@dataclass(frozen=True)
class DayChoice:
    """A day before its profiles are cut."""

    key: str
    name: str
    weight: float
    date: dt.date | None
    series: Mapping[str, Series] = field(default_factory=dict)
    actual: Actual = field(default_factory=dict)
    stands_for: tuple[dt.date, ...] = ()


_ANY_DAY = DayChoice("days", "day", 1.0, None)


class DayBuilder:
    """Adds what is wrong to the tables' problems, and what is doubtful to the reader's warnings."""

    def __init__(self, tables: Tables, profiles: ProfileReader, time: TimeTable) -> None:
        self.tables, self.profiles, self.time = tables, profiles, time
        self.problems, self.warnings = tables.problems, profiles.warnings
        self.steps = MINUTES_PER_DAY // time.step_minutes
        self.named: set[str] = set()
        """The profiles that the scenario gives, once it is built."""
        self.of_loads: set[str] = set()
        """And those that loads follow."""

    def build(
        self,
        measured: MeasuredLoads,
        selection: DaySelection | None,
        generators: Sequence[Generator],
        new_loads: Sequence[NewLoad],
        own_profiles: Mapping[str, Series],
        needs: dict[str, str],
    ) -> tuple[dict[str, Series], tuple[Drive, ...], tuple[Day, ...]]:
        """`needs` names each profile that something reads, with the key that asks for it.

        `own_profiles` are those that the new loads give by themselves.
        """
        problems, feeder = self.problems, measured.feeder
        series = self._series(self.tables.open("profiles"), "profiles")
        actual = self._actual(self.tables.open("actual"), "actual")
        choices = self._listed_days()
        groups = self.tables.repeated("load_groups", LoadGroup)
        if feeder is None:
            return series, (), ()
        self.named = named = set(series).union(*(choice.series for choice in choices))
        keyed = [(f"load_groups[{index}]", group) for index, group in groups]
        metered = measured.metered_drives
        shaped, own = bind_shapes(feeder, keyed, named, metered, problems, self.warnings)
        unmetered = [drive for drive in shaped if drive.element not in metered]
        load_kw, generation_kw = totals_kw(feeder, unmetered, generators)
        needs |= dict.fromkeys([*load_kw, *generation_kw], "profiles")
        needs |= {load.profile: f"load[{n}].profile" for n, load in enumerate(new_loads)}
        series |= {**own, **measured.series, **own_profiles}
        self._fill_in(series, choices, needs)
        new = {load.profile for load in new_loads}
        for given in (series, *(choice.series for choice in choices)):
            followed = {n: given[n] for n in (*load_kw, *generation_kw, *new) if n in given}
            self._check(followed, feeder, unmetered, generation_kw)
        drives = measured.rebound(shaped, series)
        load_kw = as_totals(totals_kw(feeder, drives, ())[0], measured.record)
        for load in new_loads:
            load_kw[load.profile] = load_kw.get(load.profile, 0.0) + load.kw
        choices = self._chosen(choices, selection, series, load_kw, generation_kw)
        if any(choice.date is None for choice in choices):
            first = first_days(feeder, own, self.warnings)
            choices = [c if c.date else replace(c, series={**first, **c.series}) for c in choices]
        loads = {name for d in unmetered if d.element.startswith("load.") for name in d[1:]}
        loads |= series.keys() & {METERED, SHARED, HEAD[1]}
        self.of_loads = loads | new
        families = {"load": sorted(loads), "pv": _sunlit(series)}
        days = _cut_days(choices, series, actual, families, self.steps, problems, self.warnings)
        has_own = {choice.name: SHARED in choice.series for choice in choices}
        return series, drives, tuple(measured.completed(day, has_own[day.name]) for day in days)

    def _check(
        self,
        followed: Mapping[str, Series],
        feeder: Feeder,
        drives: Sequence[Drive],
        generating: Container[str],
    ) -> None:
        """Warn of a profile that is followed as a multiplier, but doesn't look like one."""
        loads = {load.element: load for load in feeder.loads}
        for name, series in followed.items():
            if (conversion := self.profiles.conversions.get(series)) is None:
                continue
            own = [loads[d.element] for d in drives if d.kw_profile == name and d.element in loads]
            said, doubts = f'The profile "{name}"', list[str]()
            if own:
                kv = feeder.bus(feeder.head_bus if name == "load" else own[0].bus).kv
                read = Converted(series, conversion)
                self.warnings += demand_warnings(said, read, kv, is_feeder=name == "load")
                doubts += multiplier_warnings(said, read, [load.kw for load in own])
            self.warnings += doubts or filter(
                None, [unit_warning(series, name, generates=name in generating and not own)]
            )

    def _chosen(
        self,
        choices: list[DayChoice],
        selection: DaySelection | None,
        series: dict[str, Series],
        load_kw: dict[str, float],
        generation_kw: dict[str, float],
    ) -> list[DayChoice]:
        """The listed days or the selected ones, and then those of `time.add_days`."""
        problems = self.problems
        if any(
            one.key.startswith(("profiles.", "meters", "feeder_head")) for one in problems.found
        ):
            return choices or [_ANY_DAY]  # What could not be read has no dates to pick from.
        if selection and choices:
            problems.add("select_days", "there are [[days]] too", "Keep one of the two.")
        elif selection:
            with problems.at("select_days"):
                choices = _pick_days(
                    selection, series, load_kw, generation_kw, self.steps, self.tables.top.seed
                )
        for key in ("year_check", "hold_all_year"):
            if getattr(self.time, key):
                with problems.at(f"time.{key}"):
                    covered_dates(series)
        choices = choices or [_ANY_DAY]
        if self.time.add_days:
            with problems.at("time.add_days"):
                choices = _with_dates(choices, self.time.add_days, covered_dates(series))
        if self.time.extra_weight:
            with problems.at("time.extra_weight"):
                choices = _with_extra_weight(choices, self.time.extra_weight)
        return choices

    def _series(self, holder: Data, key: str) -> dict[str, Series]:
        """A faulty profile reads as flat, so that what uses it isn't reported too."""
        read = {name: self.profiles.read(holder, name, f"{key}.{name}") for name in holder}
        return {name: series or Series.of_day([1.0]) for name, series in read.items()}

    def _actual(self, holder: Data, key: str) -> Actual:
        found: dict[str, Series | Deviation | None] = {}
        for name, written in holder.items():
            if isinstance(written, int | float):
                fix = f"Write {{ factor = {written} }}, or [{written}] for a constant."
                self.problems.add(f"{key}.{name}", "a bare number is ambiguous here", fix)
            elif isinstance(written, dict) and written.keys() & Deviation.model_fields:
                found[name] = validate(Deviation, written, f"{key}.{name}", self.problems)
            else:
                found[name] = self.profiles.read(holder, name, f"{key}.{name}")
        return {name: change for name, change in found.items() if change is not None}

    def _listed_days(self) -> list[DayChoice]:
        choices = []
        for index, table in self.tables.repeated("days", DayTable):
            key, raw = f"days[{index}]", self.tables.data["days"][index]
            own = self._series(raw["profiles"] if table.profiles else {}, f"{key}.profiles")
            actual = self._actual(raw["actual"] if table.actual else {}, f"{key}.actual")
            name = table.name or str(table.date or f"day{index + 1}")
            choices.append(DayChoice(key, name, table.weight, table.date, own, actual))
        self.tables.check_distinct("days", [choice.name for choice in choices])
        return choices

    def _fill_in(
        self, series: dict[str, Series], choices: Sequence[DayChoice], needs: Mapping[str, str]
    ) -> None:
        """Make sure that every day has each profile that something follows or reads."""
        for name, key in needs.items():
            lacking = [choice.name for choice in choices if name not in choice.series]
            if name in series or (choices and not lacking):
                continue
            known, series[name] = [n for n in series if ":" not in n], Series.of_day([1.0])
            with self.problems.at(key):
                if found := stand_in(name, self.warnings.append):
                    series[name] = found
                else:
                    day = f' for the day "{lacking[0]}"' if len(lacking) < len(choices) else ""
                    hint = suggest(name, known) if known else ""
                    if name in bundled_profiles():
                        hint = f'Did you mean "{BUILTIN}{name}"?'
                    fix = f"Add it under [profiles]. {hint}"
                    self.problems.add(key, f'there is no profile "{name}"{day}', fix)


def weather_by_date(series: Mapping[str, Series], steps: int) -> dict[dt.date, str]:
    """Empty unless a profile of PV changes from day to day."""
    for name in (name for name in _sunlit(series) if series[name].varies_by_day):
        with suppress(InputError):
            dates = covered_dates(series)
            kinds = weather_of(dates, np.array([series[name].day(date, steps) for date in dates]))
            return {date: WEATHER[kind] for date, kind in zip(dates, kinds, strict=True)}
    return {}


def _sunlit(series: Mapping[str, Series]) -> list[str]:
    return [name for name in series if name == "pv" or name.startswith("pvsystem:")]


def _with_dates(
    choices: Sequence[DayChoice], dates: Sequence[dt.date], covered: Sequence[dt.date]
) -> list[DayChoice]:
    """The days, and these dates after them. Each is one day of the year, and leaves its group."""
    refuse_uncovered(dates, covered)
    new = set(dates) - {one.date for one in choices if not (one.series or one.actual)}
    total, grouped = sum(one.weight for one in choices), any(one.stands_for for one in choices)
    kept = []
    for one in choices:
        rest = tuple(date for date in one.stands_for if date not in new)
        if grouped:
            share = len(rest) / len(one.stands_for) if one.stands_for else 1.0
        else:
            share = 1 - len(new) / len(covered)
        kept.append(replace(one, weight=one.weight * share, stands_for=rest))
    taken = {one.name for one in choices}
    names = {date: f"{date}-added" if str(date) in taken else str(date) for date in sorted(new)}
    weight = total / len(covered)
    return kept + [DayChoice("time.add_days", name, weight, date) for date, name in names.items()]


def _with_extra_weight(
    choices: Sequence[DayChoice], shares: Mapping[dt.date, float]
) -> list[DayChoice]:
    """The days, each having given up the same share of its weight to these dates."""
    last_of = {one.date: number for number, one in enumerate(choices)}
    if unknown := sorted(date for date in shares if date not in last_of):
        fix = "Add it to time.add_days, or remove time.extra_weight."
        raise InputError(Problem(f"{unknown[0]} is not one of the days", fix))
    if not (all(share >= 0 for share in shares.values()) and sum(shares.values()) <= 1):
        fix = "Give shares of 0 or more that add up to 1 at most."
        raise InputError(Problem("the shares are out of range", fix))
    total, kept = sum(one.weight for one in choices), 1 - sum(shares.values())
    extra = {last_of[date]: share * total for date, share in shares.items()}
    return [
        replace(one, weight=kept * one.weight + extra.get(n, 0)) for n, one in enumerate(choices)
    ]


def _dates_to_pick(selection: DaySelection, series: Mapping[str, Series]) -> list[dt.date]:
    """Profiles for any year serve a range in whichever years it names."""
    dates, start, end = covered_dates(series), selection.start, selection.end
    if not (start and end) or {start, end} <= set(dates) or not 0 <= (end - start).days < MAX_DAYS:
        return dates
    first, last = dt.date(start.year, 1, 1), dt.date(end.year, 12, 31)
    years = (first + dt.timedelta(n) for n in range((last - first).days + 1))
    served = [d for d in years if all(one.day(d, 1) is not None for one in series.values())]
    return served if {start, end} <= set(served) else dates


def _pick_days(
    selection: DaySelection,
    series: Mapping[str, Series],
    load_kw: Mapping[str, float],
    generation_kw: Mapping[str, float],
    steps: int,
    seed: int,
) -> list[DayChoice]:
    """Days from the data. `load_kw` and `generation_kw` are the totals that follow each profile."""
    dates = _dates_to_pick(selection, series)

    def total(kw_by_profile: Mapping[str, float]) -> Floats:
        summed = np.zeros((len(dates), steps))
        for name, kw in kw_by_profile.items():
            summed += kw * np.array([series[name].day(date, steps) for date in dates])
        return summed

    pv = total({"pv": 1.0}) if "pv" in series and series["pv"].varies_by_day else None
    picked = select_days(selection, dates, total(load_kw), total(generation_kw), pv, seed)
    return [
        DayChoice("select_days", day.name, day.weight, day.date, stands_for=day.stands_for)
        for day in picked
    ]


def _cut_days(
    choices: Sequence[DayChoice],
    series: Mapping[str, Series],
    actual: Actual,
    families: Mapping[str, Sequence[str]],
    steps: int,
    problems: Problems,
    warnings: list[str],
) -> tuple[Day, ...]:
    """`families` lists all the profiles that an error in "load" or "pv" applies to."""
    total = sum(choice.weight for choice in choices)
    if not total:
        problems.add("days", "every weight is zero", "Give a day a weight above zero.")
    days, undated = [], set()
    for choice in choices:
        today = {**series, **choice.series}
        if choice.date is None:
            undated |= {name for name, one in today.items() if one.varies_by_day}
        with problems.at(choice.key):
            forecast = {name: _cut(one, name, choice.date, steps) for name, one in today.items()}
            profiles = dict(forecast) if actual or choice.actual else forecast
            for family, change in {**actual, **choice.actual}.items():
                names = families.get(family) or [family]
                if not set(names) <= set(today):
                    message = f'there is no profile "{family}" to differ from its forecast'
                    raise InputError(Problem(message, suggest(family, today), key="actual"))
                for name in names:
                    profiles[name] = _actual_values(change, today[name], name, choice.date, steps)
            weight = choice.weight / (total or 1)
            days.append(
                Day(choice.name, weight, choice.date, profiles, forecast, choice.stands_for)
            )
    if undated:
        shown = ", ".join(
            sorted({_SHOWN.get(name) or name.rpartition(":")[2] for name in undated})[:6]
        )
        warnings.append(
            f"A day has no date, so it takes the mean day of the longer profiles ({shown}), which"
            " hides their peaks. Give [[days]] with dates, or [select_days]."
        )
    return tuple(days)


def _actual_values(
    change: Series | Deviation, forecast: Series, name: str, date: dt.date | None, steps: int
) -> Floats:
    if isinstance(change, Series):
        return _cut(change, f"actual.{name}", date, steps)
    return change.factor * _cut(forecast, name, change.date or date, steps)


def _cut(series: Series, name: str, date: dt.date | None, steps: int) -> Floats:
    values = series.mean_day(steps) if date is None else series.day(date, steps)
    if values is None:
        dates = series.dates()
        fix = f"It has {len(dates)} whole days, from {dates[0]} to {dates[-1]}." if dates else ""
        if date and replace(series, any_year=True).day(date, 1) is not None:
            fix += " To match it by month and day, set any_year = true in its table."
        raise InputError(
            Problem(
                f'the profile "{_SHOWN.get(name, name)}" does not cover {date}', fix, key="date"
            )
        )
    values.flags.writeable = False  # Every strategy sees the same arrays.
    return values
