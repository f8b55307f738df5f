"""Bills that are easily got wrong, against arithmetic."""

import json

import numpy as np
import pytest

import cosim
from cosim.economics.tariff_terms import margin
from cosim.replay.cases import Cases
from cosim.scenario.load import load_scenario
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import FAULTS, fault, weighted, write


def bill(result, case="storage"):
    return result.summary["economics"]["bill_per_year"][case]


def rate(name, folder, **changes):
    record = json.loads((FAULTS / "bills" / name / "rate.json").read_text(encoding="utf-8"))
    return {"tariff.file": str(write(folder, json.dumps(record | changes), "rate.json"))}


RATCHET, NETTED = "ratchet-skips-kwh-per-kw", "net-metering-no-rollover"


def test_a_ratchet_sizes_the_blocks_unless_the_scenario_says_otherwise():
    usual = fault(f"bills/{RATCHET}")
    assert bill(usual) == pytest.approx(373_616, abs=1)
    assert [one["kind"] for one in usual.summary["assumptions"]] == ["peaks", "ratchet"]
    flat = fault(f"bills/{RATCHET}", **{"tariff.ratchet_covers": ["flat"]})
    assert bill(flat) == pytest.approx(320_816, abs=1)
    assert [one["kind"] for one in flat.summary["assumptions"]] == ["peaks"]


def test_a_ratchet_can_cover_time_of_use_demand(tmp_path):
    evening = [[int(17 <= hour < 20) for hour in range(24)]] * 12
    periods = {"demandweekdayschedule": evening, "demandweekendschedule": evening}
    file = rate(RATCHET, tmp_path, demandratestructure=[[{"rate": 0}], [{"rate": 5}]], **periods)
    for covers, kw in ((["flat"], 400), (["time-of-use"], 800)):
        bills = fault(f"bills/{RATCHET}", **file, **{"tariff.ratchet_covers": covers}).summary[
            "bills"
        ]
        charged = bills["storage"]["per_year"]["time_of_use_demand"]
        assert charged == pytest.approx(5 * (1000 + 11 * kw), abs=1)


def test_net_metered_kwh_are_carried_forward_within_the_year():
    assert bill(fault(f"bills/{NETTED}")) == pytest.approx(28_800, abs=1)
    at_once = fault(f"bills/{NETTED}", **{"tariff.carry_forward": False})
    assert bill(at_once) == pytest.approx(58_240, abs=1)
    # 183 summer days leave 3,200 kWh each, and 92 autumn days take as much each.
    sold = fault(f"bills/{NETTED}", **{"tariff.export_per_kwh": 0.02})
    assert bill(sold) == pytest.approx(28_800 - 0.02 * 3200 * (183 - 92), abs=1)


def test_a_surplus_outlasts_its_season_and_prices_the_months_that_use_it(tmp_path):
    seasons = [[int(3 <= month < 9)] * 24 for month in range(12)]
    structure = [[{"rate": 0.1, "sell": 0.02}], [{"rate": 0.3, "sell": 0.02}]]
    schedules = {"energyweekdayschedule": seasons, "energyweekendschedule": seasons}
    file = rate(NETTED, tmp_path, energyratestructure=structure, **schedules)
    assert bill(fault(f"bills/{NETTED}", **file)) == pytest.approx(22_976, abs=1)
    found = load_scenario(FAULTS / "bills" / NETTED / "scenario.toml", file).study
    idle = Cases(found, Pool(0), Progress()).baseline.without
    prices = margin(found, np.array([run.grid_kw for run in idle])).buy[:, 0]
    # From April on, one more kWh only lowers what is sold at the end of the year.
    assert prices == pytest.approx([0.1] * 3 + [0.02] * 9)


@pytest.mark.parametrize("dispatcher", ["arbitrage", "mpc", "network-lp"])
def test_a_battery_shaves_through_a_free_tier_to_a_dear_one(dispatcher):
    result = fault("bills/falling-demand-tiers", **{"dispatch.strategy": dispatcher})
    assert bill(result, "renewables") - bill(result) == pytest.approx(150 * 20 * 12, rel=1e-3)


def test_a_battery_that_cannot_reach_the_dear_tier_rests():
    lossy = {"battery.0.kwh": 80, "battery.0.charge_efficiency": 0.9}
    assert weighted(fault("bills/falling-demand-tiers", **lossy))["discharged_kwh"] < 1e-3


@pytest.mark.parametrize("objective", ["arbitrage", "peak-shave"])
def test_mpc_does_not_charge_into_a_peak_that_comes_early(objective):
    result = fault("bills/charges-into-the-peak", **{"dispatch.objective": objective})
    assert weighted(result)["peak_import_kw"] < 1000.01


@pytest.mark.parametrize(
    ("price", "currency", "warns"),
    [
        (12, "$", 1),
        (12, "¥", 0),
        (0.5, "$", 0),
        ([{"price": 0.1, "up_to": 100}, {"price": 14}], "$", 1),
    ],
)
def test_a_tariff_that_looks_like_cents_is_named(price, currency, warns):
    settings = {"tariff.energy_per_kwh": price, "economics.currency": currency}
    warnings = fault("bills/falling-demand-tiers", **settings).summary["warnings"]
    assert sum("looks like cents" in text for text in warnings) == warns


@pytest.mark.parametrize(
    ("structure", "words"),
    [
        ([[{"rate": 0.1}]] * 100_000, "100,000 periods are over the limit of 576"),
        ([[{"rate": 0.1}] * 101], "101 tiers are over the limit of 100"),
    ],
    ids=["periods", "tiers"],
)
def test_a_rate_has_a_limit_to_its_size(tmp_path, structure, words):
    with pytest.raises(cosim.InputError, match=words):
        fault(f"bills/{NETTED}", **rate(NETTED, tmp_path, energyratestructure=structure))


def test_a_ratchet_on_a_charge_that_the_tariff_lacks_is_refused():
    with pytest.raises(cosim.InputError, match="ratchet_covers: the tariff has no such charge"):
        fault(f"bills/{RATCHET}", **{"tariff.ratchet_covers": ["time-of-use"]})
