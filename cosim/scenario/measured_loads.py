"""How `[meters]` and `[feeder_head]` take over the loads: their ratings, drives and totals."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.day_profiles import METERED, MeteredProfiles, with_profiles, without_meters
from cosim.model.dss_text import quoted
from cosim.model.feeder import Feeder, Load, Shaped
from cosim.model.measured import HEAD, SHARED, FeederHead, Measured, scaled_name
from cosim.model.series import Series
from cosim.model.study import Day, Drive
from cosim.scenario import dirty_data
from cosim.scenario.conversion import ACTIVE, REACTIVE, Conversion
from cosim.scenario.document import absolute
from cosim.scenario.meters import KVAR_PER_KW, Meters, load_meters
from cosim.scenario.profiles import ProfileReader
from cosim.scenario.schema import HeadTable, MetersTable
from cosim.scenario.tables import Tables
from cosim.words import counted, some

_FEWEST_KVAR_PER_KW = 0.1
"""With less in the model, the measured kvar would all fall on the few loads that have any."""


class MeasuredLoads:
    """With neither table, it changes nothing."""

    def __init__(self, tables: Tables, profiles: ProfileReader, feeder: Feeder | None) -> None:
        self._problems, self._warnings, self._profiles = (
            tables.problems,
            profiles.warnings,
            profiles,
        )
        self.series: dict[str, Series] = {}
        """The totals and the measurements, which the study keeps among its profiles."""
        self.meters = self._read_meters(tables, feeder)
        self.record = Measured()
        self._sharing: dict[str, Load] = {}
        self._doubts: list[str] = []
        self.feeder = feeder
        """With the ratings that the measurements need."""
        rated = list(self.meters.loads) if self.meters else []
        read = self._read_head(tables)
        if feeder and read:
            with self._problems.at("feeder_head"):
                rated += self._share_head(feeder, read)
        if feeder and rated:
            self.feeder = _with_ratings(feeder, rated)
        self._warnings += self._doubts

    def _read_meters(self, tables: Tables, feeder: Feeder | None) -> Meters | None:
        known, table = len(self._problems.found), tables.single("meters", MetersTable)
        if table is None or feeder is None or len(self._problems.found) > known:
            return None
        with self._problems.at("meters"):
            given = {key: path for key in ("file", "mapping") if (path := getattr(table, key))}
            paths = {key: absolute(p, self._profiles.folder).as_posix() for key, p in given.items()}
            tables.data["meters"] |= paths
            own = table.model_copy(update=paths)
            key = own.model_dump_json(exclude_unset=True), feeder
            meters = self._profiles.kept(key, lambda: load_meters(own, feeder))
            self._warnings += meters.warnings
            self._profiles.hashes |= meters.hashes
            self.series[METERED] = total = meters.total
            self._profiles.day_series.append(
                ("meters", replace(total, values=total.values * meters.kw))
            )
            return meters
        return None

    def _read_head(self, tables: Tables) -> list[tuple[Series, Conversion]]:
        """The kW, and the kvar if it is given. Nothing if either is faulty."""
        if tables.single("feeder_head", HeadTable) is None:
            return []
        written = tables.data["feeder_head"]
        read = [
            self._profiles.read_measured(written, key, f"feeder_head.{key}", kinds)
            for key, kinds in (("kw", ACTIVE), ("kvar", REACTIVE))
            if key in written
        ]
        return [one for one in read if one] if all(read) else []

    def _share_head(self, feeder: Feeder, read: list[tuple[Series, Conversion]]) -> list[Load]:
        """Returns the sharing loads, with kvar where they need some."""
        metered = {load.name for load in self.meters.loads} if self.meters else set()
        behind = _behind_head(feeder)
        below = [load for load in feeder.loads if _bus(load) in behind]
        sharing = [
            load for load in below if load.kw > 0 and not (load.fixed or load.name in metered)
        ]
        if not (sharing_kw := sum(load.kw for load in sharing)):
            message = "no load is left to share it: each has a meter, is fixed or has no kW"
            raise InputError(Problem(message, "Add a load for what the meters miss, or remove it."))
        sizes = sum(max(load.kw, 0) for load in below), sum(load.kvar for load in below)
        for name, size, (series, conversion) in zip(HEAD, sizes, read, strict=False):
            is_share = conversion.is_multiplier
            self.series[name] = replace(series, values=series.values * size) if is_share else series
        self._doubts += _head_doubts(feeder, self.series, [own for _, own in read], sizes[0])
        if read[1:] and sum(load.kvar for load in sharing) < _FEWEST_KVAR_PER_KW * sharing_kw:
            sharing = [load._replace(kvar=KVAR_PER_KW * load.kw) for load in sharing]
        self._sharing = {f"load.{load.name}": load for load in sharing}
        return sharing

    @property
    def metered_drives(self) -> Mapping[str, Drive]:
        return {drive.element: drive for drive in self.meters.drives} if self.meters else {}

    def rebound(self, drives: Sequence[Drive], series: dict[str, Series]) -> tuple[Drive, ...]:
        """The drives, with the sharing loads on scaled shapes. It adds `SHARED` to `series`."""
        assert self.feeder
        metered = self.metered_drives
        totals = {drive.kw_profile: METERED for drive in metered.values()}
        head = self._head(self.feeder, drives) if self._sharing else None
        if head:
            series[SHARED] = _shared_series(head, series)
            totals |= {scaled_name(HEAD[0], shape): SHARED for shape in head.kw}
        loads = self.feeder.loads
        numbers = tuple(n for n, load in enumerate(loads) if f"load.{load.name}" in metered)
        spare = self.meters.spare if self.meters else ()
        self.record = Measured(head, numbers, spare, totals, tuple(self._doubts))
        if self.meters:
            self._warnings += _unmatched_warnings(self.feeder, self.record, drives)
        return tuple(
            Drive(drive.element, *map(scaled_name, HEAD, drive[1:]))
            if drive.element in self._sharing
            else drive
            for drive in drives
        )

    def completed(self, day: Day, has_own_load: bool) -> Day:
        """The day with its meters. With `has_own_load`, the head is not the one of its date."""

        def complete(profiles: Mapping[str, Floats], is_measured: bool) -> Mapping[str, Floats]:
            profiles = profiles if is_measured else self._with_head_of(profiles)
            return MeteredProfiles(profiles, self.meters.on(day.date)) if self.meters else profiles

        forecast = complete(day.forecast, not has_own_load)
        if day.profiles is day.forecast:
            return replace(day, profiles=forecast, forecast=forecast)
        is_same = np.array_equal(day.profiles.get(SHARED, 0), day.forecast.get(SHARED, 0))
        profiles = complete(day.profiles, is_same and not has_own_load)
        return replace(day, profiles=profiles, forecast=forecast)

    def foreseen(self, day: Day, middle: Mapping[str, Floats]) -> Mapping[str, Floats]:
        """A day's forecast, given those of its profiles that are made from the past."""
        named = {**without_meters(day.forecast), **middle}
        named = self._with_head_of(named) if SHARED in middle else named
        if self.meters and day.date and METERED in middle:
            return MeteredProfiles(named, self.meters.before(day.date))
        return with_profiles(day.forecast, named)

    def _with_head_of(self, profiles: Mapping[str, Floats]) -> dict[str, Floats]:
        """With the head that these loads and this PV would give."""
        if not (head := self.record.head):
            return dict(profiles)
        return {
            **profiles,
            HEAD[0]: sum(head.kw.values()) * profiles[SHARED] + head.others(profiles),
        }

    def _head(self, feeder: Feeder, drives: Sequence[Drive]) -> FeederHead:
        kw, kvar, others_kw = (defaultdict[str, float](float) for _ in range(3))
        behind = _behind_head(feeder)
        below = {f"load.{load.name}": load for load in feeder.loads if _bus(load) in behind}
        metered = self.metered_drives
        own_pv = [drive for drive in drives if drive.element.startswith("pvsystem.")]
        for element, kw_profile, kvar_profile in drives:
            if load := self._sharing.get(element):
                kw[kw_profile] += load.kw
                kvar[kvar_profile] += load.kvar
            elif load := below.get(element):
                name, size_kw = (
                    (METERED, abs(load.kw)) if element in metered else (kw_profile, load.kw)
                )
                others_kw[name] += size_kw
        for drive in own_pv:
            others_kw[drive.kw_profile] -= feeder.own_pv_kw / len(own_pv)
        fixed_kw = sum(load.kw for load in below.values() if load.fixed)
        return FeederHead(dict(kw), dict(kvar), HEAD[1] in self.series, dict(others_kw), fixed_kw)


def _bus(load: Load) -> str:
    return load.bus.partition(".")[0]


def _behind_head(feeder: Feeder) -> set[str]:
    """The buses whose power passes the grid meter."""
    if all(meter.element.startswith("vsource.") for meter in feeder.grid_meters):
        return set(feeder.buses)
    behind = {feeder.first_bus}
    for name in feeder.depth_first:
        if feeder.buses[name].parent in behind:
            behind.add(name)
    return behind


def _with_ratings(feeder: Feeder, rated: Iterable[Load]) -> Feeder:
    """A multiplier does nothing to a load without kW or kvar, or to one that is fixed."""
    wanted = {load.name: load._replace(fixed=False) for load in rated}
    commands, shaped = [], list(feeder.shaped)
    for load in feeder.loads:
        if (own := wanted.get(load.name, load)) != load:
            element, scale = f"load.{load.name}", feeder.load_scales.get(load.name, 1.0)
            rating = f"kw={own.kw / scale!r} kvar={own.kvar / scale!r}"
            commands.append(
                f"edit {quoted(element)} {rating}{' status=exempt' if load.fixed else ''}"
            )
            shaped += [Shaped(element, "")] if load.fixed else []
    if not commands:
        return feeder
    loads = tuple(wanted.get(load.name, load) for load in feeder.loads)
    setup = (*feeder.setup, "! Ratings for the measured kW and kvar to multiply.", *commands)
    return replace(feeder, loads=loads, shaped=tuple(shaped), setup=setup)


def _shared_series(head: FeederHead, series: Mapping[str, Series]) -> Series:
    measured = series[HEAD[0]]
    days, steps = measured.values.shape
    means = {name: series[name].mean_day(steps) for name in head.others_kw}

    def others(row: int) -> Floats | float:
        date = (measured.start or dt.date(2015, 1, 1)) + dt.timedelta(row)
        own = {name: series[name].day(date, steps) for name in means}
        return head.others({n: means[n] if day is None else day for n, day in own.items()})

    left_kw = np.array([measured.values[row] - others(row) for row in range(days)])
    return replace(measured, values=left_kw / sum(head.kw.values()))


def _head_doubts(
    feeder: Feeder, series: Mapping[str, Series], conversions: Sequence[Conversion], model_kw: float
) -> list[str]:
    kw, said, of_kw = series[HEAD[0]], "feeder_head.kw", conversions[0]
    found = [
        *dirty_data.demand_warnings(said, kw, of_kw, is_feeder=True),
        *dirty_data.quantity_warnings(said, of_kw, feeder.buses[feeder.head_bus].kv),
        *dirty_data.size_warnings(said, dirty_data.lasting_peak(kw), model_kw, of_kw),
    ]
    for of_kvar in conversions[1:]:
        kvar, said = series[HEAD[1]], "feeder_head.kvar"
        sizes = dirty_data.lasting_peak(kvar), KVAR_PER_KW * model_kw
        found += dirty_data.size_warnings(said, *sizes, of_kvar, "kvar")
        faults = [fault for fault in dirty_data.find_faults(kvar, True) if fault.kind == "spike"]
        found += dirty_data.fault_warnings(said, kvar, of_kvar, {"": faults})
    return found


def _unmatched_warnings(feeder: Feeder, measured: Measured, drives: Sequence[Drive]) -> list[str]:
    found, metered = [], set(measured.metered)
    if spare := measured.spare_meters:
        found.append(
            f"[meters] has {counted(len(spare), 'meter')} without a load, left out: {some(spare)}."
            " Name their loads in meters.mapping."
        )
    without = [load for number, load in enumerate(feeder.loads) if number not in metered]
    if without and not measured.head:
        followed = {drive.element: drive.kw_profile for drive in drives}
        is_flat = any(followed.get(f"load.{load.name}") == "load:" for load in without)
        how = "draw their kW in the model all day" if is_flat else "keep their profiles"
        fix = " Give a load profile, or [feeder_head]." if is_flat else ""
        found.append(
            f"[meters] has no meter for {counted(len(without), 'load')} of"
            f" {sum(load.kw for load in without):,.0f} kW: {some([load.name for load in without])}."
            f" They {how}.{fix}"
        )
    return found
