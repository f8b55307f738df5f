"""`[[load]]`, and PV that comes in a later year."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cosim
from cosim.errors import InputError
from cosim.simulation.apply_plan import at_horizon, in_year, milestone_years
from metered_feeder import STIFF, SUN, loaded, solved
from support import SCENARIOS, command, weighted, write

DEPOT = {"name": "Bus depot", "bus": "a", "kw": 600, "power_factor": 0.8, "profile": [0, 1]}
MONEY = {"economics": {"years": 10, "metering": "feeder"}, "profiles": {"price": 0.1, "pv": SUN}}


def scenario(folder, model=STIFF, **tables):
    circuit = {"model": str(write(folder, model, "feeder.dss"))}
    return {"circuit": circuit, "time": {"step_minutes": 60}} | tables


def test_a_new_load_is_in_every_case_but_the_base(tmp_path):
    model = STIFF + "set loadmult=0.5 year=3 %growth=10\n"
    result = solved(scenario(tmp_path, model, load=[DEPOT]))
    by_case = result.steps.set_index("case")[["grid_kw", "grid_kvar"]]
    added = by_case.loc["renewables"].to_numpy() - by_case.loc["base"].to_numpy()
    assert_allclose(added, np.outer(np.arange(24) >= 12, [600, 450]), atol=0.1)
    assert command("export", result.folder, "--out", tmp_path / "dss").exit_code == 0
    assert "new load.bus_depot_1" in (tmp_path / "dss" / "circuit.dss").read_text("utf-8")


def test_a_new_load_holds_its_kw_on_a_delta_bus_and_under_an_error_in_the_load(tmp_path):
    model = STIFF + (
        "new transformer.t buses=[a d] conns=[delta delta] kvs=[12.47 4.16]"
        " kvas=[1000 1000] xhl=4\n"
        "set voltagebases=[12.47 4.16]\ncalcv\n"
    )
    tables = {"load": [{"bus": "d", "kw": 1000, "power_factor": -0.8}]}
    result = solved(scenario(tmp_path, model, actual={"load": {"factor": 0.5}}, **tables))
    assert weighted(result)["load_kwh"] == pytest.approx(24 * (1500 + 1000), rel=1e-4)


def test_each_arrives_in_its_year_and_only_the_pv_grows_from_there(tmp_path):
    tables = {"load": [DEPOT | {"year": 3}], "pv": [{"bus": "a", "kw": 100, "year": 7}]}
    growth = {"load_per_year": 0.1, "pv_per_year": 0.2}
    study = loaded(scenario(tmp_path, growth=growth, **tables, **MONEY))
    years = [in_year(study, year) for year in range(11)]
    depot_kw = [one.feeder.load_kw - 3000 * 1.1**one.year for one in years]
    assert_allclose(depot_kw, [0] * 3 + [600] * 8, atol=1e-6)
    assert_allclose([one.pv[0].kw for one in years], [0] * 7 + [100, 120, 144, 172.8])
    assert milestone_years(at_horizon(study), cosim.Plan()) == [0, 2, 3, 5, 6, 7, 10]


@pytest.mark.parametrize("year", [0, 4])
def test_least_cost_mends_its_overload_in_the_year_that_it_comes(tmp_path, year):
    """3,000 kW and 1,000 kvar are 146 A, and with the depot 179 A."""
    model = STIFF + "edit line.l normamps=160 units=km r1=0.2 r0=0.2\n"
    tables = {"limits": {"line_loading": "rating"}, "plan": {"strategy": "least-cost"}}
    result = solved(scenario(tmp_path, model, load=[DEPOT | {"year": year}], **tables, **MONEY))
    plan = result.summary["plan"]
    assert result.summary["feasible"] and weighted(result)["line_loading"] <= 1.00001
    assert weighted(result, "renewables")["line_loading"] > 1.1
    assert {part["year"] for part in plan["measures"] + plan["batteries"]} == {year}


def test_least_cost_tries_caps_on_pv_that_has_yet_to_come(tmp_path):
    """At noon 7,000 kW less the load of 3,000, with 1,000 kvar, is 191 A."""
    model = STIFF + "edit line.l normamps=160 units=km r1=0.2 r0=0.2\n"
    tables = {"limits": {"line_loading": "rating"}, "plan": {"strategy": "least-cost"}}
    tables["pv"] = [{"bus": "a", "kw": 7000, "year": 6}]
    result = solved(scenario(tmp_path, model, **tables, **MONEY))
    plan = result.summary["plan"]
    assert result.summary["feasible"] and weighted(result, "renewables")["line_loading"] > 1.1
    assert min(part["year"] for part in plan["measures"] + plan["batteries"]) == 6


def test_what_also_saves_losses_is_bought_in_time_to_save_them(tmp_path):
    """A second transformer halves the first's 3 % loss, but only once the depot loads it."""
    model = STIFF + (
        "new transformer.t buses=[a d] kvs=[12.47 0.48] kvas=[500 500] xhl=2 %loadloss=3\n"
        "set voltagebases=[12.47 0.48]\ncalcv\n"
    )
    tables = {
        "load": [{"bus": "d", "kw": 550, "year": 4}],
        "limits": {"transformer_loading": "rating"},
    }
    tables["plan"] = {"strategy": "least-cost", "measures": ["transformer"]}
    plan = solved(scenario(tmp_path, model, **tables, **MONEY)).summary["plan"]
    assert [(one["kind"], one["year"]) for one in plan["measures"]] == [("transformer", 3)]


def test_the_depot_example_waits_for_the_depot():
    summary = cosim.run(SCENARIOS / "ieee33-depot.toml", workers=0).summary
    assert summary["feasible"]
    assert {one["year"] for one in summary["cases"]["renewables"]["violations"]} <= set(
        range(3, 16)
    )
    bought = summary["plan"]["measures"] + summary["plan"]["batteries"]
    assert 3 in {part["year"] for part in bought}


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"load": [DEPOT | {"year": 2030}]}, r"load\[0\].year: year 2030 is after"),
        ({"load": [DEPOT | {"bus": "x"}]}, r'load\[0\].bus: the feeder has no bus "x"'),
        ({"load": [DEPOT | {"profile": "vans"}]}, r'load\[0\].profile: there is no profile "vans"'),
        ({"load": [DEPOT | {"profile": "ev"}]}, 'Did you mean "builtin:ev"'),
        ({"pv": [{"bus": "a", "kw": 1, "year": 2, "planned": True}]}, r"pv\[0\].year: only PV"),
    ],
)
def test_what_can_not_arrive_is_refused(tmp_path, tables, said):
    with pytest.raises(InputError, match=said):
        loaded(scenario(tmp_path, **tables))
