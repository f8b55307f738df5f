"""The command line, as a newcomer meets it."""

import json
import signal
import subprocess
import sys
import time

import pytest

import cosim
from circuits import LOAD, REGULATOR, grid_and_loss_kw, plain, scenario_for
from support import SCENARIOS, command, weighted, write

FILES = {"summary.json", "steps.csv", "batteries.csv", "voltages.parquet", "candidates.csv"}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_help_imports_nothing_heavy():
    code = "import sys, cosim.cli; print(sorted({'numpy', 'pydantic', 'rich'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    listed = command("--help").stdout
    for name in ("run", "check", "init", "compare", "sweep", "report", "export", "hosting"):
        assert f"\n  {name} " in listed


def test_the_grid_searchs_battery_fixes_what_the_pv_breaks(here):
    assert command("init", "--example", "ieee33-grid-search").exit_code == 0
    done = command("run", "ieee33-grid-search.toml", "--workers", 0, "--verbose")
    assert done.exit_code == 0
    assert all(word in done.stdout for word in ("clear", "cloudy", "overcast", "renewables"))
    result = cosim.Result("runs/ieee33-grid-search")
    assert FILES | {"scenario.toml", "report.html"} <= {f.name for f in result.folder.iterdir()}
    before, after = weighted(result, "renewables"), weighted(result)
    assert before["reverse_kwh"] > 500 and after["reverse_kwh"] == 0
    assert before["v_min_pu"] < 0.95 <= after["v_min_pu"]
    assert after["loss_kwh"] < 0.9 * before["loss_kwh"]
    assert len(result.voltages) == 3 * 3 * 96 * 99
    assert cosim.run(result.folder / "plan.toml", workers=0).steps.equals(result.steps)


def test_init_overwrites_nothing(here):
    write(here, "mine", "quickstart.toml")
    assert command("init", "--example", "quickstart").exit_code == 2
    assert (here / "quickstart.toml").read_text(encoding="utf-8") == "mine"
    assert '"quickstart"' in command("init", "--example", "quickstrat").stderr


def test_init_writes_a_scenario_that_runs_and_check_describes_it(here):
    scenario_for(here / "Mein Netz é", LOAD + REGULATOR + "solve\nshow voltages")
    assert command("init", "Mein Netz é/master.dss", "--out", "mine.toml").exit_code == 0
    described = command("check", "mine.toml", "--workers", 0)
    assert described.exit_code == 0
    for words in ("12.47 kV", "1,000", "regulator", "Candidate", "time"):
        assert words in described.stdout
    done = command("run", "mine.toml", "--json", "--workers", 0, "--set", "time.step_minutes=60")
    assert done.exit_code == 0
    assert "show" in " ".join(json.loads(done.stdout)["warnings"])
    assert json.loads(done.stdout)["year_check"]["days"] == 366
    assert [file.name for file in (here / "Mein Netz é").iterdir()] == ["master.dss"]


def test_check_names_the_limits_already_broken(here):
    said = command("check", write(here, '[circuit]\nmodel = "ieee33"'), "--workers", 0).stdout
    assert "voltage falls to 0.9131 pu at 18" in said


def test_the_lists_name_everything(here):
    listed = command("strategies").stdout
    for name in ("ga-weighted", "npv", "pareto", "loss-pso", "season-rule", "network-lp", "mpc"):
        assert name in listed
    assert "population" in command("strategies", "npv").stdout
    assert all(name in command("models").stdout for name in ("lv-160", "european-lv"))


def test_no_feasible_plan_gives_exit_3_and_the_least_bad(here):
    text = '[circuit]\nmodel = "ieee33"\n[time]\nstep_minutes = 60\n[profiles]\nload = [0.3, 1]\n'
    text += '[plan]\nstrategy = "grid-search"\nbuses = ["2", "18"]\nkw = [50]'
    done = command("run", write(here, text), "--json", "--workers", 0)
    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["feasible"]) == (3, False)
    assert [battery["bus"] for battery in summary["plan"]["batteries"]] == ["18"]
    assert summary["violations"][0]["message"] in done.stderr
    assert cosim.Result("runs/scenario").summary == summary


def test_hosting_capacity_is_where_the_limit_is_reached(here):
    toml = '[profiles]\npv = [0, 1, 0]\nload = 1\n[[pv]]\nbus = "b"\nkw = 500\n'
    toml += '[limits]\nreverse_flow = "forbidden"\n'
    toml += '[[battery]]\nbus = "b"\nkw = 300\nkwh = 5000\n'
    file = write(here, scenario_for(here, LOAD, toml))
    found = json.loads(command("hosting", file, "--json", "--workers", 0).stdout)
    # The load and the loss that its kvar causes take the PV; the battery takes 300 kW more.
    taken_kw = 1000 + grid_and_loss_kw(plain(LOAD + "edit load.town kw=0.001 kvar=300"))[1]
    assert found["without_storage"]["pv_kw"] == pytest.approx(taken_kw, rel=0.006)
    assert found["with_storage"]["pv_kw"] == pytest.approx(taken_kw + 300, rel=0.006)
    assert found["without_storage"]["binding"]["limit"] == "reverse_flow"


def test_hosting_capacity_can_be_bound_by_voltage(here):
    file = SCENARIOS / "lv-npv.toml"
    settings = {"limits.reverse_flow": "allowed", "time.step_minutes": 60, "limits.v_min_pu": 0.9}
    options = [part for pair in settings.items() for part in ("--set", "{}={}".format(*pair))]
    found = json.loads(command("hosting", file, "--json", "--workers", 0, *options).stdout)
    assert found["without_storage"]["binding"]["limit"] == "v_max_pu"
    sizes = {f"pv.{n}.kw": found["without_storage"]["pv_kw"] / 4 for n in range(4)}
    result = cosim.run(file, settings=settings | sizes | {"plan": None}, workers=0)
    assert 1.0495 < weighted(result)["v_max_pu"] <= 1.05001


@pytest.mark.parametrize(("how", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_stops_a_run_even_where_python_drops_the_exception(here, monkeypatch, how, code):
    class Finalised:
        def __del__(self):
            signal.raise_signal(how)

    def run_file(*_):
        Finalised()
        for _ in range(500):
            time.sleep(0.01)
        raise AssertionError("The run went on.")

    monkeypatch.setattr("cosim.workflows.run.run_file", run_file)
    assert command("run", write(here, "")).exit_code == code


def test_check_says_how_little_it_has_solved(here):
    text = '[circuit]\nmodel = "ieee33"\n[growth]\nload_per_year = 0.1\n[economics]\nyears = 9\n'
    text += "[limits]\nv_min_pu = 0.9\n[profiles]\nprice = [0.1]"
    said = command("check", write(here, text), "--workers", 0).stdout
    assert "on the 1 day checked here.\nThe run also checks later years." in said
