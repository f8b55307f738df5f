"""The batch solver with inverters and shaped sources, held to OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, plain, scenario_for
from cosim.replay import agreement
from cosim.replay.cases import Cases
from cosim.simulation.batch import BatchDays
from cosim.simulation.loop import Detail
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import study, third_party, write

HOURLY = "\n[time]\nstep_minutes = 60\n"
DAY = """
[profiles]
load = [0.3, 0.3, 0.4, 0.3, 0.6, 1.0]
pv = [0, 0, 0.3, 0.7, 1, 1, 0.8, 0.4, 0.1, 0]
"""
FLEET = """
[pv_fleet]
penetration = {penetration}
[inverters]
control = "volt-var-watt"
curve.volt_var = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]
curve.volt_watt = [[1.04, 1], [1.1, 0]]
"""
OWN = """
new pvsystem.farm bus1=b kv=12.47 kva=4200 pmpp=4000 {unit}
new xycurve.vv npts=4 xarray=[0.96 0.99 1 1.02] yarray=[0.4 0 0 -0.3]
new xycurve.vw npts=3 xarray=[0.9 1 1.1] yarray=[1 1 0]
new invcontrol.i {control} vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.2 deltap_factor=0.2
~ varchangetolerance=1e-5 voltagechangetolerance=1e-6 activepchangetolerance=1e-5
set maxcontroliter=500
"""
CAPS = """
    import numpy as np
    import cosim

    class Caps(cosim.DayAhead):
        def schedule(self, forecast):
            cap_kw = np.full_like(forecast.generator_available_kw, np.inf)
            kvar = cap_kw * np.nan
            cap_kw[0, 10:14], cap_kw[1, 11:], kvar[2, :12] = 100, 50, -80
            return cosim.Schedule(np.zeros((1, 24)), generator_cap_kw=cap_kw, generator_kvar=kvar)
"""


def solved_both_ways(found, plans):
    baseline = Cases(found, Pool(0), Progress()).baseline
    batch = BatchDays(baseline)
    pairs = []
    for plan, fast in zip(plans, batch.solve_day(0, plans), strict=True):
        exact = baseline.solve(0, plan, Detail.LIMITS)
        assert not exact.failure
        assert agreement.compare(exact, fast).objection == ""
        assert fast.curtailed_kw.sum() == pytest.approx(
            exact.curtailed_kw.sum(), rel=5e-3, abs=1e-6
        )
        pairs.append((exact, fast))
    return batch, pairs


@pytest.mark.parametrize(
    ("master", "penetration"), [("123Bus/IEEE123Master.dss", 2), ("8500-Node/Master.dss", 0.8)]
)
def test_it_passes_its_check_on_the_ieee_feeders(tmp_path, master, penetration):
    text = (
        f"[circuit]\nmodel = '{third_party(master)}'"
        + HOURLY
        + DAY
        + FLEET.format(penetration=penetration)
    )
    _, [(exact, _)] = solved_both_ways(study(tmp_path, text), [cosim.Plan()])
    assert exact.curtailed_kw.max() > 10


@pytest.mark.parametrize(
    ("control", "unit"),
    [
        ("mode=voltvar", ""),
        ("mode=voltvar refreactivepower=varmax", "kvarmax=2000 kvarmaxabs=900 varfollowinverter=y"),
        ("mode=voltvar refreactivepower=varmax monbus=[b.1.2] monbusesvbase=[12000]", "wattpri=y"),
        ("mode=voltwatt", "%cutin=0 %cutout=0"),
        ("combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu", ""),
    ],
)
def test_it_follows_the_model_s_own_invcontrol(tmp_path, control, unit):
    dss = LOAD + REGULATOR + OWN.format(control=control, unit=unit)
    found = study(tmp_path, scenario_for(tmp_path, dss, DAY))
    pv = (cosim.Generator("more", "b", 3000),)
    _, pairs = solved_both_ways(found, [cosim.Plan(), cosim.Plan(pv=pv)])
    for exact, fast in pairs:
        assert fast.grid_kvar == pytest.approx(exact.grid_kvar, abs=4.2)
        assert fast.grid_kw == pytest.approx(exact.grid_kw, abs=4.2)


@pytest.mark.parametrize(
    "shape", ["mult=[0.96 1.03 1.0 0.99]", "mult=[6.9 7.4 7.2 7.1] useactual=yes"]
)
def test_it_follows_a_source_s_shape(tmp_path, shape):
    dss = f"new loadshape.v npts=4 interval=6 {shape}\nedit vsource.source pu=1.02 daily=v\n"
    found = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR + dss, DAY))
    _, [(exact, _)] = solved_both_ways(found, [cosim.Plan()])
    assert np.ptp(exact.taps) > 0.03


def test_each_candidate_has_its_own_inverters_and_caps(tmp_path):
    write(tmp_path, CAPS, "own.py")
    units = """
        [circuit]
        model = "ieee33"
        [[pv]]
        bus = "18"
        kw = 2500
        inverter.control = "volt-var-watt"
        [[pv]]
        bus = "31"
        kw = 500
        [[pv]]
        bus = "25.2"
        kw = 200
        [[battery]]
        bus = "3"
        kw = 10
        kwh = 10
        [dispatch]
        strategy = "own.py:Caps"
    """
    found = study(tmp_path, units + HOURLY + DAY)
    own = cosim.Generator("new", "12", 3000, inverter=cosim.Inverter(control="volt-watt"))
    plans = [cosim.Plan(), found.plan, cosim.Plan(pv=(own,)), replace(found.plan, pv=(own,))]
    batch, pairs = solved_both_ways(found, plans)
    assert len({round(exact.curtailed_kw.sum()) for exact, _ in pairs}) == len(plans)
    for plan, (_, together) in zip(plans, pairs, strict=True):
        assert np.array_equal(batch.solve_day(0, [plan])[0].table, together.table)


@pytest.mark.parametrize("unit", ["", "%pmpp=90 effcurve=e"])
def test_what_the_model_s_own_invcontrol_holds_back_is_curtailed(tmp_path, unit):
    dss = LOAD + "new xycurve.e npts=2 xarray=[0 1] yarray=[0.9 0.97]\n"
    dss += OWN.format(control="mode=voltwatt", unit=unit) + "edit vsource.source pu=1.02\n"

    def delivered_kw(more):
        engine = plain(dss + more)
        engine.Circuit.SetActiveElement("pvsystem.farm")
        return -sum(engine.CktElement.Powers()[::2])

    lost_kw = delivered_kw("edit invcontrol.i enabled=no") - delivered_kw("")
    # In the second half of the day the sun is too weak to wake the inverter.
    found = study(tmp_path, scenario_for(tmp_path, dss, "[profiles]\nload = 1\npv = [1, 0.1]"))
    (day,) = Cases(found, Pool(0), Progress()).baseline.without
    assert lost_kw > 100
    assert day.curtailed_kw == pytest.approx([lost_kw] * 12 + [0] * 12, abs=0.5)
