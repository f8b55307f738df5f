"""Each of examples/ runs, and does what it says."""

import re
import runpy

import pytest

import cosim
from federation import beside, helics
from support import ROOT, absent, weighted

EXAMPLES = ROOT / "examples"


def load(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_the_study_cuts_the_peak():
    peaks_kw = load("study.py")["peaks_kw"]
    assert (peaks_kw.storage < peaks_kw.renewables - 300).all()


def test_the_controller_holds_the_voltage():
    result = load("controller.py")["result"]
    assert weighted(result, "renewables")["v_max_pu"] > 1.1
    assert weighted(result)["v_max_pu"] < 1.05
    assert weighted(result)["charged_kwh"] > 1000


def test_the_environment_passes_the_checker_of_gymnasium():
    try:
        import gymnasium
        from gymnasium.utils.env_checker import check_env
    except ImportError:
        absent("Gymnasium is not installed")
    example = load("gymnasium_env.py")
    with gymnasium.make("Feeder-v0") as env:
        check_env(env.unwrapped)
        assert example["play"](env, example["follow_load"]) > example["play"](env, example["idle"])


def test_the_federate_stores_the_surplus(tmp_path):
    if helics is None:
        absent("HELICS is not installed")
    control = load("helics_controller.py")["control"]
    _, future = beside(control, EXAMPLES / "feeder.toml", tmp_path / "run")
    future.result()
    result = cosim.Result(tmp_path / "run")
    load_kw = result.steps[result.steps.case == "renewables"].grid_kw.to_numpy()
    assert result.batteries.requested_kw.tolist() == pytest.approx(load_kw - load_kw.clip(0, 3400))
    assert weighted(result)["reverse_kwh"] < weighted(result, "renewables")["reverse_kwh"] / 2


@pytest.mark.parametrize("number", [0, 1], ids=["loop", "mapping"])
def test_the_scripts_of_the_page_on_stepping_run(number, monkeypatch):
    page = (ROOT / "docs" / "how-to" / "stepping.md").read_text(encoding="utf-8")
    monkeypatch.chdir(ROOT)
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[number], names := {})
    figure, value = [("discharged_kwh", 100), ("peak_import_kw", 3715)][number]
    assert weighted(names["result"])[figure] > value
