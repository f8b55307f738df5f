"""How the measurements take over the loads: their ratings, their drives and their days."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from cosim.engine.survey.consumers import fixed_load_warnings
from cosim.model.arrays import Floats
from cosim.model.day_profiles import METERED, MeteredProfiles, with_profiles, without_meters
from cosim.model.dss_text import quoted
from cosim.model.feeder import Feeder, Load, Shaped
from cosim.model.measured import HEAD, SHARED, Measured, scaled_name
from cosim.model.series import Series
from cosim.model.study import Day, Drive
from cosim.scenario.conversion import ACTIVE, REACTIVE, Converted
from cosim.scenario.dirty_data import head_warnings
from cosim.scenario.document import absolute
from cosim.scenario.measured.head import (
    feeder_head,
    loads_behind_head,
    shared_series,
    sharing_loads,
)
from cosim.scenario.measured.meters import Meters, load_meters
from cosim.scenario.profiles import ProfileReader
from cosim.scenario.schema import HeadTable, MetersTable
from cosim.scenario.tables import Tables
from cosim.words import counted, some

Profiles = Mapping[str, Floats]


class MeasuredLoads:
    """Without `[meters]` and `[feeder_head]`, it changes nothing."""

    def __init__(self, tables: Tables, profiles: ProfileReader, feeder: Feeder | None) -> None:
        self._tables, self._profiles = tables, profiles
        self.series: dict[str, Series] = {}
        """The totals and the measurements, which the study keeps among its profiles."""
        self.record = Measured()
        self._doubts: list[str] = []
        self._sharing: dict[str, Load] = {}
        self._meters = meters = self._read_meters(feeder)
        self.metered_drives = {drive.element: drive for drive in meters.drives} if meters else {}
        if (read := self._read_head()) and feeder:
            with tables.problems.at("feeder_head"):
                self._share_head(feeder, read)
        rated = [*(meters.loads if meters else ()), *self._sharing.values()]
        self.feeder = feeder and _with_ratings(feeder, rated)
        """With the ratings that the measurements need."""
        profiles.warnings += self._doubts

    def _read_meters(self, feeder: Feeder | None) -> Meters | None:
        problems, profiles = self._tables.problems, self._profiles
        known, table = len(problems.found), self._tables.single("meters", MetersTable)
        if table is None or feeder is None or len(problems.found) > known:
            return None
        with problems.at("meters"):
            given = {key: path for key in ("file", "mapping") if (path := getattr(table, key))}
            paths = {key: absolute(path, profiles.folder).as_posix() for key, path in given.items()}
            self._tables.data["meters"] |= paths
            own = table.model_copy(update=paths)
            key = own.model_dump_json(exclude_unset=True), feeder
            meters = profiles.kept(key, lambda: load_meters(own, feeder))
            self._doubts += meters.warnings
            self.series[METERED] = total = meters.total
            profiles.hashes |= meters.hashes
            profiles.day_series.append(("meters", replace(total, values=total.values * meters.kw)))
            return meters
        return None

    def _read_head(self) -> list[Converted]:
        """The kW, and the kvar if it is given. Nothing if either is faulty."""
        if self._tables.single("feeder_head", HeadTable) is None:
            return []
        written, read = self._tables.data["feeder_head"], self._profiles.read_measured
        kw = read(written, "kw", "feeder_head.kw", ACTIVE)
        if "kvar" not in written:
            return [kw] if kw else []
        kvar = read(written, "kvar", "feeder_head.kvar", REACTIVE, kw and kw.conversion.table)
        return [kw, kvar] if kw and kvar else []

    def _share_head(self, feeder: Feeder, read: list[Converted]) -> None:
        self._sharing = sharing_loads(feeder, self.metered_drives, has_kvar=bool(read[1:]))
        behind = loads_behind_head(feeder)
        sizes = sum(max(load.kw, 0) for load in behind), sum(load.kvar for load in behind)
        for number, (series, conversion) in enumerate(read):
            if conversion.is_multiplier:
                series = replace(series, values=series.values * sizes[number])
            self.series[HEAD[number]], read[number] = series, Converted(series, conversion)
        self._doubts += head_warnings(read, sizes[0], feeder.buses[feeder.head_bus].kv)

    def rebound(self, drives: Sequence[Drive], series: dict[str, Series]) -> tuple[Drive, ...]:
        """The drives, with the sharing loads on scaled shapes. It adds `SHARED` to `series`."""
        assert self.feeder
        metered, head = self.metered_drives, None
        totals = {drive.kw_profile: METERED for drive in metered.values()}
        if self._sharing:
            head = feeder_head(self.feeder, drives, self._sharing, metered, HEAD[1] in series)
            series[SHARED] = shared_series(head, series)
            totals |= {scaled_name(HEAD[0], shape): SHARED for shape in head.kw}
        loads = self.feeder.loads
        numbers = tuple(n for n, load in enumerate(loads) if load.element in metered)
        spare = self._meters.spare if self._meters else ()
        self.record = Measured(head, numbers, spare, totals, tuple(self._doubts))
        if self._meters:
            self._profiles.warnings += _unpaired_warnings(self.feeder, self.record, drives)
        return tuple(
            Drive(drive.element, *map(scaled_name, HEAD, drive[1:]))
            if drive.element in self._sharing
            else drive
            for drive in drives
        )

    def completed(self, day: Day, has_own_load: bool) -> Day:
        """The day with its meters. With `has_own_load`, the head is not the one of its date."""
        forecast = self._with_head_of(day.forecast) if has_own_load else day.forecast
        profiles, head = day.profiles, self.record.head
        if head and profiles is not day.forecast:  # What `[actual]` changes shows at the head.
            change_kw = head.without_losses(profiles) - head.without_losses(forecast)
            profiles = {**profiles, HEAD[0]: forecast[HEAD[0]] + change_kw}
        if self._meters:
            meters = self._meters.on(day.date)
            profiles, forecast = (MeteredProfiles(own, meters) for own in (profiles, forecast))
        is_foreseen = day.profiles is day.forecast
        return replace(day, profiles=forecast if is_foreseen else profiles, forecast=forecast)

    def foreseen(self, day: Day, middle: Profiles) -> Profiles:
        """A day's forecast, given those of its profiles that are made from the past."""
        named: Profiles = {**without_meters(day.forecast), **middle}
        named = self._with_head_of(named) if SHARED in middle else named
        if self._meters and day.date and METERED in middle:
            return MeteredProfiles(named, self._meters.before(day.date))
        return with_profiles(day.forecast, named)

    def _with_head_of(self, profiles: Profiles) -> Profiles:
        """With the head that these loads and this PV would give."""
        head = self.record.head
        return {**profiles, HEAD[0]: head.without_losses(profiles)} if head else profiles


def _with_ratings(feeder: Feeder, rated: Iterable[Load]) -> Feeder:
    """A multiplier does nothing to a load without kW or kvar, or to one that is fixed."""
    wanted = {load.name: load._replace(fixed=False) for load in rated}
    loads = tuple(wanted.get(load.name, load) for load in feeder.loads)
    if loads == feeder.loads:
        return feeder
    commands, shaped = ["! Ratings for the measured kW and kvar to multiply."], list(feeder.shaped)
    for old, new in zip(feeder.loads, loads, strict=True):
        if new != old:
            element, scale = old.element, feeder.load_scales.get(old.name, 1.0)
            status = " status=exempt" if old.fixed else ""
            rating = f"kw={new.kw / scale!r} kvar={new.kvar / scale!r}{status}"
            commands.append(f"edit {quoted(element)} {rating}")
            shaped += [Shaped(element, "")] if old.fixed else []
    outdated = fixed_load_warnings(feeder.loads)
    warnings = (
        *(text for text in feeder.warnings if text not in outdated),
        *fixed_load_warnings(loads),
    )
    setup = (*feeder.setup, *commands)
    return replace(feeder, loads=loads, shaped=tuple(shaped), setup=setup, warnings=warnings)


def _unpaired_warnings(
    feeder: Feeder, measured: Measured, drives: Sequence[Drive]
) -> Iterator[str]:
    if spare := measured.spare_meters:
        yield (
            f"[meters] has {counted(len(spare), 'meter')} without a load, left out: {some(spare)}."
            " Name their loads in meters.mapping."
        )
    if (without := measured.unmetered(feeder.loads)) and not measured.head:
        followed = {drive.element: drive.kw_profile for drive in drives}
        is_flat = any(followed.get(load.element) == "load:" for load in without)
        how = "draw their kW in the model all day" if is_flat else "keep their profiles"
        fix = " Give a load profile, or [feeder_head]." if is_flat else ""
        yield (
            f"[meters] has no meter for {counted(len(without), 'load')} of"
            f" {sum(load.kw for load in without):,.0f} kW: {some([load.name for load in without])}."
            f" They {how}.{fix}"
        )
