"""The hosting map, held to closed forms and to OpenDSS."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose

import cosim
from browser import chromium, opened
from cosim.hosting.margins import places
from cosim.hosting.scope import hourly, periods_of, sites_of
from cosim.hosting.search import Capacities
from cosim.hosting.tables import Solved, hours_table, least_table, with_pv
from cosim.report.hosting_page import write_hosting_page
from cosim.scenario.load import load_scenario
from cosim.workflows.hosting_map import hosting_map
from metered_feeder import LOSSY, SUN
from support import command, third_party, write

KV, OHMS = 10.0, 2.0
RESISTIVE = f"""
clear
new circuit.t basekv={KV} bus1=s mvasc3=1e8 mvasc1=1e8
new line.near bus1=s bus2=a r1={OHMS} r0={OHMS} x1=0 x0=0 c1=0 c0=0 length=1 normamps=400
new line.far bus1=a bus2=b r1={OHMS} r0={OHMS} x1=0 x0=0 c1=0 c0=0 length=1 normamps=400
new load.b bus1=b kv={KV} kw=400 pf=1 vminpu=0.5 vmaxpu=1.5
set voltagebases=[{KV}]
calcv
"""
LOAD = np.where(np.arange(24) < 12, 0.5, 1.0)
LOAD_KW = 400 * LOAD
NO_TRIP = {"hosting": {"voltage_change_pu": 1}}


def drawn_kw(v_pu):
    """What bus b draws in all when it stands at this voltage."""
    return 1000 * KV**2 * v_pu * (1 - v_pu) / (2 * OHMS)


def v_pu(kw):
    return 0.5 + np.sqrt(0.25 - kw * 2 * OHMS / (1000 * KV**2))


def mapped(folder, tables=(), model=RESISTIVE, **options):
    data = {"profiles": {"load": LOAD, "pv": SUN}} | dict(tables)
    data["circuit"] = {"model": str(write(folder, model, "feeder.dss"))}
    summary = hosting_map(data, folder / "map", **{"workers": 0} | options)
    hours = pd.read_parquet(folder / "map" / "hosting_hours.parquet")
    return summary, hours, pd.read_csv(folder / "map" / "hosting.csv").set_index(["bus", "kind"])


def of(hours, kind, bus="b"):
    return hours[(hours.bus == bus) & (hours.kind == kind)]


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_the_voltage_band_binds_as_a_resistor_says(tmp_path, engine):
    _, hours, least = mapped(tmp_path, NO_TRIP, engine=engine)
    assert_allclose(of(hours, "generation").kw, LOAD_KW - drawn_kw(1.05), rtol=0.01)
    assert_allclose(of(hours, "load").kw, drawn_kw(0.95) - LOAD_KW, rtol=0.01)
    sunny = of(hours, "pv").dropna(subset="kw")
    assert sunny.hour.tolist() == list(range(7, 18))
    assert_allclose(sunny.kw, ((LOAD_KW - drawn_kw(1.05)) / SUN.clip(1e-9))[7:18], rtol=0.01)
    assert least.loc["b"].limit.tolist() == ["v_max_pu", "v_max_pu", "v_min_pu"]
    assert least.loc["b"]["where"].str.startswith("b.").all()
    assert least.kw["b", "pv"] == sunny.kw.min() and least.hour["b", "pv"] == 11
    assert least.reverse_flow_kw["b", "generation"] == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_a_trip_may_change_the_voltage_by_three_percent(tmp_path, engine):
    _, hours, least = mapped(tmp_path, engine=engine)
    idle_pu = v_pu(LOAD_KW)
    assert_allclose(of(hours, "generation").kw, LOAD_KW - drawn_kw(idle_pu + 0.03), rtol=0.005)
    assert_allclose(of(hours, "load").kw, drawn_kw(idle_pu - 0.03) - LOAD_KW, rtol=0.005)
    assert set(least.limit) == {"voltage_change_pu"}


def test_a_rating_and_a_ban_on_reverse_flow_bind(tmp_path):
    limits = {"line_loading": "rating", "reverse_flow": "forbidden"}
    model = RESISTIVE + "edit line.near normamps=40\n"
    _, hours, least = mapped(tmp_path, {"limits": limits}, model)
    amps_pu = 1 - math.sqrt(3) * 40 * 2 * OHMS / (1000 * KV)
    assert_allclose(of(hours, "load").kw, drawn_kw(amps_pu) - LOAD_KW, rtol=0.01)
    assert_allclose(of(hours, "generation").kw, LOAD_KW, rtol=0.01)
    assert least.loc["b", "load"][["limit", "where"]].tolist() == ["line_loading", "line.near"]
    assert least.limit["b", "generation"] == "reverse_flow"


def test_what_is_broken_already_may_get_no_worse(tmp_path):
    summary, hours, _ = mapped(tmp_path, NO_TRIP | {"limits": {"v_min_pu": 0.995}})
    assert_allclose(of(hours, "load").kw, 400 - LOAD_KW, atol=2.5)
    assert any("broken already" in note and "v_min_pu" in note for note in summary["notes"])


def test_an_overloaded_spur_is_named_for_holding_the_other_buses_down(tmp_path):
    """400 kW is 23 A. A load at bus a lowers the voltage, and so adds to that current."""
    tables = {"limits": {"line_loading": "rating"}}
    summary, _, least = mapped(tmp_path, tables, RESISTIVE + "edit line.far normamps=20\n")
    assert least.kw["a", "load"] < 10
    (note,) = (note for note in summary["notes"] if "next to no room" in note)
    assert "line.far" in note and "constant load at 2 of the 2 buses" in note
    assert sum("already" in note for note in summary["notes"]) == 1
    assert not any("no room" in note for note in mapped(tmp_path, tables)[0]["notes"])


def test_a_load_that_peaks_on_a_day_of_its_own_is_warned_of_and_the_day_can_be_added(tmp_path):
    times = pd.date_range("2023-01-01", "2023-01-31 23:00", freq="h", name="time")
    levels = {"load": np.select([times.day == 9, times.day == 20], [0.2, 1.0], 0.5)}
    levels["depot"] = np.where(times.day == 5, 1.0, 0.0)
    pd.DataFrame(levels, times).to_csv(file := tmp_path / "load.csv")
    tables = NO_TRIP | {"load": [{"bus": "b", "kw": 150, "profile": "depot"}]}
    tables["profiles"] = {name: {"file": str(file), "column": name} for name in levels}
    summary, _, _ = mapped(tmp_path, tables)
    assert len(summary["days"]) == 2 and any("hosting.add_days" in n for n in summary["notes"])
    tables["hosting"] = NO_TRIP["hosting"] | {"add_days": ["2023-01-05"]}
    added = of(mapped(tmp_path, tables)[1], "load").query("day == '2023-01-05'")
    assert len(added) == 24
    assert_allclose(added.kw, drawn_kw(0.95) - 200 - 150, rtol=0.01)
    tables["hosting"]["add_days"] = ["2024-01-05"]
    with pytest.raises(cosim.InputError, match=r"hosting\.add_days: the profiles do not cover"):
        mapped(tmp_path, tables)


def test_the_map_with_a_plan_has_its_batteries_at_work(tmp_path):
    battery = {"bus": "b", "kw": 80, "kwh": 1200}
    tables = NO_TRIP | {"battery": [battery], "time": {"step_minutes": 60}}
    _, hours, least = mapped(tmp_path, tables)
    given = {"circuit": {"model": str(tmp_path / "feeder.dss")}, "profiles": {"load": LOAD}}
    kw = cosim.run(given | tables, workers=0).batteries.kw.to_numpy()
    assert kw.max() > 50
    assert_allclose(of(hours, "load").kw_with_plan, drawn_kw(0.95) - LOAD_KW + kw, rtol=0.01)
    assert least.kw_with_plan["b", "load"] > least.kw["b", "load"] + 30


def test_what_a_plan_breaks_is_no_allowance_in_other_hours(tmp_path):
    """The battery charges in the light hours, and takes the line over its rating."""
    tables = {
        "battery": [{"bus": "b", "kw": 2000, "kwh": 2000}],
        "limits": {"line_loading": "rating"},
    }
    tables |= {"dispatch": {"strategy": "arbitrage"}}
    tables["profiles"] = {"load": LOAD, "pv": SUN, "price": [0.01] + [0.2] * 22 + [0.9]}
    _, hours, _ = mapped(tmp_path, NO_TRIP | tables, RESISTIVE + "edit line.near normamps=40\n")
    load = of(hours, "load")
    assert load.kw_with_plan.iloc[0] < 3
    assert_allclose(load.kw_with_plan[2:22], load.kw[2:22], rtol=0.01)


def test_pv_without_a_profile_is_sized_on_the_clearest_day(tmp_path):
    _, _, least = mapped(tmp_path, {"profiles": {"load": LOAD}})
    assert 1 < least.kw["b", "pv"] / least.kw["b", "generation"] < 1.25


def test_a_plan_is_mapped_in_the_year_in_which_it_stands(tmp_path):
    tables = NO_TRIP | {"load": [{"bus": "b", "kw": 300, "year": 2}]}
    tables["battery"] = [{"bus": "b", "kw": 80, "kwh": 1200, "year": 3}]
    summary, hours, least = mapped(tmp_path, tables)
    assert summary["year"] == 3
    assert_allclose(of(hours, "load").kw, drawn_kw(0.95) - LOAD_KW - 300, rtol=0.01)
    assert least.kw_with_plan["b", "load"] > least.kw["b", "load"] + 30
    tables["hosting"] = NO_TRIP["hosting"] | {"year": 1}
    assert_allclose(of(mapped(tmp_path, tables)[1], "load").kw, drawn_kw(0.95) - LOAD_KW, 0.01)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"hosting": {"year": 2}}, "hosting.year: year 2 is never solved"),
        ({"hosting": {"year": 99}, "growth": {}}, "hosting.year: year 99 is beyond the horizon"),
    ],
)
def test_a_year_that_cannot_be_mapped_is_refused_with_the_scenario(tmp_path, tables, said):
    circuit = {"model": str(write(tmp_path, RESISTIVE, "feeder.dss"))}
    with pytest.raises(cosim.InputError, match=said):
        load_scenario({"circuit": circuit, "profiles": {"load": LOAD}} | tables)


def test_lanes_agree_with_opendss_under_controls_on_any_workers(tmp_path):
    tables = {"pv": [{"bus": "b", "kw": 500}], "inverters": {"control": "volt-var"}}
    summary, lanes, _ = mapped(tmp_path, tables, LOSSY)
    exact = mapped(tmp_path, tables, LOSSY, engine="opendss")[1]
    near = np.isclose(lanes.kw, exact.kw, rtol=0.02, atol=5, equal_nan=True)
    assert near.mean() >= 0.95
    assert summary["agreement"]["without_plan"]["agreeing"] >= 28
    pd.testing.assert_frame_equal(lanes, mapped(tmp_path, tables, LOSSY, workers=2)[1])


def test_a_circuit_that_the_batch_solver_lacks_is_mapped_in_opendss(tmp_path):
    model = (
        RESISTIVE
        + "new isource.i bus1=a amps=1e-6\nnew fuse.f monitoredobj=line.far ratedcurrent=30\n"
    )
    summary, hours, _ = mapped(tmp_path, NO_TRIP | {"candidates": {"buses": ["b"]}}, model)
    assert any("made in OpenDSS" in note for note in summary["notes"])
    assert_allclose(of(hours, "load").kw, drawn_kw(0.95) - LOAD_KW, rtol=0.01)
    assert set(hours.bus) == {"b"}


def test_so_is_one_on_which_its_iteration_diverges(tmp_path):
    load_ohms = 3.0  # Less than the lines', so each injection of its current overshoots further.
    model = RESISTIVE + f"edit load.b model=2 kw={1000 * KV**2 / load_ohms}\n"
    tables = {"candidates": {"buses": ["b"]}, "profiles": {"load": [1], "pv": SUN}}
    summary, hours, _ = mapped(tmp_path, tables, model)
    assert any("which OpenDSS solves" in note for note in summary["notes"])
    assert set(of(hours, "generation").limit) != {"power_flow"} and of(hours, "generation").kw.all()


def test_dated_profiles_give_a_low_and_a_high_day_of_each_month(tmp_path):
    times = pd.date_range("2023-01-01", "2023-02-28 23:00", freq="h", name="time")
    level = np.select([times.day == 9, times.day == 20], [0.2, 1.0], 0.5)
    pd.DataFrame({"load": level}, times).to_csv(tmp_path / "load.csv")
    data = {
        "circuit": {"model": "feeder.dss"},
        "profiles": {"load": "load.csv", "pv": "builtin:pv"},
    }
    write(tmp_path, RESISTIVE, "feeder.dss")
    file = write(tmp_path, tomli_w.dumps(data))
    done = command("hosting", file, "--map", "--out", tmp_path / "map", "--workers", 0)
    assert done.exit_code == 0 and "Protection is not assessed" in " ".join(done.output.split())
    days = json.loads((tmp_path / "map" / "hosting.json").read_bytes())["days"]
    assert [(day["name"], day["date"][5:]) for day in days] == [
        ("jan-low", "01-09"), ("jan-high", "01-20"), ("feb-low", "02-09"), ("feb-high", "02-20"),
    ]  # fmt: skip
    columns = pd.read_csv(tmp_path / "map" / "hosting.csv").columns.tolist()
    assert columns[:5] == ["bus", "kind", "kw", "limit", "where"]


def test_the_page_gives_the_energy_that_a_larger_project_loses(tmp_path):
    _, hours, least = mapped(tmp_path, NO_TRIP | {"battery": [{"bus": "b", "kw": 80, "kwh": 1200}]})
    with chromium() as browser, opened(browser, tmp_path / "map" / "hosting.html") as page:
        page.select_option("#kind", "Constant load")
        page.fill("#bus", "b")
        page.press("#bus", "Enter")
        assert first_number(page, "#least") == pytest.approx(least.kw["b", "load"], abs=0.5)
        for kind, label, shape in (("load", "Constant load", 1), ("generation", "PV", SUN)):
            page.select_option("#kind", label)
            page.fill("#size", "2000")
            kwh = 365 * np.maximum(2000 * shape - of(hours, kind).kw.to_numpy(), 0).sum()
            assert first_number(page, "#lost") == pytest.approx(kwh, rel=1e-3)
        page.select_option("#case", "with the plan")
        with_plan_kw = least.kw_with_plan["b", "pv"]
        assert first_number(page, "#least") == pytest.approx(with_plan_kw, abs=0.5)
        assert with_plan_kw > least.kw["b", "pv"] + 1
        page.fill("#bus", "nope")
        page.press("#bus", "Enter")
        assert page.inner_text("#least") == 'The map has no bus "nope".'


def test_the_page_works_at_the_size_of_ieee_8500(tmp_path):
    """The figures are made up, since that map takes minutes."""
    circuit = {"model": str(third_party("8500-Node/Master.dss"))}
    profiles = {"load": "builtin:residential", "pv": "builtin:pv"}
    study = hourly(load_scenario({"circuit": circuit, "profiles": profiles})).study
    sites, periods = sites_of(study), periods_of(study, True, [])
    kw = np.random.default_rng(1).uniform(500, 5000, (24, 24, len(sites), 2))
    first = np.zeros(kw.shape, int)
    solved = Solved(with_pv(Capacities(kw, first, first, kw), periods), places(study.feeder))
    cases = {"": solved, "_with_plan": solved}
    least = least_table(hours_table(cases, sites, study.days))
    summary = {
        "name": "large",
        "buses": len(sites),
        "days": study.days,
        "notes": [],
        "warnings": [],
    }
    write_hosting_page(file := tmp_path / "hosting.html", summary, study, cases, least, periods)
    assert len(sites) > 600 and file.stat().st_size < 15e6
    with chromium() as browser, opened(browser, file) as page:
        page.select_option("#kind", "Constant load")
        assert page.locator("#map .points path").count() == len(sites) + 1
        page.locator("#map .points path").nth(300).click(force=True)
        page.wait_for_timeout(300)
        site = sites.index(page.input_value("#bus"))
        assert first_number(page, "#least") == pytest.approx(kw[:, :, site, 1].min(), abs=0.6)
        drawn = page.evaluate("document.querySelector('#hours figure > div').data[0].z")
        assert_allclose(drawn, kw[:, :, site, 1].reshape(12, 2, 24).min(axis=1), rtol=1e-3)


def first_number(page, selector):
    return float(re.search(r"[\d,.]+(?= kW)", page.inner_text(selector))[0].replace(",", ""))
