"""Every control, curve and priority, held to OpenDSS's own PVSystem and InvControl."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, plain, scenario_for
from cosim.engine.invcontrol import own_pv_commands
from cosim.model.equipment import PvUnit
from cosim.simulation.loop import Detail, solve_day
from support import study

KW = 6000
SUN = [0, 0.5, 1, 0.9]
DAY = f"[profiles]\nload = [6, 0.3, 0.3, 0.3]\npv = {SUN}\n"
# The standards' figures, with flat ends, since OpenDSS carries a curve's outer slopes on.
CURVES = {
    "ieee1547-b": (
        "xarray=[0 0.92 0.98 1.02 1.08 2] yarray=[0.44 0.44 0 0 -0.44 -0.44]",
        "xarray=[0 1.06 1.10 2] yarray=[1 1 0 0]",
    ),
    "as4777-a": (
        f"xarray=[0 {207 / 230} {220 / 230} {240 / 230} {258 / 230} 2]"
        " yarray=[0.44 0.44 0 0 -0.6 -0.6]",
        f"xarray=[0 {253 / 230} {260 / 230} 2] yarray=[1 1 0.2 0.2]",
    ),
    "own": (
        "xarray=[0 0.97 1 1.01 1.05 2] yarray=[0.3 0.3 0 0 -0.5 -0.5]",
        "xarray=[0 1.04 1.12 2] yarray=[1 1 0.1 0.1]",
    ),
}
OWN = {
    "volt_var": [(0.97, 0.3), (1, 0), (1.01, 0), (1.05, -0.5)],
    "volt_watt": [(1.04, 1), (1.12, 0.1)],
}
MODES = {
    "volt-var": "mode=voltvar",
    "volt-watt": "mode=voltwatt",
    "volt-var-watt": "combimode=vv_vw",
}
# A regulator holds the middle of the line near 1.03 pu, and the PV is at the end of a long spur.
FEEDER = f"""{LOAD}{REGULATOR}
edit regcontrol.reg vreg=124 band=2 r=0 x=0
new line.spur bus1=b bus2=c r1=0.4 x1=0.15 r0=0.8 x0=0.6 c1=0 c0=0 length=6
"""
FARM = f"new pvsystem.farm bus1=c kv=12.47 pmpp={KW} kva={KW} %cutin=0 %cutout=0 vmaxpu=1.5\n"


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inverters")
    return study(folder, scenario_for(folder, FEEDER, DAY))


def solved(feeder, **settings):
    inverter = cosim.Inverter(kva_per_kw=1, **settings)
    plan = cosim.Plan(pv=(cosim.Generator("farm", "c", KW, inverter=inverter),))
    run = solve_day(feeder, feeder.days[0], plan, detail=Detail.FIGURES)
    assert not run.failure
    return inverter, run


def assert_as_in_opendss(feeder, run, commands):
    """OpenDSS starts from the run's tap, with its regulator on, and must find it right too."""
    for step in (3, 9, 15, 21):
        load, sun = (feeder.days[0].profiles[name][step] for name in ("load", "pv"))
        state = (
            f"edit pvsystem.farm irradiance={sun}\nset loadmult={load} maxcontroliter=2000\n"
            f"edit transformer.reg wdg=2 tap={run.taps[step, 0]}\nedit regcontrol.reg enabled=no"
        )
        engine = plain(f"{FEEDER}{FARM}{commands}\n{state}")
        engine.Text.Command("edit regcontrol.reg enabled=yes")
        engine.Solution.Solve()
        engine.Transformers.Wdg(2)
        assert engine.Transformers.Tap() == pytest.approx(run.taps[step, 0])
        engine.Circuit.SetActiveElement("pvsystem.farm")
        delivered = run.generators.kw[0, step], run.generators.kvar[0, step]
        assert delivered == pytest.approx(-np.array(engine.CktElement.TotalPowers()), abs=KW / 1000)


@pytest.mark.parametrize("priority", ["var", "watt"])
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("control", MODES)
def test_curves_agree_with_invcontrol_beside_a_regulator(feeder, control, curve, priority):
    _, run = solved(
        feeder, control=control, curve=OWN if curve == "own" else curve, priority=priority
    )
    assert np.ptp(run.taps) > 0.01
    assert run.generators.kvar.any() == ("var" in control)
    assert run.curtailed_kw.any() == ("watt" in control or priority == "var")
    commands = f"""
edit pvsystem.farm kvarmax={KW} kvarmaxabs={KW} wattpriority={priority == "watt"}
new xycurve.vv npts=6 {CURVES[curve][0]}
new xycurve.vw npts=4 {CURVES[curve][1]}
new invcontrol.i {MODES[control]} vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax
~ deltaq_factor=0.1 deltap_factor=0.1 eventlog=no
~ varchangetolerance=1e-5 voltagechangetolerance=1e-6 activepchangetolerance=1e-5"""
    assert_as_in_opendss(feeder, run, commands)


@pytest.mark.parametrize("priority", ["var", "watt"])
@pytest.mark.parametrize("factor", [-0.85, 0.98])
def test_a_fixed_power_factor_agrees_with_pvsystem(feeder, factor, priority):
    _, run = solved(feeder, control="power-factor", power_factor=factor, priority=priority)
    kept = "pfpriority=yes" if priority == "var" else "wattpriority=yes"
    assert_as_in_opendss(feeder, run, f"edit pvsystem.farm pf={factor} {kept}")


@pytest.mark.parametrize(
    "settings",
    [
        {"control": "volt-var-watt"},
        {"control": "volt-var", "curve": OWN, "priority": "watt"},
        {"control": "power-factor", "power_factor": -0.9},
    ],
)
def test_a_model_s_own_pv_can_be_given_the_same_control(feeder, settings):
    inverter, run = solved(feeder, **settings)
    farm = PvUnit("pvsystem.farm", "c", KW, KW, own=True)
    commands = own_pv_commands([(farm, inverter)], feeder.feeder, "given")
    assert_as_in_opendss(feeder, run, "\n".join(commands))


def test_an_inverter_may_sleep_at_night(feeder):
    awake, asleep = (
        solved(feeder, control="volt-var", curve=OWN, vars_at_night=on)[1] for on in (True, False)
    )
    assert awake.generators.kvar[0, :6].min() > 100
    assert not asleep.generators.kvar[0, :6].any()


def test_curves_that_are_nearly_steps_still_settle(feeder):
    steep = {"volt_var": [(1.05, 0), (1.051, -0.6)], "volt_watt": [(1.07, 1), (1.071, 0)]}
    _, run = solved(feeder, control="volt-var-watt", curve=steep)
    assert 1.07 < run.v_max_pu.max() < 1.071


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('control = "voltvar"', "volt-var"),
        ('control = "power-factor"', "needs a `power_factor`"),
        ('control = "power-factor"\npower_factor = 0', "from 0.1 to 1"),
        ("power_factor = 0.9", 'Add control = "power-factor"'),
        ('curve = "as4777-a"', 'Add control = "volt-var"'),
        ('control = "volt-var"\ncurve = "ieee1547"', "ieee1547-b"),
        ('control = "volt-var"\ncurve.volt_watt = [[1, 1], [1.1, 0]]', "needs `volt_var` points"),
        ('control = "volt-var"\ncurve.volt_var = [[220, 0], [250, -0.4]]', "must be in pu"),
        ('control = "volt-var"\ncurve.volt_var = [[1, 0], [1.1, -44]]', "fractions of the rating"),
        ('control = "volt-var"\ncurve.volt_var = [[1.1, 0], [1, -0.4]]', "must rise"),
        ('control = "volt-var"\ncurve.volt_var = [[1, 0], [1.1, 0.4]]', "must not rise"),
        ("kva_per_kw = 110", "kva_per_kw"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, table, words):
    with pytest.raises(cosim.InputError, match=words):
        study(tmp_path, scenario_for(tmp_path, LOAD, f"[inverters]\n{table}"))
