"""ga-weighted and npv: their papers' figures, and grid-search as the ground truth."""

import pytest

import cosim
from cosim_strategies.ga_weighted import fitness
from support import LOAD, SCENARIOS, SUN, run, weighted

STUDY = f"""
[circuit]
model = "ieee33"
[time]
step_minutes = 60
[profiles]
load = {LOAD}
pv = {SUN}
price = "builtin:price"
co2 = "builtin:co2"
fee = "builtin:fee"
[[pv]]
bus = "14"
kw = 1500
[candidates]
buses = ["3", "6", "9", "12", "15", "18", "25", "27", "30", "33"]
[limits]
v_min_pu = 0.9
v_max_pu = 1.1
reverse_flow = "forbidden"
[economics]
years = 25
discount_rate = 0.09
inflation_rate = 0.015
co2_price_per_kg = 0.0257
"""
SMALL_PROBLEMS = {
    "ga-weighted": (
        "",
        {"objective": "fitness", "units": 2, "kw": [200, 400, 800], "hours": [4]},
        {"most_units": 2, "sizes_kwh": [800, 1600, 3200]},
    ),
    "npv": (
        '[dispatch]\nstrategy = "weighted-price"\nalpha = 0',
        {
            "objective": "npv",
            "units": 2,
            "kw": [300, 900],
            "kwh": [1500, 4000],
            "technology": "vanadium",
        },
        {"units": 2, "kw": [300, 900], "kwh": [1500, 4000], "alpha": 0, "phases": "all"},
    ),
}


@pytest.mark.parametrize("name", SMALL_PROBLEMS)
def test_nine_seeds_in_ten_land_within_a_hundredth_of_the_optimum(tmp_path, name):
    more, grid, options = SMALL_PROBLEMS[name]

    def search(seed, plan):
        return run(tmp_path, STUDY + more, settings={"seed": seed, "plan": plan}).summary["search"]

    truth = search(1, {"strategy": "grid-search", **grid})
    found = [search(seed, {"strategy": name, **options}) for seed in range(10)]
    gaps = [1 - one["objective"] / truth["objective"] for one in found]
    assert sum(abs(gap) <= 0.01 for gap in gaps) >= 9, gaps
    assert max(one["candidates"] for one in found) < truth["candidates"]
    assert truth["disagreement"]["objective"] < 1e-3


@pytest.mark.parametrize(
    ("b", "kwh", "factor"), [(0.015, 9122, 0.8553), (0.020, 4575, 0.9118), (0.025, 3439, 0.9253)]
)
def test_the_cost_factor_gives_babacans_table(b, kwh, factor):
    assert fitness.cost_factor(kwh, 1360, b) == pytest.approx(factor, abs=3e-4)


def test_babacans_first_fitness():
    factor = fitness.cost_factor(9122, 1360, 0.015)
    assert fitness.fitness((0.4797, 0.5566, 0.8310), (1, 1, 1), factor) == pytest.approx(
        1.597, abs=1e-3
    )


def test_the_total_size_falls_as_b_rises(tmp_path):
    def total_kwh(b):
        plan = {"strategy": "ga-weighted", "b": b, "population": 20, "generations": 12}
        batteries = run(tmp_path, STUDY, settings={"plan": plan}).summary["plan"]["batteries"]
        return sum(battery["kwh"] for battery in batteries)

    assert total_kwh(0.005) > total_kwh(0.03) > total_kwh(0.2)


def test_a_seed_repeats_and_another_differs(tmp_path):
    def designs(seed):
        plan = {"strategy": "ga-weighted", "population": 6, "generations": 3, "most_generations": 3}
        result = run(tmp_path, STUDY, settings={"seed": seed, "plan": plan})
        assert result.table("convergence").generation.tolist() == [1, 2, 3]
        return result.candidates

    assert designs(1).equals(designs(1))
    assert not designs(1).equals(designs(2))


def test_the_winner_must_converge_at_higher_penetrations(tmp_path):
    plan = {"strategy": "ga-weighted", "population": 4, "generations": 1}
    settings = {"pv_fleet.penetration": 0.2, "plan": plan | {"higher_penetrations": [0.6]}}
    assert "converges at 60% PV" in run(tmp_path, STUDY, settings=settings).summary["notes"][0]


def test_npv_removes_the_overvoltage_and_the_export_on_phase_a():
    settings = {"time.step_minutes": 60, "plan.population": 40, "plan.generations": 15}
    result = cosim.run(SCENARIOS / "lv-npv.toml", settings=settings, workers=0)
    before, after = weighted(result, "renewables"), weighted(result)
    assert before["v_max_pu"] > 1.05 >= after["v_max_pu"]
    assert before["reverse_a_kwh"] > 40 and after["reverse_a_kwh"] == 0
    assert result.summary["feasible"]
    table = result.table("penetration")
    assert table.pv_kw.tolist() == [0, 10, 20, 20]
    assert table.loss_kwh.iloc[-1] == pytest.approx(after["loss_kwh"])


def test_npv_lets_its_lp_see_the_limits_when_the_papers_fails(tmp_path):
    plan = {"strategy": "npv", "population": 10, "generations": 2, "units": 1, "phases": "all"}
    settings = {"pv.0.kw": 2400, "limits.v_max_pu": 1.2, "candidates.buses": ["2"]}
    # A battery that only gives all or nothing would export whenever it discharged.
    result = run(
        tmp_path, STUDY, settings=settings | {"plan": plan | {"kw": [5000], "hours": [2, 2]}}
    )
    assert result.summary["feasible"]
    assert "keep_limits" in result.summary["notes"][0]


@pytest.mark.parametrize(
    "plan",
    [
        {"strategy": "npv", "population": 8, "generations": 2},
        {"strategy": "network-lp"},
        {"strategy": "grid-search", "objective": "npv"},
        {"strategy": "season-rule", "sizes": 2, "spreads_per_kwh": [], "pv_factors": []},
    ],
    ids=lambda plan: plan["strategy"],
)
def test_nothing_is_planned_when_nothing_pays_or_is_needed(tmp_path, plan):
    flat = {"profiles.price": 0.01, "profiles.fee": 0, "profiles.co2": 0, "plan": plan}
    summary = run(tmp_path, STUDY, settings=flat).summary
    assert (summary["plan"]["batteries"], summary["feasible"]) == ([], True)
    assert "No battery pays and none is needed" in summary["notes"][0]
