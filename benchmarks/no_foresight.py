"""What a battery earns without knowing the future, and how fast a year under grid-target is."""

import math
import os
import statistics
import tempfile
import time
import tomllib
from pathlib import Path

import measure
import numpy as np
import pandas as pd
import years

import cosim
from cosim.results.comparison import share_rows
from cosim.scenario.load import load_scenario
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows.compare import sweep
from cosim.year.check import whole_year
from cosim.year.replay import Year

DISPATCHERS = "grid-target,network-lp,mpc,arbitrage,peak-shave,volt-support,self-consumption"
ERCOT = Path(os.environ.get("COSIM_TEST_DATA", "../shared")) / "downloads/ercot_load_2020.xlsx"
ZONES = ("EAST", "NCENT", "SOUTH")
"""The controller's constants were chosen on the bundled load, and on COAST and NORTH."""
PEAK_KW, HOURS = 3000, 8760
# SAM takes 365 days. 2014 begins on a Wednesday, as 2020 does.
TIMES = pd.date_range("2014-01-01", periods=HOURS, freq="h")
RATE = tomllib.loads((measure.SCENARIOS / "quickstart.toml").read_text(encoding="utf-8"))["tariff"]
(DEAR,) = RATE["periods"]
IS_DEAR = np.isin(np.arange(24), range(*DEAR["hours"]))
STIFF_FEEDER = f"""
new circuit.stiff basekv=12.47 pu=1 bus1=grid mvasc3=1e6 mvasc1=1e6
new line.short bus1=grid bus2=town r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0
new load.town bus1=town kv=12.47 kw={PEAK_KW} pf=1
set voltagebases=[12.47]
calcvoltagebases
"""
_PEAK_SHAVING, _CUSTOM_POWER, _MANUAL, _RETAIL_RATE = 0, 2, 3, 4
_NIGHT_HOURS = 6
_SCHEDULE = np.tile(np.where(IS_DEAR, 2, np.where(np.arange(24) < _NIGHT_HOURS, 1, 3)), (12, 1))
SAM_MODES = {
    "peak shaving": {"batt_dispatch_choice": _PEAK_SHAVING},
    "retail rate": {"batt_dispatch_choice": _RETAIL_RATE},
    "retail rate with SAM's cycle cost": {
        "batt_dispatch_choice": _RETAIL_RATE,
        "batt_cycle_cost_choice": 0,
    },
    "a fixed schedule": {  # It charges at night, and discharges evenly through the dear hours.
        "batt_dispatch_choice": _MANUAL,
        "dispatch_manual_sched": _SCHEDULE.tolist(),
        "dispatch_manual_sched_weekend": _SCHEDULE.tolist(),
        "dispatch_manual_charge": [0] * 6,
        "dispatch_manual_gridcharge": [1, 0, 0, 0, 0, 0],
        "dispatch_manual_discharge": [0, 1, 0, 0, 0, 0],
        "dispatch_manual_percent_gridcharge": [100 / (_NIGHT_HOURS - 1)],
        "dispatch_manual_percent_discharge": [100 / IS_DEAR.sum()],
    },
}


def shares():
    """Every built-in dispatcher on the plan of the scenario `ieee33-dispatchers`."""
    file = measure.SCENARIOS / "ieee33-dispatchers.toml"
    with tempfile.TemporaryDirectory() as folder:
        varied, out = [f"dispatch.strategy={DISPATCHERS}"], Path(folder) / "sweep"
        found, _ = sweep(file, varied, out, {}, None, "auto", Progress())
        yield from (" | ".join(row) for row in share_rows(found.by_weather))
        for plan in found.plans.to_dict("records"):
            yield f"{plan['run']}: saves {plan['saving_per_year']:,.0f}, NPV {plan['npv']:,.0f}"


def bill(import_kw):
    price = np.where(IS_DEAR, DEAR["energy_per_kwh"], RATE["energy_per_kwh"])
    peaks_kw = pd.Series(import_kw, TIMES).groupby(TIMES.month).max()
    return float(import_kw @ np.tile(price, 365) + RATE["demand_per_kw"] * peaks_kw.sum())


def sam_battery_kw(load_kw, mode):
    """SAM's default commercial battery without ageing, and with yesterday as its forecast."""
    from PySAM import Battery

    model = Battery.default("StandaloneBatteryCommercial")
    periods = np.tile(1 + IS_DEAR, (12, 1)).tolist()
    prices = RATE["energy_per_kwh"], DEAR["energy_per_kwh"]
    settings = {
        "analysis_period": 1, "system_use_lifetime_output": 0, "batt_replacement_option": 0,
        "batt_calendar_choice": 0, "batt_initial_SOC": model.value("batt_minimum_SOC"),
        "batt_lifetime_matrix": [[depth, n, 100] for depth in (20, 100) for n in (0, 10_000)],
        "batt_cycle_cost_choice": 1, "batt_cycle_cost": [0],
        "gen": [0] * HOURS, "load": load_kw.tolist(), "batt_dispatch_load_forecast_choice": 1,
        "batt_dispatch_auto_can_charge": 1, "batt_dispatch_auto_can_clipcharge": 0,
        "batt_dispatch_charge_only_system_exceeds_load": 0,
        "batt_dispatch_discharge_only_load_exceeds_system": 1,
        "ur_ec_sched_weekday": periods, "ur_ec_sched_weekend": periods,
        "ur_ec_tou_mat": [[n, 1, 1e38, 0, price, 0] for n, price in enumerate(prices, 1)],
        "ur_dc_sched_weekday": [[1] * 24] * 12, "ur_dc_sched_weekend": [[1] * 24] * 12,
        "ur_dc_tou_mat": [[1, 1, 1e38, 0]],
        "ur_dc_flat_mat": [[month, 1, 1e38, RATE["demand_per_kw"]] for month in range(12)],
    }  # fmt: skip
    for name, value in (settings | mode).items():
        model.value(name, value)
    model.execute()
    return np.array(model.Outputs.batt_power)


def same_battery():
    """SAM's battery as it shows itself when it is filled and emptied each day."""
    daily = {
        "batt_dispatch_choice": _CUSTOM_POWER,
        "batt_custom_dispatch": ([-1e3] * 12 + [1e3] * 12) * 365,
    }
    kw = sam_battery_kw(np.full(HOURS, PEAK_KW), daily)
    given_kwh, taken_kwh = kw.clip(0).sum() / 365, -kw.clip(max=0).sum() / 365
    each_way = math.sqrt(given_kwh / taken_kwh)
    sizes = {"kw": float(kw.max()), "kwh": float(given_kwh / each_way), "soc_min": 0.0}
    return {"bus": "town", **sizes, "charge_efficiency": each_way, "discharge_efficiency": each_way}


def against_sam():
    """Both are billed by the same few lines of arithmetic, on the load less the battery's power."""
    battery, table = same_battery(), pd.read_excel(ERCOT, engine="calamine")
    yield f"{battery['kw']:.0f} kW, {battery['kwh']:.0f} kWh, {battery['charge_efficiency']:.3f}"
    with tempfile.TemporaryDirectory() as folder:
        (master := Path(folder) / "stiff.dss").write_text(STIFF_FEEDER, encoding="utf-8")
        for zone in ZONES:
            load = (table[zone] / table[zone].max()).to_numpy()[:HOURS]
            scenario = {
                "circuit": {"model": str(master)},
                "time": {"step_minutes": 60},
                "profiles": {"load": pd.Series(load, TIMES)},
                "select_days": {"method": "year"},
                "forecast": {"method": "past", "foresight_dispatcher": "none"},
                "battery": [battery],
                "tariff": RATE,
                "dispatch": {"strategy": "grid-target"},
            }
            powers_kw = {name: sam_battery_kw(PEAK_KW * load, n) for name, n in SAM_MODES.items()}
            powers_kw["grid-target"] = cosim.run(scenario).batteries.kw.to_numpy()
            saved = {
                n: bill(PEAK_KW * load) - bill(PEAK_KW * load - kw) for n, kw in powers_kw.items()
            }
            ratio = saved["grid-target"] / max(saved[name] for name in SAM_MODES)
            yield f"{zone}: {', '.join(f'{n} {s:,.0f}' for n, s in saved.items())}: {ratio:.2f}×"


def speed():
    """The feeder and the batteries of `screened-year`, on one core."""
    settings = {
        "forecast.method": "past",
        "dispatch.strategy": "grid-target",
        "profiles.price": "builtin:price",
    }
    with tempfile.TemporaryDirectory() as folder, measure.one_core():
        study = whole_year(load_scenario(years.large_scenario(Path(folder)), settings))
        plan, year = study.plan, Year(study, None, Pool(0), Progress(), "auto")
        plain = years.plain_days(study, 0)
        idle_s = _seconds(lambda: year.without(plan))
        forecast_s = _seconds(lambda: year._fast.milestones.ready(plan))
        loop_s, confirm_s = (
            _seconds(lambda: year.screen(plan)),
            _seconds(lambda: year.confirm(plan)),
        )
        plain_s = statistics.mean(plain + years.plain_days(study, 1)) * len(study.days)
    yield f"a plain year: {plain_s:,.0f} s"
    yield f"the year in closed loop: {loop_s:.1f} s, {plain_s / loop_s:.1f}×"
    total_s = loop_s + confirm_s + forecast_s
    yield f"with its forecast and OpenDSS's confirmation: {total_s:.1f} s, {plain_s / total_s:.1f}×"
    total_s += idle_s
    yield f"with both cases without the plan: {total_s:.1f} s, {plain_s / total_s:.1f}×"
    found = year.confirm(plan)
    restarts = sum(bool(run.restart) for run in found.storage.days)
    yield f"on {found.about['engine']}, with {restarts} restarts of the taps: {found.about}"


def _seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
