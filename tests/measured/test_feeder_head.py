"""`[feeder_head]`, held to plain OpenDSS and to arithmetic."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cosim
from cosim.errors import InputError
from cosim.scenario.load import load_scenario
from cosim.year.check import whole_year
from metered_feeder import LOSSY, STIFF, SUN, base, demand, hours, loaded, scenario, solved
from support import command, outside_data, third_party

TIMES = hours()
KW, KVAR = demand(TIMES), demand(TIMES, 300, seed=2)


def headed(folder, tables=(), model=STIFF, times=TIMES, kw=KW, kvar=None, **files):
    columns = {"kW": kw} | ({} if kvar is None else {"kvar": kvar})
    head = {name.lower(): {"file": str(folder / "scada.csv"), "column": name} for name in columns}
    table = pd.DataFrame(columns, times)
    return scenario(folder, {"feeder_head": head, **dict(tables)}, model, scada=table, **files)


def exported_head(result, folder, steps):
    """kW and kvar at the source, from the export's files in plain OpenDSS, one step at a time."""
    done = command("export", result.folder, "--out", folder / "dss")
    assert done.exit_code == 0, done.output
    opendssdirect.Basic.AllowChangeDir(False)
    engine, found = opendssdirect.NewContext(), []
    for master in sorted((folder / "dss").glob("day*.dss")):
        *lines, last = master.read_text(encoding="utf-8").splitlines()
        assert last == "solve"
        master.write_text("\n".join([*lines, "set number=1"]), encoding="utf-8")
        engine.Text.Command(f'redirect "{master}"')
        for _ in range(steps):
            engine.Solution.Solve()
            found.append(engine.Circuit.TotalPower())
    return -np.array(found).T


def test_the_export_gives_the_head_through_losses_controls_and_hidden_load(tmp_path):
    kw = KW - 700 * np.tile(SUN, 3)
    data = headed(tmp_path, {"profiles": {"pv": SUN}}, LOSSY, kw=kw, kvar=KVAR)
    result = solved(data)
    assert_allclose(exported_head(result, tmp_path, 24), [kw, KVAR], rtol=0.01)
    assert base(result, "loss_kw").mean() > 0.03 * kw.mean()
    assert base(result, "load_kw")[12] > kw[12] + 700
    assert result.summary["warnings"] == []
    assert {match["unmatched"] for match in result.summary["measured"].values()} == {0}
    assert "Measured against simulated" in (result.folder / "report.html").read_text("utf-8")


def test_a_substation_s_scada_drives_ieee_123(tmp_path):
    file = outside_data("downloads/nged_substation.csv")
    head = {
        key: {"file": str(file), "column": column, "unit": column, "scale": scale}
        for key, column, scale in (("kw", "MW", -0.4), ("kvar", "MVAr", 0.4))
    }
    model = str(third_party("123Bus/IEEE123Master.dss"))
    days = {"method": "year"}
    result = solved({"circuit": {"model": model}, "feeder_head": head, "select_days": days})
    written = pd.read_csv(file)
    kw, kvar = (400 * written[name].to_numpy().reshape(-1, 3).mean(1) for name in ("MW", "MVAr"))
    got_kw, got_kvar = exported_head(result, tmp_path, 96)
    assert_allclose(got_kw, -kw, rtol=0.01)
    assert_allclose(got_kvar, kvar, rtol=0.01)


def test_without_kvar_the_loads_keep_their_power_factor(tmp_path):
    result = solved(headed(tmp_path))
    assert_allclose(base(result), KW, rtol=1e-3)
    assert_allclose(base(result, "grid_kvar"), KW / 3, rtol=2e-3)


def test_loads_without_kvar_in_the_model_take_the_measured_kvar(tmp_path):
    commands = ["batchedit load..* pf=1", "set loadmult=0.5"]
    result = solved(headed(tmp_path, {"circuit": {"commands": commands}}, kvar=-KVAR))
    assert_allclose([base(result), base(result, "grid_kvar")], [KW, -KVAR], rtol=2e-3)


def drawn_kw(study, load):
    drive = next(drive for drive in study.model.drives if drive.element == f"load.{load}")
    rated_kw = next(one.kw for one in study.feeder.loads if one.name == load)
    return rated_kw * np.concatenate([day.profiles[drive.kw_profile] for day in study.days])


def test_a_metered_load_keeps_its_meter_and_the_others_their_shapes(tmp_path):
    tables = {
        "meters": {"file": str(tmp_path / "ami.csv")},
        "profiles": {"shop": [0.5, 1]},
        "load_groups": [{"loads": ["b"], "profile": ["shop"]}],
    }
    metered = demand(TIMES, 400, seed=3)
    study = loaded(headed(tmp_path, tables, ami=pd.DataFrame({"a": metered}, TIMES)))
    shop_kw = np.where(TIMES.hour < 12, 250, 500)
    assert_allclose(drawn_kw(study, "a"), metered, rtol=1e-6)
    assert_allclose(drawn_kw(study, "b"), (KW - metered) * shop_kw / (shop_kw + 1500), rtol=2e-3)


def test_only_the_loads_behind_the_grid_element_share_it(tmp_path):
    model = STIFF + "new load.other bus1=s kv=12.47 kw=700\n"
    study = loaded(headed(tmp_path, {"circuit": {"grid_element": "line.l"}}, model))
    assert_allclose(drawn_kw(study, "other"), 700)
    assert_allclose(drawn_kw(study, "c"), KW / 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("value", "cause"), [(-300, "with the sharing loads at zero"), (90_000, "can't carry")]
)
def test_it_says_where_a_step_is_not_matched(tmp_path, value, cause):
    kw = np.where(np.arange(72) == 27, value, KW)
    result = solved(headed(tmp_path, {"profiles": {"pv": SUN}}, LOSSY, kw=kw))
    (said,) = (text for text in result.summary["warnings"] if "not matched" in text)
    assert "at 1 step of 72" in said and "2023-06-20 03:00" in said and cause in said
    assert result.summary["measured"]["head_kw"]["unmatched"] == 1
    assert_allclose(np.delete(base(result), 27), np.delete(KW, 27), rtol=0.01)


def test_it_needs_a_load_to_share_it(tmp_path):
    with pytest.raises(InputError, match="feeder_head: no load is left to share it"):
        loaded(headed(tmp_path, {"circuit": {"commands": ["batchedit load..* status=fixed"]}}))


def test_the_peak_day_is_that_of_the_load_that_the_pv_hides(tmp_path):
    sun = pd.DataFrame({"pv": np.append(0.1 * np.tile(SUN, 2), SUN)}, TIMES)
    kw = np.where(TIMES.hour == 12, np.repeat([3000, 2800, 2700], 24), 2000)
    tables = {
        "profiles": {"pv": str(tmp_path / "sun.csv")},
        "select_days": {"method": "cluster", "count": 1, "extremes": True},
    }
    study = loaded(headed(tmp_path, tables, LOSSY, kw=kw, sun=sun))
    assert {day.name: day.date.day for day in study.days}["peak-load"] == 21


def test_growth_starts_from_the_measured_year(tmp_path):
    tables = {"growth": {"load_per_year": 0.1}, "economics": {"years": 2}, "profiles": {"price": 1}}
    result = solved(headed(tmp_path, tables))
    assert_allclose(base(result), 1.21 * KW, rtol=1e-3)
    assert result.summary["measured"]["head_kw"]["unmatched"] == 0


def test_an_error_in_the_load_comes_on_top_of_the_measured_head(tmp_path):
    assert_allclose(
        base(solved(headed(tmp_path, {"actual": {"load": {"factor": 1.2}}}))), 1.2 * KW, 1e-3
    )


def test_an_error_in_the_own_pv_shows_at_the_head(tmp_path):
    model = STIFF + "new pvsystem.p bus1=a kv=12.47 pmpp=600 kva=700 %cutin=0 %cutout=0\n"
    tables = {"profiles": {"pv": SUN}, "actual": {"pv": {"factor": 0.5}}}
    assert_allclose(base(solved(headed(tmp_path, tables, model))), KW + 300 * np.tile(SUN, 3), 1e-3)


def test_a_forecast_knows_nothing_of_its_own_day(tmp_path):
    def forecast(factor):
        change = np.where(TIMES.day == 21, factor, 1)
        tables = {"forecast": {"method": "past"}, "meters": {"file": str(tmp_path / "ami.csv")}}
        tables["profiles"] = {"pv": SUN}
        ami = pd.DataFrame({"a": demand(TIMES, 400, 3) * change, "b": demand(TIMES, 200, 4)}, TIMES)
        day = loaded(
            headed(tmp_path, tables, LOSSY, kw=KW * change, kvar=KVAR * change, ami=ami)
        ).days[2]
        return dict(day.forecast), dict(day.profiles)

    (usual, actual), (foreseen, other) = forecast(1), forecast(1.3)
    assert {name for name in usual if not np.allclose(usual[name], foreseen[name], 1e-6)} == set()
    assert sum(not np.allclose(actual[name], other[name]) for name in actual) >= 6
    for name in actual.keys() - {"pv"}:
        assert_allclose(usual[name].mean(), actual[name].mean(), rtol=0.05, err_msg=name)


def test_many_days_are_fitted_on_the_batch_solver_alike_on_any_workers(tmp_path):
    times = hours(34)
    kw, kvar = demand(times), demand(times, 300, seed=2)
    tables = {"profiles": {"pv": SUN}, "battery": [{"bus": "b", "kw": 100, "kwh": 200}]}
    tables |= {"days": [{"date": "2023-06-20"}], "time": {"step_minutes": 60, "year_check": True}}
    data = headed(tmp_path, tables, LOSSY, times, kw, kvar)
    year = solved(data, workers=2).summary["year_check"]
    assert year["engine"] == "batch"
    assert year == solved(data).summary["year_check"]
    del data["days"], data["battery"]
    result = solved(data | {"select_days": {"method": "year"}, "time": {"step_minutes": 60}})
    assert_allclose([base(result), base(result, "grid_kvar")], [kw, kvar], rtol=0.01)


def test_the_variants_of_a_scenario_read_no_file_again(tmp_path):
    tables = {"meters": {"file": str(tmp_path / "ami.csv")}, "days": [{"date": "2023-06-20"}]}
    given = load_scenario(headed(tmp_path, tables, ami=pd.DataFrame({"a": KW / 4}, TIMES)))
    for name in ("ami", "scada"):
        (tmp_path / f"{name}.csv").unlink()
    assert_allclose(drawn_kw(whole_year(given), "a"), KW / 4, rtol=1e-6)


def test_a_pandas_series_may_be_the_head_of_a_stepped_feeder(tmp_path):
    data = scenario(tmp_path, {"feeder_head": {"kw": pd.Series(KW, TIMES)}})
    with cosim.Simulation(data) as simulation:
        simulation.reset()
        assert simulation.step(cosim.Setpoints()).grid_kw == pytest.approx(KW[0], rel=1e-3)
