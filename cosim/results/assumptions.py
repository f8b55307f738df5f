"""What a run's answer takes for granted. Each line fits the console, and names a key to change."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.engine.stepping.own_curtailment import CONTROLS
from cosim.model.day_profiles import without_meters
from cosim.model.feeder import SQRT3
from cosim.model.inverter import Inverter
from cosim.model.limits import LIMITS
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.measures import KINDS, Costs, Measure
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.series import DAYS_PER_YEAR
from cosim.model.technology import TECHNOLOGIES
from cosim.results.inputs import named_profiles
from cosim.results.summary_types import Assumption
from cosim.simulation.assets import assets_of
from cosim.simulation.dispatch import uses_forecast
from cosim.simulation.generation import all_generators, available_kw
from cosim.simulation.solution import Solution
from cosim.words import counted, listed

Lines = Iterator[str]
_BUNDLED = "builtin:"


def assumptions(storage: Solution, screened: Solution | None) -> list[Assumption]:
    """Those that bear on this plan, the weightiest first. `screened` is its year, if it was."""
    found = {
        "foresight": _foresight(storage),
        "readings": _readings(storage),
        "no-worse": _no_worse(storage),
        "night-vars": _night_vars(storage),
        "unrated": _unrated(storage),
        "overloads": _overloads(storage),
        "protection": _protection(storage),
        "voltage-base": _voltage_base(storage),
        "relays": _relays(storage) if screened else (),
        "taps": _taps(screened) if screened else (),
        "profiles": _profiles(storage),
        "prices": _prices(storage),
        "peaks": _peaks(storage),
        "ratchet": _ratchet(storage),
        "inverter-size": _inverter_size(storage),
        "fade": _fade(storage),
        "years": _years(storage),
        "step": _step(storage),
        "pv-fleet": _pv_fleet(storage),
    }
    return [{"kind": kind, "text": text} for kind, lines in found.items() for text in lines]


def _foresight(storage: Solution) -> Lines:
    study = storage.study
    unused = _unused_profiles(storage)
    is_perfect = all(
        np.array_equal(day.forecast.get(name, values), values)
        for day in study.days
        for name, values in without_meters(day.profiles).items()
        if name not in unused
    )
    if is_perfect and uses_forecast(study, storage.whole_plan):
        is_asked = study.forecasting and study.forecasting.method == "past"
        fix = "Give profiles and days with dates." if is_asked else 'Set forecast.method = "past".'
        yield f"The forecast is perfect, so this is an upper bound. {fix}"


def _readings(storage: Solution) -> Lines:
    dispatch = storage.whole_plan.dispatch
    if dispatch and dispatch.strategy == "grid-target" and (watch := dispatch.options.get("watch")):
        places = counted(len(watch), "more place")
        yield f"The controller reads meters at {places}, which aren't priced. See dispatch.watch."


def _unused_profiles(storage: Solution) -> set[str]:
    """Of the profiles of generation, those that no unit follows."""
    study = storage.study
    followed = {unit.profile for unit in all_generators(study, storage.plan)}
    return set(GENERATOR_KINDS) - followed - {drive.kw_profile for drive in study.model.drives}


def _no_worse(storage: Solution) -> Lines:
    for key, limit in LIMITS.items():
        if getattr(storage.study.limits, key) == "no-worse":
            bound = limit.shown(getattr(storage.limits, key))
            yield f'"no-worse" puts limits.{key} at {bound}, the worst value without the plan.'


def _night_vars(storage: Solution) -> Lines:
    study, count = storage.study, 0
    units = [u for u in all_generators(study, storage.plan) if _works_at_night(u.inverter)]
    if units:
        dark = (
            available_kw(units, day.profiles, study.steps).min(axis=1) <= 0 for day in study.days
        )
        count = int(max(map(sum, dark)))
    assets, own = assets_of(storage.as_given or study), dict[str, bool]()
    if study.model.controls and not CONTROLS.keys().isdisjoint(study.feeder.counts):
        own = {name: unit.vars_at_night for name, unit in assets.pv.items()}
    as_modelled = any(own.values())
    for measure in storage.plan.measures:
        if measure.kind == "inverter" and "control" in measure.values:
            names = (unit.name for unit in assets.pv_matching(measure.where) if unit.own)
            own |= dict.fromkeys(names, _works_at_night(Inverter(**measure.values)))
    if count := count + sum(own.values()):
        who = "One inverter gives" if count == 1 else f"{count:,} inverters give"
        key = "the model's varfollowinverter=yes" if as_modelled else "vars_at_night = false"
        yield f"{who} kvar at night, which many can't. Set {key} to do without."


def _works_at_night(inverter: Inverter | None) -> bool:
    return bool(inverter and inverter.volt_var and inverter.vars_at_night)


def _unrated(storage: Solution) -> Lines:
    if count := len(storage.study.feeder.ratings.missing):
        what = "One element has" if count == 1 else f"{count:,} elements have"
        yield f"{what} no rating, so no overload there is seen. Give ratings in circuit.commands."


def _overloads(storage: Solution) -> Lines:
    limits = storage.limits
    for key in LOADING_KEYS:
        is_free = key not in limits.rated and getattr(limits, key) == math.inf
        if is_free and storage.figures[key] > 1 + TOLERANCE:
            yield f"An overloaded {key.partition('_')[0]} breaks no limit. Set limits.{key} = 1."


def _protection(storage: Solution) -> Lines:
    if storage.study.feeder.protection_off:
        yield "No fuse or relay acts, since controls are off. See circuit.controls and controlmode."


def _voltage_base(storage: Solution) -> Lines:
    feeder, limits = storage.study.feeder, storage.limits
    if feeder.guessed_kv:
        kv = min(feeder.guessed_kv)
        three_wire = all(bus.three_wire for bus in feeder.buses.values() if bus.kv == kv)
        base_v = 1000 * kv / (1 if three_wire else SQRT3)
        volts = f"{limits.v_min_pu * base_v:,.0f} to {limits.v_max_pu * base_v:,.0f} V"
        yield (
            f"The limits are {volts} on a guessed base of {base_v:,.0f} V."
            " Set voltagebases in circuit.commands."
        )


def _relays(storage: Solution) -> Lines:
    feeder = storage.study.feeder
    followed = {pickup.device for pickup in feeder.pickups if pickup.device.startswith("relay.")}
    if feeder.controls and (count := feeder.counts.get("relay", 0) - len(followed)):
        yield f"Most days aren't checked for {count:,} of the relays. Use --engine opendss."


def _taps(year: Solution) -> Lines:
    if count := sum(bool(run.restart) for run in year.days):
        midnights = counted(count, "midnight")
        yield f"At {midnights} the taps go on from a guess. Use --engine opendss to carry them all."


def _profiles(storage: Solution) -> Lines:
    named, unused = named_profiles(storage.study), _unused_profiles(storage)
    bundled = [n.removeprefix(_BUNDLED) for n in named if named[n].source.name.startswith(_BUNDLED)]
    if used := [name for name in bundled if name not in unused]:
        yield f"Bundled profiles stand in for yours: {listed(used)}. Give them under [profiles]."


def _prices(storage: Solution) -> Lines:
    study, keys = storage.study, []
    if not study.economics:
        return
    stated = [m for m in study.scenario.get("measure", ()) if "cost" in m]
    priced = [measure for measure in storage.plan.measures if measure.cost]
    if len(priced) > len(stated) and _has_bundled_price(study.costs, priced):
        keys.append("[costs]")
    planned = {f"{kind}_cost_per_kw": getattr(storage.plan, kind) for kind in GENERATOR_KINDS}
    if any(units and key not in study.economics.model_fields_set for key, units in planned.items()):
        keys.append("[economics]")
    own = study.scenario.get("technologies", {})
    for name in dict.fromkeys(battery.technology for battery in storage.whole_plan.batteries):
        if not {"cost_per_kw", "cost_per_kwh"} <= own.get(name, {}).keys():
            keys.append(f"[technologies.{name}]")
    if keys:
        yield f"Bundled prices stand in for yours. Give them under {listed(keys)}."


def _has_bundled_price(costs: Costs, measures: Sequence[Measure]) -> bool:
    needed = (keys for m in measures for keys in KINDS[m.kind].price_keys(m.values))
    return any(keys.isdisjoint(costs.model_fields_set) for keys in needed)


def _peaks(storage: Solution) -> Lines:
    study = storage.study
    is_billed = study.tariff and study.tariff.demand
    is_dated = any(day.date for day in study.days)
    if not (is_billed and is_dated) or len(study.days) >= DAYS_PER_YEAR:
        return
    lengths = (len(one.values) for one in study.series.values() if one.varies_by_day)
    if min(lengths, default=1) < DAYS_PER_YEAR:
        yield "Less than a year stands for every month's peak. Give a whole year under [profiles]."
    elif not study.hold_all_year:
        yield "The days studied stand for every month's peak. Set time.hold_all_year = true."


def _inverter_size(storage: Solution) -> Lines:
    given = storage.as_given or storage.study
    unsized = {
        unit.name
        for unit in given.pv
        if not (unit.inverter and "kva_per_kw" in unit.inverter.model_fields_set)
    }
    for measure in storage.plan.measures:
        uses_kvar = measure.values.get("control") in ("volt-var", "volt-var-watt", "power-factor")
        if not uses_kvar or "kva_per_kw" in measure.values:
            continue
        if any(unit.name in unsized for unit in assets_of(given).pv_matching(measure.where)):
            size = f"{Inverter().kva_per_kw:g} kVA"
            yield f"The PV is taken to have {size} for each kW. Set inverters.kva_per_kw."
            return


def _ratchet(storage: Solution) -> Lines:
    tariff = storage.study.tariff
    is_open = tariff and tariff.ratchet and len(tariff.charges_on_peaks) > 1
    if tariff and is_open and "ratchet_covers" not in storage.study.scenario["tariff"]:
        covered = listed([f'"{name}"' for name in tariff.ratchet_covers])
        yield f"The ratchet is taken to cover {covered}. Choose with tariff.ratchet_covers."


def _fade(storage: Solution) -> Lines:
    study = storage.study
    for name in dict.fromkeys(battery.technology for battery in storage.whole_plan.batteries):
        kind, own = study.technologies[name], study.scenario.get("technologies", {}).get(name, {})
        # The upkeep of `lfp` pays for keeping its capacity.
        is_kept_up = name == "lfp" and kind.upkeep_fraction == TECHNOLOGIES[name].upkeep_fraction
        if study.economics and "end_of_life_capacity" not in own and not is_kept_up:
            yield f"The cells never lose capacity. Set technologies.{name}.end_of_life_capacity."
            return


def _years(storage: Solution) -> Lines:
    solved, years = len(storage.earlier) + 1, storage.study.year + 1
    if storage.study.growth and solved < years:
        yield f"Limits are checked in {solved} of {years} years. Set growth.every_years = 1."


def _step(storage: Solution) -> Lines:
    study = storage.study
    own = (
        one for one in named_profiles(study).values() if not one.source.name.startswith(_BUNDLED)
    )
    if any(one.values.shape[1] > study.steps for one in own):
        yield (
            f"Your profiles are averaged over {study.step_minutes} minutes, which hides shorter"
            " peaks. Lower time.step_minutes."
        )


def _pv_fleet(storage: Solution) -> Lines:
    study = storage.study
    roofs = sum(unit.name.startswith("roof-") for unit in study.pv)
    if "pv_fleet" in study.scenario and 0 < roofs < len(study.feeder.loads):
        yield "The rooftop PV stands on loads that were drawn at random. Try another pv_fleet.seed."
