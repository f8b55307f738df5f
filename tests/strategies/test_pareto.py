import math

import numpy as np
import pytest

import cosim
from support import SCENARIOS, weighted

OBJECTIVES = ["npv", "co2_avoided_kg_per_year", "loss_avoided_kwh_per_year"]


@pytest.fixture(scope="module")
def result():
    settings = {"plan.population": 40, "plan.generations": 10, "plan.choose": "B"}
    return cosim.run(SCENARIOS / "ieee33-pareto.toml", settings=settings, workers=0)


def test_the_front_is_non_dominated_and_lifts_the_voltage(result):
    front = result.table("pareto")
    values = front[OBJECTIVES].to_numpy()
    assert len(front) > 5
    assert all((values >= row).all(axis=1).sum() == 1 for row in values)
    assert weighted(result, "renewables")["v_min_pu"] == pytest.approx(0.91309, abs=1e-4)
    assert (front.v_min_pu >= 0.95 - 1e-5).all() and (front.v_max_pu <= 1.05 + 1e-5).all()
    roles = front.role.fillna("")
    assert "A" in roles[front.npv.idxmax()]
    assert "B" in roles[front.loss_avoided_kwh_per_year.idxmax()]
    assert result.summary["economics"][OBJECTIVES[2]] == pytest.approx(values[:, 2].max())


def test_a_member_runs_again_as_a_fixed_design(result):
    for _, member in result.table("pareto").iloc[[0, 3, -1]].iterrows():
        again = cosim.run(result.folder / "designs" / f"{member.member}.toml", workers=0).summary
        assert again["feasible"] and "search" not in again
        assert [again["economics"][name] for name in OBJECTIVES] == pytest.approx(
            member[OBJECTIVES].tolist(), rel=1e-8
        )


def test_the_papers_designs_cost_what_its_table_1_says(result):
    references = result.table("references").set_index("name")
    wind, pv, battery = 396 + 888 + 505, 764 + 335 + 262, 3 * (426 * 312 + 100 * 2018)
    assert references.capital_cost["paper's A"] == pytest.approx(3751 * wind + 2493 * pv + battery)
    assert len(references) == 2


def test_batteries_are_costed_on_apparent_power_and_energy(result):
    plan, money = result.summary["plan"], result.summary["economics"]
    for battery, cost in zip(plan["batteries"], money["batteries"], strict=True):
        kvar = np.abs(result.batteries[result.batteries.battery == battery["name"]].kvar)
        assert kvar.max() > 0
        kva, kvah = math.hypot(battery["kw"], kvar.max()), math.hypot(battery["kwh"], kvar.sum())
        assert cost["capital_cost"] == pytest.approx(426 * kva + 100 * kvah)
    assert money["npv"] == pytest.approx(
        10.2810 * money["cash_flow"][1] - money["capital_cost"], rel=1e-4
    )


def test_without_a_feasible_design_there_is_no_front():
    settings = {"plan.population": 4, "plan.generations": 1, "limits.v_min_pu": 0.999}
    summary = cosim.run(SCENARIOS / "ieee33-pareto.toml", settings=settings, workers=0).summary
    assert not summary["feasible"] and "pareto" not in summary["search"]["tables"]
