"""A battery that is taken out of service, against closed forms."""

from dataclasses import replace

import pytest

import cosim
from cosim.economics.ageing import health_by_year
from cosim.replay.plan_key import plan_key
from cosim_strategies.network_lp.options import LpOptions
from cosim_strategies.network_lp.solved_days import inputs_digest
from small_feeder import IDEAL, scenario
from support import command, run, study, write

# A battery of 50 kW and 100 kWh costs 5,000 + 20,000, and 500 a year.
MONEY = """
[growth]
[profiles]
price = [0.1, 0.3]
[economics]
years = 12
discount_rate = 0.08
benefits = ["energy"]
[technologies.li-ion]
cost_per_kw = 100
cost_per_kwh = 200
upkeep_per_kw_year = 10
upkeep_fraction = 0
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
calendar_years = 4
converter_years = 5
"""
TRADING = MONEY + '[dispatch]\nstrategy = "arbitrage"\n'
EARNED = 365 * 100 * (0.3 - 0.1)
# The load is 200 kW in the last hour of the day.
PEAK = f"""
[growth]
every_years = 10
[profiles]
load = {[0.5] * 23 + [1]}
[limits]
import_kw = 180
[economics]
years = 10
"""


def battery(**keys):
    lines = (f"{key} = {value}\n" for key, value in ({"kw": 50, "kwh": 100} | keys).items())
    return '[[battery]]\nbus = "lv"\n' + "".join(lines)


def solved(tmp_path, more, **settings):
    return run(tmp_path, scenario(tmp_path, more, IDEAL), settings=settings)


@pytest.mark.parametrize("rule", ["parts", "whole"])
def test_a_retired_battery_earns_and_costs_until_then_and_leaves_no_credit(tmp_path, rule):
    more = TRADING + battery(year=2, retired=9)
    result = solved(tmp_path, more, **{"economics.replacement": rule})
    summary, money = result.summary, result.summary["economics"]
    flow = [0, 0, -25_000] + [EARNED - 500] * 7 + [0] * 3
    flow[6] -= 20_000
    flow[7 if rule == "parts" else 6] -= 5_000
    assert money["cash_flow"] == pytest.approx(flow)
    assert money["npv"] == pytest.approx(sum(one / 1.08**year for year, one in enumerate(flow)))
    assert money["residual_present_value"] == 0
    assert money["break_even"]["assumed_price_per_kwh"] == 250

    in_use = {y["year"]: y["weighted"]["discharged_kwh"] for y in summary["growth"]["years"]}
    assert in_use == pytest.approx({0: 0, 1: 0, 2: 100, 5: 100, 8: 100, 9: 0, 10: 0, 12: 0})
    (listed,) = summary["plan"]["batteries"]
    assert list(listed.items())[-1] == ("retired", 9)
    assert result.batteries.empty
    assert "Retired" in (result.folder / "report.html").read_text(encoding="utf-8")

    again = cosim.run(result.folder / "plan.toml", workers=0).summary
    assert again["economics"]["cash_flow"] == pytest.approx(flow)
    done = command("export", result.folder, "--out", tmp_path / "dss")
    assert done.exit_code == 0, done.output
    assert "b1" not in (tmp_path / "dss/plan.dss").read_text(encoding="utf-8")


@pytest.mark.parametrize(("life", "retired", "renewed"), [
    (4, 4, []), (4, 5, [4]), (3.5, 4, []), (4, 12, [4, 8]),
])  # fmt: skip
def test_nothing_is_renewed_in_the_year_of_retirement(tmp_path, life, retired, renewed):
    lives = {"technologies.li-ion.calendar_years": life, "technologies.li-ion.converter_years": 30}
    money = solved(tmp_path, TRADING + battery(retired=retired), **lives).summary["economics"]
    flow = [-25_000] + [EARNED - 500] * retired + [0] * (12 - retired)
    for year in renewed:
        flow[year] -= 20_000
    assert money["cash_flow"] == pytest.approx(flow)
    assert money["batteries"][0]["replacement_years"] == renewed


def test_cells_that_are_not_replaced_stay_worn_out():
    kind = cosim.Technology(end_of_life_capacity=0.7)
    # In the second year they fall from 0.8 to 0.7 in half a year, and then stay there.
    assert health_by_year(kind, 1.5, 2, replacements=0) == pytest.approx([0.9, 0.725])


def test_each_battery_ages_by_its_own_cycles_in_its_own_last_year(tmp_path):
    more = MONEY + "cycle_life = [[1.0, 730]]\n" + battery(retired=3) + battery()
    more += '[dispatch]\nstrategy = "schedule"\nkw.b1 = [-5, 5]\nkw.b2 = [-6.25, 6.25]'
    result = solved(tmp_path, more)
    lives = {b["name"]: b["life_years"] for b in result.summary["economics"]["batteries"]}
    # Two years of full cycles, at depths of 60 and 75 %.
    assert lives == pytest.approx({"b1": 2 / 0.6, "b2": 2 / 0.75})
    listed = [(b["name"], b["retired"]) for b in result.summary["plan"]["batteries"]]
    assert listed == [("b2", None), ("b1", 3)]
    assert set(result.batteries.battery) == {"b2"}


def test_the_limits_are_checked_without_the_battery_from_its_retirement_on(tmp_path):
    summary = solved(tmp_path, PEAK + battery(retired=7)).summary
    broken = {one["year"]: one["value"] for one in summary["violations"]}
    assert broken == pytest.approx({7: 200, 10: 200}, rel=1e-4)


def test_network_lp_does_not_count_on_a_retired_battery(tmp_path):
    more = PEAK + battery(retired=7) + '[plan]\nstrategy = "network-lp"\nobjective = "cost"'
    summary = solved(tmp_path, more).summary
    new, _ = summary["plan"]["batteries"]
    assert summary["feasible"] and new["kw"] == pytest.approx(200 - 180, rel=0.05)


@pytest.mark.parametrize(("more", "words"), [
    (TRADING + battery(year=3, retired=3), "not after year 3(.|\n)*Write 4 or later"),
    (TRADING + battery(retired=13), "beyond the horizon of 12 years(.|\n)*economics.years"),
    (battery(retired=3), r"year 3 is never solved(.|\n)*Add a \[growth\]"),
])  # fmt: skip
def test_a_year_of_retirement_that_cannot_be_is_refused(tmp_path, more, words):
    with pytest.raises(cosim.InputError, match=rf"battery\[0\].retired(.|\n)*{words}"):
        study(tmp_path, scenario(tmp_path, more, IDEAL))


@pytest.mark.parametrize("retired", [0, 2, 3.5, float("nan"), float("inf")])
def test_a_battery_is_retired_in_a_whole_year_after_its_purchase(retired):
    with pytest.raises(ValueError, match="a whole year from 3 on"):
        cosim.Battery("b", "lv", 50, 100, year=2, retired=retired)


def test_retirement_makes_another_plan_but_leaves_a_stored_schedule_in_force(tmp_path):
    kept = cosim.Battery("b", "lv", 50, 100, year=2)
    gone = replace(kept, retired=9)
    assert cosim.Plan([gone]).describe() == "50 kW / 100 kWh at lv in year 2, retired in year 9"
    assert plan_key(cosim.Plan([gone])) != plan_key(cosim.Plan([kept]))
    case = study(tmp_path, scenario(tmp_path, MONEY, IDEAL))
    assert inputs_digest(case, [gone], LpOptions()) == inputs_digest(case, [kept], LpOptions())


def test_a_retired_battery_earns_by_its_capacity_in_each_year(tmp_path):
    fading = {"technologies.li-ion.end_of_life_capacity": 0.6}
    money = solved(tmp_path, TRADING + battery(year=2, retired=8), **fading).summary["economics"]
    mean_kwh = [0, 0, 0, 95, 85, 75, 65, 95, 85, 0, 0, 0, 0]
    assert money["benefits_by_year"] == pytest.approx([EARNED * kwh / 100 for kwh in mean_kwh])


def test_the_warning_on_wear_counts_the_years_in_service(tmp_path):
    short = {"technologies.li-ion.cycle_life": [[1.0, 730]]}
    warned = " ".join(
        solved(tmp_path, TRADING + battery(year=2, retired=9), **short).summary["warnings"]
    )
    # The cells are bought again in years 4, 6 and 8. At rest, they would be in year 6 alone.
    lost = 20_000 * (1.08**-4 + 1.08**-8)
    extra_kwh = sum(365 * 100 / 2 * 1.08**-year for year in range(3, 10))
    assert f"in 2.0 years, which takes {lost:,.0f} $ off" in warned
    assert f"wear_cost_per_kwh = {lost / extra_kwh:.2g}," in warned


def test_a_simulation_steps_the_batteries_that_are_left(tmp_path):
    text = scenario(tmp_path, MONEY + battery(retired=3) + battery(), IDEAL)
    with cosim.Simulation(write(tmp_path, text)) as simulation:
        simulation.reset()
        while not simulation.done:
            simulation.step(cosim.Setpoints([-1.0]))
        summary = simulation.result().summary
    assert summary["economics"]["capital_cost"] == 2 * 25_000
    assert summary["cases"]["storage"]["weighted"]["charged_kwh"] == pytest.approx(24)
    assert any('"b1" is retired' in warning for warning in summary["warnings"])


def test_least_cost_mends_what_a_retired_battery_leaves(tmp_path):
    more = PEAK + battery(retired=7) + '[plan]\nstrategy = "least-cost"\nmeasures = ["battery"]'
    assert solved(tmp_path, more).summary["feasible"]
