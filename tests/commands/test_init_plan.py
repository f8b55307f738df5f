"""`cosim init --plan`."""

import json
import tomllib

import pytest

from circuits import LOAD, scenario_for
from support import ROOT, command


def started(master, folder, *flags):
    done = command("init", master, "--out", folder / "s.toml", *flags)
    assert done.exit_code == 0, done.output
    return done.stdout, tomllib.loads((folder / "s.toml").read_text(encoding="utf-8"))


def planned(folder):
    quickly = "--set", "time.step_minutes=60", "--set", "plan.effort=0.1", "--workers", 0
    done = command("run", folder / "s.toml", "--out", folder / "run", "--json", *quickly)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_the_scenario_plans_as_it_stands_and_mends_a_broken_limit(tmp_path):
    scenario_for(tmp_path, LOAD + "edit load.town kw=3500 kvar=2000")
    said, written = started(tmp_path / "master.dss", tmp_path, "--plan")
    assert "--plan" not in said
    assert written == {
        "format": 1,
        "name": "master",
        "circuit": {"model": "master.dss"},
        "profiles": {"load": "builtin:residential", "pv": "builtin:pv", "price": "builtin:price"},
        "select_days": {"method": "weather"},
        "time": {"hold_all_year": True},
        "pv_fleet": {"penetration": 0.3},
        "limits": {"v_min_pu": 0.95, "v_max_pu": 1.05}
        | {"line_loading": "rating", "transformer_loading": "rating"},
        "economics": {"metering": "feeder", "years": 20, "discount_rate": 0.06},
        "forecast": {"method": "past"},
        "plan": {"strategy": "least-cost", "technology": "lfp"},
    }
    year = planned(tmp_path)["year_check"]
    assert year["hours_without_plan"] > 0 and year["hours_outside_limits"] == 0


def test_a_model_with_its_own_pv_and_shapes_keeps_them(tmp_path):
    _, written = started(ROOT / "tests/faults/init/own-pv.dss", tmp_path, "--plan")
    assert "pv_fleet" not in written and written["profiles"].keys() == {"price"}
    assert planned(tmp_path)["search"]["strategy"] == "least-cost"


def test_plain_init_tries_a_battery_and_names_the_flag(tmp_path):
    said, written = started("ieee33", tmp_path)
    assert "--plan" in said and "battery" in written and "plan" not in written


@pytest.mark.parametrize("more", [[], ["--example", "quickstart"]])
def test_plan_needs_a_master_file(tmp_path, more):
    done = command("init", "--plan", "--out", tmp_path / "s.toml", *more)
    assert done.exit_code == 2 and "--plan" in done.stderr and "master file" in done.stderr
    assert not (tmp_path / "s.toml").exists()
