"""A day on every public feeder, with its report and its export."""

import numpy as np
import pytest

import cosim
from circuits import _engine
from support import SUN, command, outside_data, write

SMART_DS = "smart-ds/substations/p1uhs21_1247"
MASTERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "34Bus/ieee34Mod2.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
    "K1/Master_NoPV.dss",
    "LVTestCase/Master.dss",
    "LVTestCaseNorthAmerican/Master.dss",
    "LVTestCaseNorthAmerican/SecPar.dss",
    "NEVTestCase/NEVMASTER.DSS",
    "SecondaryTestCircuit_modified/Master.DSS",
    "ckt5/Master_ckt5.dss",
    "ckt7/Master_ckt7.dss",
    "csiro/J/Master.dss",
    "csiro/N/Master.dss",
    "csiro/R/Master.dss",
    f"{SMART_DS}/Master.dss",
    f"{SMART_DS}/p1uhs21_1247--p1udt5257/Master.dss",
]
DAY = f"""
[time]
step_minutes = 60
[profiles]
load = [0.4, 0.7, 0.6, 0.9]
pv = {SUN}
[pv_fleet]
penetration = 0.2
"""


@pytest.mark.parametrize("master", MASTERS)
def test_a_day_runs_and_plain_opendss_repeats_its_export(tmp_path, master):
    model, out = outside_data(f"feeders/{master}"), tmp_path / "run"
    file = write(tmp_path, f"[circuit]\nmodel = '{model}'\n{DAY}")
    done = command("run", file, "--out", out, "--workers", 0)
    assert done.exit_code == 0, done.output
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "voltage of the days studied" in page and "could not be drawn" not in page
    steps = cosim.Result(out).steps.query("case == 'storage'")
    assert len(steps) == 24 and np.ptp(steps.generation_kw) > 0

    assert command("export", out).exit_code == 0
    (day,) = (out / "export").glob("day*.dss")
    engine = _engine()
    engine.Text.Command(f'redirect "{day}"')
    assert engine.Solution.Converged()
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(steps.source_kw.iloc[-1], rel=1e-4)
