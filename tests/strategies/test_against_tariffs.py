"""Whole runs under a tariff, on a feeder without losses, against closed forms."""

import json

import pytest
import tomli_w

import cosim
from support import ROOT, outside_data, run, write

FEEDER = """
New Circuit.one basekv=11 bus1=grid r1=0 x1=1e-3 r0=0 x0=1e-3
New Line.l bus1=grid bus2=site r1=0 x1=1e-2 r0=0 x0=1e-2 c1=0 c0=0 length=1
New Load.l bus1=site kv=11 kw=1 kvar=0
Set VoltageBases=[11]
CalcVoltageBases
"""
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0, "soc_max": 1}
BATTERY = {"bus": "site", "kw": 100, "kwh": 120} | IDEAL
DEMAND = {"energy_per_kwh": 0.1, "demand_per_kw": 10}
DISPATCHERS = [
    {"strategy": "arbitrage"},
    {"strategy": "mpc"},
    {"strategy": "network-lp", "reactive_power": False},
]
each_dispatcher = pytest.mark.parametrize("dispatch", DISPATCHERS, ids=lambda d: d["strategy"])


def load(peak_kw=300, base_kw=100):
    """Flat, but for two hours from 18:00."""
    return [peak_kw if hour in (18, 19) else base_kw for hour in range(24)]


def solve(folder, tariff, **tables):
    write(folder, FEEDER, "master.dss")
    scenario = {"circuit": {"model": "master.dss"}, "time": {"step_minutes": 60}, "tariff": tariff}
    scenario |= {"profiles": {"load": load()}} | tables
    return run(folder, tomli_w.dumps(scenario))


def days(*peaks_kw, dates):
    return [
        {"date": date, "profiles": {"load": load(kw)}}
        for date, kw in zip(dates, peaks_kw, strict=True)
    ]


def saving(result):
    bill = result.summary["economics"]["bill_per_year"]
    return bill["renewables"] - bill["storage"]


def peaks(result):
    return [day["peak_import_kw"] for day in result.summary["cases"]["storage"]["days"].values()]


def test_a_year_on_a_feeder_gives_the_published_bill(tmp_path):
    result = solve(
        tmp_path,
        {"file": str(outside_data("tariffs/time-of-use.json"))},
        profiles={"load": str(outside_data("tariffs/load.csv"))},
        select_days={"method": "year"},
    )
    bill = result.summary["economics"]["bill_per_year"]
    assert bill == pytest.approx({"renewables": 319_047.76, "storage": 319_047.76}, abs=0.01)
    months = result.summary["bills"]["storage"]["months"]
    assert len(months) == 12
    assert sum(month["total"] for month in months) == pytest.approx(bill["storage"])
    assert any("energyattrs" in warning for warning in result.summary["warnings"])


@each_dispatcher
def test_a_battery_shaves_what_its_energy_allows(tmp_path, dispatch):
    result = solve(tmp_path, DEMAND, battery=[BATTERY], dispatch=dispatch)
    assert saving(result) == pytest.approx(12 * 10 * 120 / 2, rel=1e-4)
    benefits = result.summary["economics"]["benefits_per_year"]
    assert sum(benefits.values()) == pytest.approx(saving(result))


@each_dispatcher
def test_a_time_of_use_charge_is_shaved_in_its_own_hours(tmp_path, dispatch):
    tariff = {"energy_per_kwh": 0.1, "periods": [{"hours": [8, 12], "demand_per_kw": 7}]}
    result = solve(tmp_path, tariff, battery=[BATTERY], dispatch=dispatch)
    assert saving(result) == pytest.approx(12 * 7 * 120 / 4, rel=1e-4)


@each_dispatcher
@pytest.mark.parametrize(("ratchet", "february_kw"), [(0, 140), (0.75, 180)])
def test_the_peak_is_carried_through_the_month_and_by_the_ratchet(
    tmp_path, dispatch, ratchet, february_kw
):
    # The peak hours are the cheapest, so the battery rests in them unless that raises the bill.
    cheap = [{"hours": [18, 20], "energy_per_kwh": 0.09}]
    result = solve(
        tmp_path,
        DEMAND | {"periods": cheap, "ratchet": ratchet},
        battery=[BATTERY],
        dispatch=dispatch,
        days=days(300, 230, 200, dates=["2018-01-30", "2018-01-31", "2018-02-01"]),
        time={"step_minutes": 60, "carry_soc": True},
    )
    assert peaks(result) == pytest.approx([240, 240, february_kw], abs=0.05)


@each_dispatcher
def test_stored_surplus_earns_the_price_less_the_export_credit(tmp_path, dispatch):
    sun = [1 if hour in (11, 12) else 0 for hour in range(24)]
    result = solve(
        tmp_path,
        {"energy_per_kwh": 0.2, "export_per_kwh": 0.05},
        battery=[BATTERY],
        dispatch=dispatch,
        pv=[{"bus": "site", "kw": 140, "profile": sun}],
    )
    credit = result.summary["bills"]["renewables"]["per_year"]["export_credit"]
    assert (credit, saving(result)) == pytest.approx((-365 * 80 * 0.05, 365 * 80 * 0.15), rel=1e-4)


@pytest.mark.parametrize("dispatch", DISPATCHERS[:2], ids=lambda d: d["strategy"])
def test_the_losses_of_charging_do_not_raise_the_peak(tmp_path, dispatch):
    # Energy is cheapest just before the peak, so the battery charges as hard as the peak allows.
    result = solve(
        tmp_path,
        DEMAND | {"periods": [{"hours": [16, 18], "energy_per_kwh": 0.05}]},
        circuit={"model": "ieee33"},
        profiles={"load": load(1.0, 0.95)},
        battery=[BATTERY | {"bus": "6", "kw": 300, "kwh": 200}],
        dispatch=dispatch,
        days=[{"date": f"2018-01-0{day}"} for day in (1, 2, 3)],
    )
    idle_kw = result.summary["cases"]["renewables"]["weighted"]["peak_import_kw"]
    assert max(peaks(result)) <= idle_kw - 200 / 2 + 1


@pytest.mark.parametrize(("date", "bills"), [({}, 12), ({"date": "2018-07-02"}, 1)])
def test_a_rare_day_that_sets_every_months_peak_is_named(tmp_path, date, bills):
    rare = {"name": "rare", "weight": 2, "profiles": {"load": load(400)}} | date
    summary = solve(tmp_path, DEMAND, days=[{"name": "usual", "weight": 363}, rare]).summary
    charged = summary["bills"]["renewables"]["per_year"]["flat_demand"]
    assert charged == pytest.approx(10 * (12 * 300 + bills * 100), rel=1e-5)
    said = '"rare" stands for 2 days a year, but sets the peak of 12 monthly bills'
    named = [warning for warning in summary["warnings"] if "sets the peak" in warning]
    assert [said in warning for warning in named] == [True] * (bills == 12)


DEAR_EXPORT = {"energy_per_kwh": 0.1, "periods": [{"hours": [12, 13], "export_per_kwh": 2}]}


@each_dispatcher
def test_a_dear_export_is_found_behind_the_import(tmp_path, dispatch):
    battery = BATTERY | {"kw": 150, "kwh": 150}
    result = solve(tmp_path, DEAR_EXPORT, battery=[battery], dispatch=dispatch)
    assert saving(result) == pytest.approx(365 * (150 - 100) * (2 - 0.1), rel=1e-3)


def test_the_planner_finds_a_dear_export_behind_the_import(tmp_path):
    plan = {"strategy": "network-lp", "sites": 1, "most_kw": 150, "reactive_power": False}
    result = solve(tmp_path, DEAR_EXPORT, plan=plan, technologies={"li-ion": IDEAL})
    assert saving(result) == pytest.approx(365 * (150 - 100) * (2 - 0.1), rel=1e-3)


def test_a_minimum_charge_caps_the_saving(tmp_path):
    tariff = {"energy_per_kwh": 0, "demand_per_kw": 10, "minimum_per_month": 2800}
    result = solve(tmp_path, tariff, battery=[BATTERY], dispatch=DISPATCHERS[0])
    assert saving(result) == pytest.approx(12 * 200, rel=1e-4)
    assert peaks(result) == pytest.approx([280], abs=0.05)  # To shave more would save nothing.
    assert result.summary["economics"]["benefits_per_year"]["energy"] == pytest.approx(
        2400, rel=1e-4
    )


def test_a_spike_is_shaved_only_as_far_as_the_meter_sees_it(tmp_path):
    record = {"flatdemandstructure": [[{"rate": 10}]], "demandwindow": 120}
    write(tmp_path, json.dumps(record), "rate.json")
    spike = [500 if hour == 18 else 100 for hour in range(24)]
    result = solve(
        tmp_path,
        {"file": "rate.json"},
        profiles={"load": spike},
        battery=[BATTERY],
        dispatch=DISPATCHERS[1],
    )
    assert saving(result) == pytest.approx(12 * 10 * 120 / 2, rel=1e-4)


@pytest.mark.parametrize(("demand_per_kw", "shaved_kw"), [(10, 200 / 3), (5, 0)])
def test_the_planner_buys_what_the_demand_charge_pays_for(tmp_path, demand_per_kw, shaved_kw):
    # Over ten years, a kW for two hours costs 200 + 2 × 300 and saves 120 × demand_per_kw. To
    # shave s kW, the wide day needs 8 × (s − 50) kWh. Once that passes 2 × s, a kW doesn't pay.
    wide = [250 if 14 <= hour < 22 else 100 for hour in range(24)]
    kind = {"cost_per_kw": 200, "cost_per_kwh": 300, "calendar_years": 10} | IDEAL
    kind |= {
        "upkeep_per_kw_year": 0,
        "upkeep_fraction": 0,
        "converter_years": 10,
        "cycle_life": [[1.0, 1e6]],
    }
    result = solve(
        tmp_path,
        DEMAND | {"demand_per_kw": demand_per_kw},
        days=[{"profiles": {"load": load()}}, {"profiles": {"load": wide}}],
        technologies={"li-ion": kind},
        economics={"years": 10, "discount_rate": 0},
        plan={"strategy": "network-lp", "reactive_power": False},
    )
    npv = shaved_kw * (120 * demand_per_kw - 800)
    assert sum(b["kw"] for b in result.summary["plan"]["batteries"]) == pytest.approx(
        shaved_kw, 1e-3
    )
    assert result.summary["economics"]["npv"] == pytest.approx(npv, rel=1e-3)
    if shaved_kw:  # The planner's schedules must not be replayed under another tariff.
        free = {
            "tariff.demand_per_kw": 0,
            "tariff.periods": [{"hours": [8, 10], "demand_per_kw": 3}],
        }
        again = cosim.run(result.folder / "plan.toml", settings=free, workers=0)
        assert saving(again) == pytest.approx(12 * 3 * shaved_kw, rel=1e-3)


def test_the_report_shows_the_example_by_month_and_by_charge(tmp_path):
    page = (ROOT / "docs" / "reference" / "tariffs.md").read_text(encoding="utf-8")
    result = run(tmp_path, page.split("```toml")[1].split("```")[0])
    html = (result.folder / "report.html").read_text(encoding="utf-8")
    for case in ("renewables", "storage"):
        bills = result.summary["bills"][case]
        amounts = bills["per_year"]["time_of_use_demand"], bills["months"][6]["flat_demand"]
        assert all(f">{round(amount):,}<" in html for amount in amounts)
    assert saving(result) > 12 * 14 * 500


@pytest.mark.parametrize(
    ("tariff", "economics", "said"),
    [
        (DEMAND, {"metering": "separate"}, "one bill at the grid connection"),
        ({"file": "rate.json", "demand_per_kw": 3}, {}, "remove demand_per_kw"),
        ({"demand_per_kw": 3}, {}, "energy_per_kwh"),
        ({"energy_per_kwh": [{"price": 1, "up_to": 5}]}, {}, "the last none"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, tariff, economics, said):
    with pytest.raises(cosim.InputError, match=said):
        solve(tmp_path, tariff, economics=economics)
