"""Inverters, caps and setpoints in the run folder, the console, the report and the export."""

import json
import subprocess
import sys

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, case_steps, run_on, scenario_for
from support import SUN, command, write

PLAIN_OPENDSS = """
import json, pathlib, sys
import opendssdirect as dss
found = {}
for master in sorted(pathlib.Path(sys.argv[1]).glob("**/day*.dss")):
    if master.parent.name == "shapes":
        continue
    dss.Text.Command(f'compile "{master}"')
    assert dss.Solution.Converged() and dss.Solution.DblHour() == 24
    *setup, last = master.read_text(encoding="utf-8").splitlines()
    for line in setup:
        dss.Text.Command(line)
    dss.Solution.Number(1)
    for _ in range(24):
        dss.Text.Command(last)
        kw, kvar = dss.Circuit.TotalPower()
        row = [-kw, -kvar, dss.Circuit.Losses()[0] / 1000]
        found.setdefault(str(dss.PVsystems.Count()), []).append(row)
print(json.dumps(found))
"""
SERVICE = """
new transformer.pole phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
"""
UNITS = f"""
[profiles]
load = [0.3]
pv = {SUN}
price = [0.1]
[economics]
[[days]]
name = "dull"
profiles.pv = 0.1
[[days]]
name = "clear"
[inverters]
control = "volt-var-watt"
curve.volt_var = [[0.92, 0.44], [0.98, 0], [1.0, 0], [1.08, -0.44]]
curve.volt_watt = [[1.02, 1], [1.1, 0]]
[[pv]]
name = "farm"
bus = "b"
kw = 5000
cap_kw = 4500
[[pv]]
name = "roof"
bus = "s"
kw = 60
inverter = {{ control = "volt-var", priority = "watt", vars_at_night = false }}
[[pv]]
name = "shed"
bus = "a.2"
kw = 300
planned = true
inverter = {{ control = "power-factor", power_factor = -0.9 }}
[[wind]]
name = "007"
bus = "a"
kw = 400
profile = "load"
[[battery]]
bus = "a"
kw = 10
kwh = 10
[dispatch]
strategy = "own.py:Caps"
"""
CAPS = """
    import cosim

    class Caps(cosim.Dispatcher):
        def step(self, state):
            if state.generator_available_kw[0] < 4000:
                return cosim.Setpoints()
            return cosim.Setpoints(generator_cap_kw={"007": 20}, generator_kvar={"007": -90})
"""


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inverters")
    write(folder, CAPS, "own.py")
    file = write(folder, scenario_for(folder, LOAD + REGULATOR + SERVICE, UNITS))
    done = command("run", file, "--out", folder / "run", "--workers", 0, "--verbose")
    return cosim.Result(folder / "run"), done.stdout


def test_stock_opendss_gives_the_run_s_flows_both_from_shapes_and_from_curves(ran):
    result, _ = ran
    assert command("export", result.folder).exit_code == 0
    assert "new invcontrol" in (result.folder / "export" / "plan.dss").read_text(encoding="utf-8")
    script = [sys.executable, "-c", PLAIN_OPENDSS, result.folder / "export"]
    by_pvsystems = json.loads(subprocess.check_output(script))
    expected = case_steps(result)[["grid_kw", "grid_kvar", "loss_kw"]].to_numpy()
    assert np.ptp(case_steps(result).tap_operations) > 0
    assert np.array(by_pvsystems["0"]) == pytest.approx(expected, abs=0.5)
    assert np.array(by_pvsystems["4"]) == pytest.approx(expected, abs=5.5)  # 0.1 % of the kVA


def test_generators_csv_holds_what_was_asked_and_delivered(ran):
    result, _ = ran
    rows = result.table("generators").query("day == 'clear'")
    wind = rows[rows.generator == "007"]
    assert wind.requested_cap_kw.dropna().tolist() == [20] * 4
    assert sorted(set(wind.kw.round(6))) == [20, 120]
    curtailed_kwh = result.summary["cases"]["storage"]["days"]["clear"]["curtailed_kwh"]
    assert (rows.available_kw - rows.kw).sum() == pytest.approx(curtailed_kwh)


def test_curtailed_energy_is_printed_priced_and_plotted(ran):
    result, printed = ran
    kwh = result.summary["cases"]["storage"]["weighted"]["curtailed_kwh"]
    had_kwh = 5360 * (2 * sum(SUN) + 2.4) / 2 + 400 * 0.3 * 24
    found = result.summary["curtailment"]["storage"]
    assert found == pytest.approx({"share": kwh / had_kwh, "cost_per_year": kwh * 365 * 0.1})
    assert f"Curtailed with the plan: {kwh:,.1f} kWh a day, {kwh / had_kwh:.1%}" in printed
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    for words in ("Curtailed a day", "Curtailed PV and wind", "Curtailment by day"):
        assert words in page


def test_a_curve_on_which_invcontrol_hunts_is_exported_as_it_settled(tmp_path):
    steep = f"""
        [profiles]
        pv = {SUN}
        [[pv]]
        bus = "b"
        kw = 5000
        inverter = {{ control = "volt-var", curve.volt_var = [[1.01, 0], [1.011, -0.6]] }}
    """
    result = run_on(tmp_path, LOAD, steep)
    assert "InvControl does not settle" in command("export", result.folder).stderr
    assert "pvsystem" not in (result.folder / "export" / "plan.dss").read_text(encoding="utf-8")


def test_network_lp_counts_on_the_inverters_and_hosting_names_the_waste(tmp_path):
    text = f"""
        [profiles]
        pv = {SUN}
        price = [0.1]
        [[pv]]
        bus = "b"
        kw = 6000
        [limits]
        v_max_pu = 1.03
        [candidates]
        buses = ["b"]
        [plan]
        strategy = "network-lp"
        [inverters]
    """
    file = write(tmp_path, scenario_for(tmp_path, LOAD, text))
    unity, smart = (
        cosim.run(file, settings={"inverters.control": control}, workers=0).summary
        for control in ("unity", "volt-var")
    )
    assert smart["feasible"]
    assert smart["cases"]["storage"]["weighted"]["v_max_pu"] == pytest.approx(1.03, abs=1e-3)
    assert 0 < smart["plan"]["batteries"][0]["kwh"] < 0.8 * unity["plan"]["batteries"][0]["kwh"]

    capped = text.replace("kw = 6000", "kw = 6000\ncap_kw = 1000")
    file = write(tmp_path, scenario_for(tmp_path, LOAD, capped))
    found = json.loads(command("hosting", file, "--json", "--workers", 0).stdout)["without_storage"]
    had_kw = found["pv_kw"] * np.array(SUN)
    share = 1 - np.minimum(had_kw, 1000).sum() / had_kw.sum()
    assert found["curtailed_share"] == pytest.approx(share)


def test_a_table_that_misses_the_model_s_own_pv_says_so(tmp_path):
    own = LOAD + "new pvsystem.roof bus1=b kv=12.47 kva=100 pmpp=100"
    result = run_on(tmp_path, own, '[profiles]\npv = [1]\n[inverters]\ncontrol = "volt-var"')
    assert "does not apply to the model's own 100.0 kW" in " ".join(result.summary["warnings"])
