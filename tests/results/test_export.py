"""Exported files, solved by OpenDSS alone."""

import json
import subprocess
import sys

import pytest

import cosim
from circuits import LOAD, REGULATOR, scenario_for
from support import SUN, command, third_party, write

PLAIN_OPENDSS = """
import json, pathlib, sys
import opendssdirect as dss
found = []
for master in sorted(pathlib.Path(sys.argv[1]).glob("day*.dss")):
    dss.Text.Command(f'compile "{master}"')
    assert dss.Solution.Converged() and dss.Solution.DblHour() == 24
    *setup, last = master.read_text(encoding="utf-8").splitlines()
    for line in setup:
        dss.Text.Command(line)
    steps, loss_kwh = dss.Solution.Number(), 0
    dss.Solution.Number(1)
    for _ in range(steps):
        dss.Text.Command(last)
        loss_kwh += dss.Circuit.Losses()[0] / 1000 * 24 / steps
    found.append(loss_kwh)
print(json.dumps(found))
"""
DAYS = f"""
[profiles]
load = [0.4, 0.8, 0.6, 1]
pv = {SUN}
[[days]]
name = "clear / warm"
[[days]]
name = "dull"
profiles.pv = 0.1
[pv_fleet]
penetration = 0.5
[[battery]]
name = "the first"
bus = "{{bus}}"
kw = {{kw}}
kva = {{kva}}
kwh = {{kwh}}
[dispatch]
strategy = "schedule"
kw."the first" = [0, -{{kw}}, 0, {{kw}}]
kvar."the first" = [{{kw}}, 0, 0]
"""


@pytest.mark.parametrize("name", ["own", "lv-unbalanced", "ieee123"])
def test_stock_opendss_reproduces_the_losses(tmp_path, name):
    bus, kw = {"own": ("b", 500), "lv-unbalanced": ("p16.1", 3), "ieee123": ("65", 300)}[name]
    days = DAYS.format(bus=bus, kw=kw, kva=2 * kw, kwh=8 * kw)
    model = third_party("123Bus/IEEE123Master.dss").as_posix() if name == "ieee123" else name
    text = f'[circuit]\nmodel = "{model}"\n{days}'
    if name == "own":
        text = scenario_for(tmp_path, LOAD + REGULATOR + "set genmult=0.5", days)
    result = cosim.run(write(tmp_path, text), tmp_path / "run", workers=0)
    assert command("export", result.folder).exit_code == 0
    moved = (result.folder / "export").rename(tmp_path / "else where")
    found = json.loads(subprocess.check_output([sys.executable, "-c", PLAIN_OPENDSS, moved]))
    with_plan, without = (
        [day["loss_kwh"] for day in result.summary["cases"][case]["days"].values()]
        for case in ("storage", "renewables")
    )
    assert found == pytest.approx(with_plan, rel=2e-3)
    assert found != pytest.approx(without, rel=4e-3)


def test_a_model_that_changed_since_the_run_is_refused(tmp_path):
    result = cosim.run(write(tmp_path, scenario_for(tmp_path, LOAD)), tmp_path / "run", workers=0)
    scenario_for(tmp_path, LOAD + REGULATOR)
    done = command("export", result.folder)
    assert done.exit_code == 2
    assert "master.dss has changed" in done.stderr
