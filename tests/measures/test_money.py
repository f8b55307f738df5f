"""Measures and growth in the cash flow, against closed forms."""

import math
import re

import pytest

import cosim
from small_feeder import IDEAL, measure, scenario
from support import ROOT, command, run, study, write

GROWING = """
[growth]
load_per_year = 0.03
[limits]
transformer_loading = "rating"
[profiles]
price = 0.0
[economics]
years = 10
discount_rate = 0.08
"""
FIRST_OVERLOAD = math.ceil(math.log(250 / 200) / math.log(1.03))


def transformer(year):
    return measure("transformer", "transformer.t1", kva=400, cost=20_000, year=year)


def test_a_purchase_is_paid_in_its_year_and_credited_for_the_life_left(tmp_path):
    year = FIRST_OVERLOAD
    result = run(tmp_path, scenario(tmp_path, GROWING + transformer(year), IDEAL))
    money, left = result.summary["economics"], 20_000 * (1 - (10 - year) / 35)
    assert result.summary["feasible"]
    assert money["capital_cost"] == 20_000
    assert money["cash_flow"] == pytest.approx([0] * year + [-20_000, 0, left])
    assert money["npv"] == pytest.approx(-20_000 / 1.08**year + left / 1.08**10)
    assert [one["year"] for one in result.summary["growth"]["years"]] == [0, 5, 7, 8, 10]
    assert "What is built when" in (result.folder / "report.html").read_text(encoding="utf-8")


def test_a_purchase_that_comes_a_year_late_breaks_the_limit_in_that_year(tmp_path):
    result = run(tmp_path, scenario(tmp_path, GROWING + transformer(FIRST_OVERLOAD + 1), IDEAL))
    (broken,) = result.summary["violations"]
    assert broken["year"] == FIRST_OVERLOAD
    assert broken["value"] == pytest.approx(200 * 1.03**FIRST_OVERLOAD / 250, rel=1e-4)


def test_a_later_battery_is_paid_for_then_and_fades_with_its_own_age(tmp_path):
    more = """
    [technologies.li-ion]
    cost_per_kw = 100
    cost_per_kwh = 200
    upkeep_per_kw_year = 10
    upkeep_fraction = 0
    calendar_years = 8
    converter_years = 8
    end_of_life_capacity = 0.6
    [[battery]]
    bus = "lv"
    kw = 50
    kwh = 100
    health = 1.0
    year = 6
    [dispatch]
    strategy = "schedule"
    kw.b1 = [0]
    """
    summary = run(tmp_path, scenario(tmp_path, GROWING + more, IDEAL)).summary
    expected = [0] * 6 + [-25_000, -500, -500, -500, -500 + 25_000 / 2]
    assert summary["economics"]["cash_flow"] == pytest.approx(expected)
    assert summary["plan"]["batteries"][0]["health"] == pytest.approx(0.8)


@pytest.mark.parametrize(("year", "health"), [(0, 0.6), (2, 1.0)])
def test_under_growth_each_year_earns_by_its_own_capacity(tmp_path, year, health):
    more = f"""
    [growth]
    [profiles]
    price = [0.1, 0.3]
    [economics]
    years = 6
    benefits = ["energy"]
    [technologies.li-ion]
    charge_efficiency = 1
    discharge_efficiency = 1
    soc_min = 0
    calendar_years = 4
    end_of_life_capacity = 0.6
    [[battery]]
    bus = "lv"
    kw = 50
    kwh = 100
    health = {health}
    year = {year}
    [dispatch]
    strategy = "arbitrage"
    """
    money = run(tmp_path, scenario(tmp_path, more, IDEAL)).summary["economics"]
    mean_kwh = [0] * (year + 1) + [95, 85, 75, 65, 95, 85][: 6 - year]
    assert money["benefits_by_year"] == pytest.approx([365 * 0.2 * kwh for kwh in mean_kwh])


def test_a_cap_loses_energy_that_grows_with_the_pv(tmp_path):
    more = """
    [growth]
    pv_per_year = 0.1
    every_years = 1
    [profiles]
    pv = 1.0
    price = 0.1
    [economics]
    years = 3
    metering = "feeder"
    [[pv]]
    bus = "lv"
    kw = 100
    """
    more += measure("curtailment", "pv1", cap=0.8)
    flow = run(tmp_path, scenario(tmp_path, more, IDEAL)).summary["economics"]["cash_flow"]
    assert flow == pytest.approx([0, *(-20 * 1.1**n * 876 for n in (1, 2, 3))], rel=1e-4)


PLANNER = """
import cosim

class ByHand(cosim.Planner):
    default_limits = {"transformer_loading": "rating", "rating_against": "base"}

    def plan(self, study, evaluator):
        wires = cosim.Plan(measures=[cosim.Measure("transformer", "transformer.t1", {"kva": 400})])
        kw = [0] * 12 + [-60] + [0] * 5 + [60] + [0] * 5
        dispatch = cosim.Dispatch("schedule", {"kw": {"b": kw}})
        stored = cosim.Plan([study.battery("b", "lv", 60, 60)], dispatch=dispatch)
        designs = {"nothing": cosim.Plan(), "batteries": stored, "no-batteries": wires}
        best = max([wires, stored], key=lambda plan: evaluator.appraise(plan).economics.npv)
        return cosim.Outcome(
            best, alternatives=designs | {"mixed": best}, unmendable={"src": "It is upstream."}
        )
"""
SURPLUS = f"""
[profiles]
pv = {[0] * 12 + [1] + [0] * 11}
price = 0.0
[[pv]]
bus = "lv"
kw = 500
[economics]
years = 10
replacement = "whole"
[costs]
transformers = [{{ kva = 400, cost = 24000 }}]
[plan]
strategy = "by_hand.py:ByHand"
[technologies.li-ion]
cost_per_kw = 0
upkeep_per_kw_year = 0
upkeep_fraction = 0
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
soc_max = 1
end_of_life_capacity = 1
calendar_years = 50
min_hours = 0
"""


@pytest.mark.parametrize(("per_kwh", "winner", "loser"), [
    (300, "batteries", "no-batteries"), (500, "no-batteries", "batteries"),
])  # fmt: skip
def test_the_battery_price_decides_among_the_alternatives(tmp_path, per_kwh, winner, loser):
    write(tmp_path, PLANNER, "by_hand.py")
    text = scenario(tmp_path, SURPLUS + f"cost_per_kwh = {per_kwh}", IDEAL)
    done = command("run", write(tmp_path, text), "--out", tmp_path / "run", "--workers", 0)
    assert done.exit_code == 0, done.output
    summary = cosim.Result(tmp_path / "run").summary
    rows = {row["name"]: row for row in summary["alternatives"]}
    assert [row["feasible"] for row in rows.values()] == [False, True, True, True]
    assert rows["no-batteries"]["npv"] == -24_000
    assert rows["mixed"]["npv"] == summary["economics"]["npv"]
    assert summary["choice"]["name"] == winner
    assert rows["batteries"]["npv"] == pytest.approx(-60 * per_kwh)
    for shown in (done.output, (tmp_path / "run/report.html").read_text(encoding="utf-8")):
        assert "everything but batteries" in shown and "src: It is upstream." in shown

    design = cosim.run(tmp_path / "run" / rows[loser]["design"], workers=0).summary
    assert design["feasible"] and design["economics"]["npv"] == pytest.approx(rows[loser]["npv"])


def test_the_manuals_scenario_and_planner_run(tmp_path):
    page = (ROOT / "docs" / "reference" / "measures.md").read_text(encoding="utf-8")
    guide = (ROOT / "docs" / "how-to" / "write-a-planner.md").read_text(encoding="utf-8")
    stated = re.findall(r"```toml\n(.*?)```", page, re.S)[0]
    planner = re.findall(r"```python\n(.*?)```", guide, re.S)[1]
    assert [measure.cost for measure in study(tmp_path, stated).plan.measures] == [50, 150_000]

    write(tmp_path, planner, "larger.py")
    more = GROWING + '[plan]\nstrategy = "larger.py:LargerTransformer"'
    summary = run(tmp_path, scenario(tmp_path, more, IDEAL), engine="opendss").summary
    # 200 kW grow to 269, and the smallest bundled size above that is 300 kVA.
    assert [(m["values"], m["cost"]) for m in summary["plan"]["measures"]] == [
        ({"kva": 300}, 17_300)
    ]
    assert [row["feasible"] for row in summary["alternatives"]] == [False, True]
