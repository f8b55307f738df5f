"""Users' own circuits: connections, shapes, controls and oddities."""

import numpy as np
import pytest

import cosim
from circuits import (
    LOAD,
    REGULATOR,
    case_steps,
    grid_and_loss_kw,
    plain,
    run_on,
    scenario_for,
)
from support import command, study, weighted, write

DELTA = """
new transformer.d phases=3 buses=[b d] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
new load.mill bus1=d conn=delta kv=0.48 kw=200 kvar=50
"""
SPLIT = """
new transformer.s phases=1 windings=3 buses=[b.2 s.1.0 s.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new load.home bus1=s.1.2 phases=2 kv=0.208 kw=10 kvar=2
"""
NEUTRAL = """
new transformer.n phases=3 buses=[b n.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]
new reactor.earth phases=1 bus1=n.4 bus2=n.0 r=5 x=0
new line.four phases=4 bus1=n.1.2.3.4 bus2=m.1.2.3.4 length=1
~ rmatrix=[.04|0 .04|0 0 .04|0 0 0 .04] xmatrix=[.01|0 .01|0 0 .01|0 0 0 .01]
~ cmatrix=[0|0 0|0 0 0|0 0 0 0]
new load.shop bus1=m.1.4 phases=1 kv=0.277 kw=20 kvar=5
"""
LATERAL = (
    "new line.lat phases=2 bus1=b.1.3 bus2=c.1.3 r1=0.5 x1=0.4 r0=0.9 x0=1.2 c1=0 c0=0 length=2"
)
BATTERY = """
[[battery]]
bus = "{bus}"
kw = 20
kva = 25
kwh = 2000
soc_initial = 0.9
[dispatch]
strategy = "schedule"
kw.b1 = [20]
kvar.b1 = [-10]
"""


def first_step(result, case="storage"):
    step = case_steps(result, case).iloc[0]
    return [step.grid_kw, step.loss_kw]


@pytest.mark.parametrize(
    ("dss", "bus", "generator"),
    [
        ("", "b", "bus1=b kv=12.47"),
        ("", "b.2", "bus1=b.2 phases=1 kv=7.2"),
        (LATERAL, "c", "bus1=c.1.3 phases=2 kv=12.47"),
        (DELTA, "d", "bus1=d conn=delta kv=0.48"),
        (DELTA, "d.1.2", "bus1=d.1.2 phases=1 kv=0.48"),
        (SPLIT, "s", "bus1=s.1.2 phases=1 kv=0.24"),
        (SPLIT, "s.2", "bus1=s.2 phases=1 kv=0.12"),
        (NEUTRAL, "m.1", "bus1=m.1.4 phases=1 kv=0.277"),
        (NEUTRAL, "m", "bus1=m.1.2.3.4 kv=0.48"),
    ],
    ids=lambda value: value if len(value) < 6 else "",
)
def test_a_battery_connects_as_an_engineer_would_connect_it(tmp_path, dss, bus, generator):
    result = run_on(tmp_path, LOAD + dss, BATTERY.format(bus=bus))
    by_hand = plain(f"{LOAD}{dss}\nnew generator.g {generator} kw=20 kvar=-10")
    assert first_step(result) == pytest.approx(grid_and_loss_kw(by_hand), rel=1e-4)
    assert case_steps(result).battery_kw.to_numpy() == pytest.approx(20, rel=1e-4)
    assert weighted(result)["v_min_pu"] > 0.93
    assert weighted(result)["v_max_pu"] < 1.05


def test_voltages_are_line_to_line_on_three_wires_and_leave_neutrals_out(tmp_path):
    voltages = (
        run_on(tmp_path, DELTA + NEUTRAL).voltages.groupby("node", observed=True).v_pu.first()
    )
    assert {n for n in voltages.index if n[0] in "dm"} == {
        "d.1.2",
        "d.2.3",
        "d.3.1",
        "m.1",
        "m.2",
        "m.3",
    }
    engine = plain(DELTA + NEUTRAL)
    for bus, node, other, base_v in (("d", 0, 1, 480), ("m", 0, 3, 480 / 3**0.5)):
        engine.Circuit.SetActiveBus(bus)
        volts = np.array(engine.Bus.Voltages()).view(complex)
        name = "d.1.2" if bus == "d" else "m.1"
        assert voltages[name] == pytest.approx(abs(volts[node] - volts[other]) / base_v, abs=1e-5)


def test_one_phase_on_a_three_wire_bus_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r'no neutral.*"d.1.2"'):
        run_on(tmp_path, DELTA, BATTERY.format(bus="d.1"))


@pytest.mark.parametrize(
    "bases", ["", "set voltagebases=[12.47]\ncalcv", "set voltagebases=[7.2 0.277 0.12]\ncalcv"]
)
def test_missing_or_wrong_voltage_bases_give_the_clean_result(tmp_path, bases):
    clean, odd = (run_on(tmp_path, DELTA + SPLIT, **parts) for parts in ({}, {"bases": bases}))
    assert odd.voltages.v_pu.to_numpy() == pytest.approx(clean.voltages.v_pu.to_numpy(), abs=1e-3)
    assert any("voltage base" in warning for warning in odd.summary["warnings"])


@pytest.mark.parametrize(
    "dss",
    [
        "new load.k bus1=b kv=12.47 kva=800 pf=0.9",
        "new load.e bus1=b kv=12.47 kwh=300000 kwhdays=30 cfactor=2 pf=0.95",
        "new load.x bus1=b kv=12.47 xfkva=1500 allocationfactor=0.4 pf=0.92",
        LOAD + "set loadmult=0.7",
        LOAD + "new line.tie bus1=src bus2=b linecode=c length=4 units=km",
        NEUTRAL + "new line.mesh like=four bus1=n.1.2.3.4 bus2=m.1.2.3.4",
        LOAD + "new generator.chp bus1=a kv=12.47 kw=300 pf=0.95",
        LOAD + REGULATOR,
        LOAD + "new energymeter.m element=line.l1\nnew monitor.m element=line.l2 mode=1",
    ],
    ids=[
        "kva",
        "kwh",
        "allocation",
        "loadmult",
        "mesh",
        "meshed secondary",
        "generator",
        "regulator",
        "meters",
    ],
)
def test_the_circuit_is_solved_as_given(tmp_path, dss):
    assert first_step(run_on(tmp_path, dss)) == pytest.approx(
        grid_and_loss_kw(plain(dss)), rel=1e-4
    )


def test_several_sources_add_up(tmp_path):
    second = "new vsource.other bus1=b basekv=12.47 pu=1.0 mvasc3=100 mvasc1=100\n"
    steps = case_steps(run_on(tmp_path, LOAD + second))
    assert steps.grid_kw[0] == pytest.approx(1000 + steps.loss_kw[0], rel=1e-5)


def test_grid_power_can_be_measured_on_one_feeder_of_a_substation(tmp_path):
    other = "new line.f2 bus1=src bus2=z linecode=c\nnew load.z bus1=z kv=12.47 kw=5000\n"
    text = scenario_for(tmp_path, LOAD + other, circuit='grid_element = "Line.L1"')
    assert set(study(tmp_path, text).candidates) == {"a", "b"}
    engine = plain(LOAD + other)
    engine.Circuit.SetActiveElement("line.l1")
    result = cosim.run(write(tmp_path, text), workers=0)
    assert first_step(result)[0] == pytest.approx(sum(engine.CktElement.Powers()[:6:2]), rel=1e-5)


@pytest.mark.parametrize(
    "cut",
    ["open line.spur 1", "disable line.spur", "edit line.spur bus1=nowhere"],
)
def test_islanded_parts_are_left_out_with_a_warning(tmp_path, cut):
    lost = "new load.typo bus1=bb kv=12.47 kw=70\nnew line.spur bus1=a bus2=x linecode=c\n"
    lost += "new load.lost bus1=x kv=12.47 kw=50\n"
    clean, result = run_on(tmp_path, LOAD + SPLIT), run_on(tmp_path, f"{lost}{LOAD}{SPLIT}{cut}")
    assert weighted(result) == pytest.approx(weighted(clean), rel=1e-5, abs=1e-6)
    assert "load.typo, load.lost" in " ".join(result.summary["warnings"])
    with pytest.raises(cosim.InputError, match="cut off from the source"):
        run_on(tmp_path, f"{lost}{LOAD}{cut}", BATTERY.format(bus="x"))


def served_kw(folder, shape, load="daily=s", toml="", step_minutes=60):
    dss = f"new loadshape.s {shape}\nnew load.a bus1=a kv=12.47 kw=100 kvar=50 {load}"
    return case_steps(run_on(folder, dss, toml, step_minutes=step_minutes))


def test_an_hourly_shape_is_held_over_its_own_hour(tmp_path):
    hours = np.arange(1, 25) / 24
    steps = served_kw(tmp_path, f"npts=24 interval=1 mult={hours.tolist()}", step_minutes=15)
    assert steps.load_kw.to_numpy() == pytest.approx(100 * np.repeat(hours, 4), rel=1e-4)


def test_a_minute_shape_is_averaged(tmp_path):
    minutes = np.tile([3.0] + [0.0] * 59, 24)
    steps = served_kw(tmp_path, f"npts=1440 minterval=1 mult={minutes.tolist()}")
    assert steps.load_kw.to_numpy() == pytest.approx(5, rel=1e-4)


def test_a_yearly_shape_gives_the_day_of_the_date(tmp_path):
    year = np.repeat(np.arange(1, 366) / 365, 24)
    shape = f"npts=8760 interval=1 mult={year.tolist()}"
    steps = served_kw(tmp_path, shape, "yearly=s", "[[days]]\ndate = 2021-02-01")
    assert steps.load_kw.to_numpy() == pytest.approx(100 * 32 / 365, rel=1e-4)


def test_actual_values_and_kvar_shapes_are_kept(tmp_path):
    steps = served_kw(tmp_path, "npts=2 interval=12 mult=[30 60] qmult=[40 -10] useactual=yes")
    assert steps.load_kw[[0, 23]].tolist() == pytest.approx([30, 60], rel=1e-4)
    assert steps.grid_kvar[[0, 23]].tolist() == pytest.approx([40, -10], abs=0.1)
    steps = served_kw(tmp_path, "npts=2 interval=12 mult=[1 1] qmult=[0.2 0.6]")
    assert steps.grid_kvar[[0, 23]].tolist() == pytest.approx([10, 30], abs=0.2)


def test_a_load_profile_replaces_shapes_but_not_fixed_loads(tmp_path):
    fixed = "daily=s\nnew load.pump bus1=b kv=12.47 kw=7 status=fixed"
    steps = served_kw(tmp_path, "npts=1 interval=24 mult=[0.1]", fixed, "[profiles]\nload = 0.5")
    assert steps.load_kw.to_numpy() == pytest.approx(57, rel=1e-4)


def test_the_model_s_own_pv_is_dark_at_night(tmp_path):
    own = "new pvsystem.roof bus1=b kv=12.47 kva=500 pmpp=400 irradiance=1 %cutin=0 %cutout=0"
    steps = case_steps(run_on(tmp_path, LOAD + own, "[profiles]\npv = [0, 0.5, 0]"), "base")
    assert steps.generation_kw[[0, 12, 23]].tolist() == pytest.approx([0, 200, 0], abs=0.01)


def test_added_pv_never_cuts_out(tmp_path):
    toml = '[profiles]\npv = 0.03\n[[pv]]\nbus = "b"\nkw = 100'
    assert weighted(run_on(tmp_path, LOAD, toml))["generation_kwh"] == pytest.approx(72, rel=1e-4)


ACTIVE = f"""{LOAD}{REGULATOR}
new capacitor.c bus1=b kv=12.47 kvar=600
new capcontrol.c capacitor=c element=line.l2 type=kvar onsetting=200 offsetting=-450
"""
SMART = """
new pvsystem.farm bus1=b kv=12.47 kva=1100 pmpp=1000
new xycurve.vv npts=4 xarray=[0.5 0.99 1.01 1.5] yarray=[1 0.3 -0.3 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.3
new loadshape.cycle npts=2 interval=12 mult=[1 -0.2]
new storage.old bus1=a kv=12.47 kwrated=100 kwhrated=600 dispmode=follow daily=cycle
"""


@pytest.mark.parametrize(
    "dss", [ACTIVE, ACTIVE + SMART], ids=["taps and switches", "inverters and storage"]
)
def test_a_day_does_not_depend_on_the_day_before(tmp_path, dss):
    def days(*loads):
        listed = [f'[[days]]\nname = "{n}"\nprofiles.load = {load}' for n, load in enumerate(loads)]
        return case_steps(run_on(tmp_path, dss, "[profiles]\npv = [0, 1, 0]\n" + "\n".join(listed)))

    steps = days([0.6, 1.5], [2.5, 0.1], [0.6, 1.5]).drop(columns="day").to_numpy()
    assert (steps[:24] == steps[48:]).all()
    assert days([0.6, 1.5]).tap_operations.sum() > 0


def test_controls_act_as_the_model_says_unless_the_scenario_decides(tmp_path):
    on, off = LOAD + REGULATOR, f"{LOAD}{REGULATOR}new fuse.f line.l1\nset controlmode=off"
    held, acting = run_on(tmp_path, off), run_on(tmp_path, off, circuit="controls = true")
    assert weighted(acting)["tap_operations"] > 0 == weighted(held)["tap_operations"]
    assert any("don't act: regcontrol.reg" in warning for warning in held.summary["warnings"])
    assert any("static mode" in warning for warning in acting.summary["warnings"])
    assert weighted(run_on(tmp_path, on, circuit="controls = false"))["tap_operations"] == 0


def test_loading_is_current_over_rating(tmp_path):
    engine = plain(LOAD + DELTA)
    engine.Circuit.SetActiveElement("line.l1")
    amps = max(engine.CktElement.CurrentsMagAng()[:6:2])
    engine.Circuit.SetActiveElement("transformer.d")
    # The load is even, so each line of the winding carries the same share of its rated current.
    low_amps = max(engine.CktElement.CurrentsMagAng()[8:14:2])
    figures = weighted(run_on(tmp_path, LOAD + DELTA))
    assert figures["line_loading"] == pytest.approx(amps / 200, rel=1e-4)
    assert figures["transformer_loading"] == pytest.approx(low_amps * 3**0.5 * 0.48 / 500, rel=1e-4)


def test_one_phase_s_export_is_not_hidden_by_the_others(tmp_path):
    toml = '[profiles]\npv = 1\n[[pv]]\nbus = "b.1"\nkw = 500\n'
    toml += '[limits]\nreverse_flow = "forbidden-per-phase"'
    result = run_on(tmp_path, LOAD, toml)
    assert weighted(result)["reverse_kwh"] == 0
    assert weighted(result)["reverse_a_kwh"] == pytest.approx(24 * (500 - 1000 / 3), rel=0.03)
    assert "phase a" in result.summary["violations"][0]["where"]


def test_a_load_served_below_its_demand_and_a_wrong_kv_are_named(tmp_path):
    dss = "new load.big bus1=b kv=12.47 kw=9000\nnew load.odd bus1=a.1 phases=1 kv=12.47 kw=5"
    warnings = " ".join(run_on(tmp_path, dss).summary["warnings"])
    assert "served below their demand" in warnings
    assert "big" in warnings
    assert "doesn't fit their bus" in warnings
    assert "load.odd" in warnings


@pytest.mark.parametrize(
    ("dss", "words"),
    [
        (LOAD.replace("vminpu=0.7", "vminpu=0 vlowpu=0"), "did not converge"),
        (LOAD + "new fuse.f monitoredobj=line.l2 ratedcurrent=60", "lost its supply"),
        (
            LOAD
            + "new capacitor.c bus1=b kv=12.47 kvar=30000\n"
            + "new capcontrol.c capacitor=c element=line.l2"
            + " type=kvar onsetting=2000 offsetting=-500 deadtime=0",
            "hunt",
        ),
    ],
    ids=["collapse", "fuse", "hunting"],
)
def test_a_step_without_a_solution_is_never_a_result(tmp_path, dss, words):
    peak = 40 if "converge" in words else 8
    file = write(tmp_path, scenario_for(tmp_path, dss, f"[profiles]\nload = [0.5, {peak}]"))
    done = command("run", file, "--out", tmp_path / "run", "--workers", 0)
    assert done.exit_code == 1
    assert words in done.stderr
    assert "step 12 (12:00)" in done.stderr
    assert not (tmp_path / "run").exists()
    # The engine is fit for the next run.
    assert (
        command(
            "run", file, "--out", tmp_path / "run", "--workers", 0, "--set", "profiles.load=0.1"
        ).exit_code
        == 0
    )


def test_an_error_names_the_user_s_file_and_line(tmp_path):
    with pytest.raises(cosim.InputError, match=r"master\.dss: line 5: OpenDSS refused.*nosuch"):
        run_on(tmp_path, "new line.bad bus1=b bus2=c linecode=nosuch")


def test_a_run_script_loads_and_writes_nothing(tmp_path):
    model = tmp_path / "Netz Süd"
    scenario_for(model, LOAD)
    script = (
        "Compile (MASTER.DSS)\nSolve\nShow Voltages\nExport Voltages\nSave Circuit\nPlot Profile\n"
    )
    write(model, script, "Run.dss")
    before = {file: file.read_bytes() for file in model.iterdir()}
    result = cosim.run(write(tmp_path, '[circuit]\nmodel = "Netz Süd/Run.dss"'), workers=0)
    assert first_step(result) == pytest.approx(grid_and_loss_kw(plain(LOAD)), rel=1e-4)
    assert {file: file.read_bytes() for file in model.iterdir()} == before
    assert "`Save Circuit` (Run.dss:5)" in " ".join(result.summary["warnings"])


def test_fifty_hertz_does_not_leak_into_the_next_circuit(tmp_path):
    cosim.run(write(tmp_path, '[circuit]\nmodel = "lv-160"\n[time]\nstep_minutes = 60'), workers=0)
    assert first_step(run_on(tmp_path, LOAD)) == pytest.approx(
        grid_and_loss_kw(plain(LOAD)), rel=1e-4
    )


@pytest.mark.parametrize("conn", ["wye", "delta"])
def test_a_load_with_more_phases_than_its_bus_is_named(tmp_path, conn):
    spur = f"""
new line.spur phases=2 bus1=b.1.2 bus2=c.1.2
new load.short bus1=c conn={conn} kv=12.47 kw=60 model=2
new load.fits bus1=c.1.2 phases=1 conn=delta kv=12.47 kw=60 model=2
"""
    warning, *others = study(tmp_path, scenario_for(tmp_path, LOAD + spur)).feeder.warnings
    assert not others
    assert "a phase without supply" in warning
    assert "kW: load.short." in warning


def test_an_opened_load_counts_as_left_out(tmp_path):
    opened = "new load.off bus1=a kv=12.47 kw=60\nopen load.off 1\n"
    feeder = study(tmp_path, scenario_for(tmp_path, LOAD + opened)).feeder
    assert "off" not in [load.name for load in feeder.loads]
    assert "left out: load.off. That is 60.0 kW of load." in feeder.warnings[0]
